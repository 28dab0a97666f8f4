rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - { series: 'proofline_lag_records{processor="graph"}', values: 5x60 }
      - { series: 'proofline_events_total{processor="graph"}', values: 9x60 }
      - { series: 'proofline_lag_records{processor="score"}', values: 5x60 }
      - { series: 'proofline_events_total{processor="score"}', values: 0+1x60 }
      - { series: 'scanner_queue_deadletter_total{processor="score"}', values: 0x30 1x30 }
    alert_rule_test:
      - eval_time: 40m
        alertname: ProoflineStageStalled
        exp_alerts:
          - exp_labels: { severity: critical, processor: graph }
            exp_annotations: { summary: "Records wait for graph, and it processes none." }
      - { eval_time: 20m, alertname: ProoflineDeadLetters, exp_alerts: [] }
      - eval_time: 40m
        alertname: ProoflineDeadLetters
        exp_alerts:
          - exp_labels: { severity: warning, processor: score }
            exp_annotations: { summary: "score set events aside. See `proofline dead-letters list`." }
