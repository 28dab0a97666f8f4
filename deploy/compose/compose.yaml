# Kafka, S3, workers, the server and Prometheus on one machine, for trying Proofline out. The last two have ports on loopback.
#
#   docker compose up --detach --scale analysis=2
#   docker compose logs server      # the sign-in link
#   docker compose run --rm --volume "$PWD/image.tar:/image.tar:ro" cli scan /image.tar
name: proofline

x-proofline: &proofline
  image: proofline:local
  build: { context: ../.., dockerfile: deploy/Containerfile }
  read_only: true
  cap_drop: [ALL]
  environment:
    PROOFLINE_CONFIG: /etc/proofline.toml
    AWS_ACCESS_KEY_ID: proofline
    AWS_SECRET_ACCESS_KEY: only-for-trying-out
  volumes: [&config "./proofline.toml:/etc/proofline.toml:ro"]

x-worker: &worker
  <<: *proofline
  restart: unless-stopped
  stop_grace_period: 2m
  depends_on:
    topics: { condition: service_completed_successfully }
    key: { condition: service_completed_successfully }
    s3: { condition: service_started }

services:
  kafka:
    image: apache/kafka:4.4.0
    environment:
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: PLAINTEXT://:9092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: PLAINTEXT://kafka:9092
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: "1"
    volumes: [kafka:/var/lib/kafka/data]
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-broker-api-versions.sh, --bootstrap-server, "kafka:9092"]
      interval: 10s
      retries: 12

  s3:
    image: versity/versitygw:v1.0.14
    # A directory under the root is a bucket.
    command: [--port, ":7070", posix, /buckets]
    environment: { ROOT_ACCESS_KEY: proofline, ROOT_SECRET_KEY: only-for-trying-out }
    volumes: [blobs:/buckets/proofline]

  topics:
    <<: *proofline
    command: [topology, apply]
    depends_on: { kafka: { condition: service_healthy } }

  key:
    <<: *proofline
    entrypoint: [sh, -c, "test -f /keys/signing.pem || proofline keys generate"]
    command: []
    volumes: [*config, "keys:/keys"]

  analysis:
    <<: *worker
    command: [run, resolve, extract, entropy, graph]

  assessment:
    <<: *worker
    command: [run, feeds, uncertainty, catalog]

  # The only workers that hold the private key.
  signing:
    <<: *worker
    command: [run, score, ledger]
    volumes: [*config, "keys:/keys:ro"]

  server:
    <<: *worker
    command: [serve, --listen, "0.0.0.0:8480", --allow-registry, docker.io]
    ports: ["127.0.0.1:8480:8480"]
    volumes: [*config, "server:/data"]

  cli:
    <<: *proofline
    profiles: [cli]

  prometheus:
    image: prom/prometheus:v3.5.0
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ../prometheus/prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ../prometheus/alerts.yml:/etc/prometheus/alerts.yml:ro

volumes: { kafka: {}, blobs: {}, keys: {}, server: {} }
