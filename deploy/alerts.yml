# docs/production.md, under "Alert", says what to do about each alert.
groups:
  - name: adaptived
    rules:
      - alert: AdaptivedFallbackActive
        expr: adaptived_redis_up == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot use Redis, and is answering checks from memory."
          description: "The daemon's /status gives the cause. Limits are approximate until Redis is back. See docs/outages.md."

      - alert: AdaptivedManyDenied
        expr: >-
          sum by (job, policy) (rate(adaptived_checks_total{reason!~"ok|exempt|shadow"}[5m]))
          / sum by (job, policy) (rate(adaptived_checks_total[5m])) > 0.05
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Over 5% of the checks under the policy {{ $labels.policy }} are denied."
          description: "Look at the dashboard's checks by reason. The reason overload means that the service needs more capacity, and limited means that keys are exceeding their limits, or that adaptived has scaled those limits down."

      - alert: AdaptivedCallsFailing
        expr: >-
          sum by (job, protocol, error) (rate(adaptived_failed_calls_total[5m]))
          > on (job) group_left 0.01 * sum by (job) (rate(adaptived_check_duration_seconds_count[5m]))
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Over 1% of calls to adaptived fail with the error {{ $labels.error }}."
          description: "Middleware and proxies may be letting those requests through without a limit. Common causes are a wrong token and an unknown policy."

      - alert: AdaptivedRedisSlow
        expr: >-
          histogram_quantile(0.95, sum by (job, instance, le) (rate(adaptived_redis_duration_seconds_bucket[5m]))) > 0.005
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The p95 of {{ $labels.instance }}'s round trips to Redis is over 5 ms."
          description: "Checks wait for these round trips. Move Redis closer to the daemon, or give it more capacity."

      - alert: AdaptivedTargetAtFloor
        expr: max by (job, target) (avg_over_time(adaptived_at_floor[2m])) > 0.8
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "adaptived has cut the traffic of the service {{ $labels.target }} as far as it may, and a signal is still over its threshold."
          description: "Clients are being refused. The status page names the signal. Look for a fault in the service. If the signal is wrong, pin the scale at 1 to stop the cut. See docs/controller.md#at_floor."

      - alert: AdaptivedTargetDegraded
        expr: max by (job, target) (avg_over_time(adaptived_degraded[2m])) > 0.8
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "The service {{ $labels.target }} is slow, failing or short of resources, and load is not the cause."
          description: "Limiting cannot fix this. adaptived's status page names the signal that is over its threshold, and any slow routes. Look for a slow dependency, a bad release, a leak, or another process on the machine. See docs/controller.md#degraded."

      - alert: AdaptivedSignalStale
        expr: >-
          min by (job, target, signal) (adaptived_signal_stale) == 1
          unless on (job, target) max by (job, target) (adaptived_admitted) == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The service {{ $labels.target }} has traffic, but its signal {{ $labels.signal }} has no recent reading."
          description: "That signal cannot detect an overload until you fix its source. See docs/controller.md#choosing-sources."

      - alert: AdaptivedReloadFailed
        expr: adaptived_config_last_reload_successful == 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} could not load its changed config file, and still runs the previous config."
          description: "Run adaptived validate on the file, and fix the errors that it lists."
