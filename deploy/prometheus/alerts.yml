groups:
  - name: proofline
    rules:
      - alert: ProoflineWorkerDown
        expr: up{job="proofline"} == 0
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "The worker {{ $labels.instance }} does not answer." }
      - alert: ProoflineDeadLetters
        expr: sum by (processor) (increase(scanner_queue_deadletter_total[15m])) > 0
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.processor }} set events aside. See `proofline dead-letters list`." }
      - alert: ProoflineStageStalled
        expr: max by (processor) (proofline_lag_records) > 0 and sum by (processor) (rate(proofline_events_total[10m])) == 0
        for: 20m
        labels: { severity: critical }
        annotations: { summary: "Records wait for {{ $labels.processor }}, and it processes none." }
      - alert: ProoflineTasksRestarting
        expr: sum by (processor) (increase(proofline_task_restarts_total[15m])) > 20
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "Tasks of {{ $labels.processor }} keep starting over. Check the brokers and the disk." }
