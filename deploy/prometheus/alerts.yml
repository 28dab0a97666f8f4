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
      - alert: ProoflineGoProgramsUnreadable
        expr: sum by (indicator) (rate(scanner_analyzer_golang_heuristic_total[5m])) >= 1
        for: 15m
        labels: { severity: warning }
        annotations: { summary: "Many Go programs have no build information, so their modules are not checked." }
      - alert: ProoflineRekorFailing
        expr: sum(increase(scanner_rekor_failures_total[15m])) > 0
        for: 1h
        labels: { severity: warning }
        annotations: { summary: "Rekor cannot be reached, and new scores stay unattested until it can." }
