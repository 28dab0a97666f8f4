# Built from deploy/Containerfile, and pushed to a registry of yours.
image: ""

# Kafka's bootstrap brokers, and s3://BUCKET/PREFIX.
brokers: ""
bucket: ""
# The most copies that a worker can use. It cannot be changed after the first install.
partitions: 8

# A Secret whose signing.pem comes from `proofline keys generate`. Only workers that sign mount it.
signingKeySecret: proofline-signing-key
# A Secret whose keys become environment variables, such as AWS_ACCESS_KEY_ID.
environmentSecret: ""
# A Secret with a whole proofline.toml and the files that it names, for SASL or TLS. It replaces `bucket`.
configSecret: ""
serviceAccountName: ""

# State is restored from Kafka, so a worker's disk need not outlive it.
workers:
  analysis:
    processors: [resolve, extract, entropy, graph]
    replicas: 2
    disk: 30Gi
    resources: { requests: { cpu: "1", memory: 1Gi }, limits: { memory: 4Gi } }
  assessment:
    processors: [feeds, uncertainty, catalog]
    replicas: 1
    disk: 10Gi
    resources: { requests: { cpu: 500m, memory: 512Mi }, limits: { memory: 2Gi } }
  signing:
    processors: [score, ledger]
    replicas: 1
    disk: 10Gi
    resources: { requests: { cpu: 250m, memory: 256Mi }, limits: { memory: 1Gi } }

# The API and the console, as a Service inside the cluster. Its first start logs a sign-in link.
server:
  enabled: false
  # What callers may have it pull: HOST or HOST/PREFIX.
  allowedRegistries: []
  disk: 20Gi
  storageClassName: ""
  resources: { requests: { cpu: 500m, memory: 1Gi }, limits: { memory: 4Gi } }
