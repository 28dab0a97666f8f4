# For the Compose file, where a service's name resolves to each of its copies.
global: { scrape_interval: 15s }
rule_files: [alerts.yml]
scrape_configs:
  - job_name: proofline
    dns_sd_configs:
      - { names: [analysis, assessment, signing], type: A, port: 9464 }
