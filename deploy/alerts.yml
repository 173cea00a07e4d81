groups:
  - name: adaptived
    rules:
      - alert: AdaptivedFallbackActive
        expr: adaptived_redis_up == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} is answering from memory. Its /status says why Redis fails."

      - alert: AdaptivedManyDenied
        expr: >-
          sum by (job, policy) (rate(adaptived_checks_total{reason!~"ok|exempt|shadow"}[5m]))
          / sum by (job, policy) (rate(adaptived_checks_total[5m])) > 0.05
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Over 5% of the checks under {{ $labels.policy }} are denied."

      - alert: AdaptivedCallsFailing
        expr: >-
          sum by (job, protocol, error) (rate(adaptived_failed_calls_total[5m]))
          > on (job) group_left 0.01 * sum by (job) (rate(adaptived_check_duration_seconds_count[5m]))
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Over 1% of calls fail with {{ $labels.error }}, and their requests may pass unlimited."

      - alert: AdaptivedRedisSlow
        expr: >-
          histogram_quantile(0.95, sum by (job, instance, le) (rate(adaptived_redis_duration_seconds_bucket[5m]))) > 0.005
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The p95 of {{ $labels.instance }}'s round trips to Redis is over 5 ms."

      - alert: AdaptivedTargetAtFloor
        expr: max by (job, target) (avg_over_time(adaptived_at_floor[2m])) > 0.8
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.target }} is cut as far as allowed, and still over a threshold."

      - alert: AdaptivedTargetDegraded
        expr: max by (job, target) (avg_over_time(adaptived_degraded[2m])) > 0.8
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.target }} is over a threshold. Limiting does not help: look for a cause other than load."

      - alert: AdaptivedSignalStale
        expr: >-
          min by (job, target, signal) (adaptived_signal_stale) == 1
          unless on (job, target) max by (job, target) (adaptived_admitted) == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.target }} has traffic, but no recent reading of {{ $labels.signal }}, which therefore protects nothing."

      - alert: AdaptivedReloadFailed
        expr: adaptived_config_last_reload_successful == 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} runs an older config than its file. Run adaptived validate."
