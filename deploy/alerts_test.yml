# Run with: promtool test rules alerts_test.yml
rule_files: [alerts.yml]

tests:
  - name: brief faults and an idle target raise no alert
    interval: 1m
    input_series:
      - { series: 'adaptived_redis_up{instance="a"}', values: "1x13 0 1x5" }
      - { series: 'adaptived_checks_total{policy="free",reason="ok"}', values: "0+50x20" }
      - { series: 'adaptived_checks_total{policy="free",reason="shadow"}', values: "0+46x20" }
      - { series: 'adaptived_checks_total{policy="free",reason="limited"}', values: "0+4x20" }
      - { series: 'adaptived_check_duration_seconds_count{instance="a"}', values: "0+1000x20" }
      - { series: 'adaptived_failed_calls_total{protocol="grpc",error="canceled"}', values: "0+9x20" }
      - { series: 'adaptived_redis_duration_seconds_bucket{instance="a",le="0.005"}', values: "0+99x20" }
      - { series: 'adaptived_redis_duration_seconds_bucket{instance="a",le="0.01"}', values: "0+100x20" }
      - { series: 'adaptived_redis_duration_seconds_bucket{instance="a",le="+Inf"}', values: "0+100x20" }
      - { series: 'adaptived_at_floor{target="api"}', values: "0x13 1 0x5" }
      - { series: 'adaptived_degraded{target="api"}', values: "0x13 1 0x5" }
      - { series: 'adaptived_signal_stale{target="api",signal="cpu"}', values: "0x13 1 0x5" }
      - { series: 'adaptived_signal_stale{target="idle",signal="latency"}', values: "1x20" }
      - { series: 'adaptived_admitted{target="idle"}', values: "0x20" }
      - { series: 'adaptived_config_last_reload_successful{instance="a"}', values: "1x13 0 1x5" }
    promql_expr_test:
      - expr: count_over_time(ALERTS{alertstate="firing"}[20m])
        eval_time: 20m
        exp_samples: []

  - name: each lasting fault raises its alert
    interval: 1m
    input_series:
      - { series: 'adaptived_redis_up{instance="a"}', values: "0x20" }
      - { series: 'adaptived_checks_total{policy="free",reason="ok"}', values: "0+94x20" }
      - { series: 'adaptived_checks_total{policy="free",reason="limited"}', values: "0+3x20" }
      - { series: 'adaptived_checks_total{policy="free",reason="overload"}', values: "0+3x20" }
      - { series: 'adaptived_check_duration_seconds_count{instance="a"}', values: "0+1000x20" }
      - { series: 'adaptived_failed_calls_total{protocol="grpc",error="canceled"}', values: "0+11x20" }
      - { series: 'adaptived_redis_duration_seconds_bucket{instance="a",le="0.005"}', values: "0+90x20" }
      - { series: 'adaptived_redis_duration_seconds_bucket{instance="a",le="0.01"}', values: "0+100x20" }
      - { series: 'adaptived_redis_duration_seconds_bucket{instance="a",le="+Inf"}', values: "0+100x20" }
      - { series: 'adaptived_at_floor{target="api"}', values: "1x20" }
      - { series: 'adaptived_degraded{target="web"}', values: "1x20" }
      - { series: 'adaptived_signal_stale{target="api",signal="cpu"}', values: "1x20" }
      - { series: 'adaptived_admitted{target="api"}', values: "5x20" }
      - { series: 'adaptived_config_last_reload_successful{instance="a"}', values: "0x20" }
    promql_expr_test:
      - expr: sum without (alertstate, severity) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - { labels: '{alertname="AdaptivedFallbackActive",instance="a"}', value: 1 }
          - { labels: '{alertname="AdaptivedManyDenied",policy="free"}', value: 1 }
          - { labels: '{alertname="AdaptivedCallsFailing",error="canceled",protocol="grpc"}', value: 1 }
          - { labels: '{alertname="AdaptivedRedisSlow",instance="a"}', value: 1 }
          - { labels: '{alertname="AdaptivedTargetAtFloor",target="api"}', value: 1 }
          - { labels: '{alertname="AdaptivedTargetDegraded",target="web"}', value: 1 }
          - { labels: '{alertname="AdaptivedSignalStale",target="api",signal="cpu"}', value: 1 }
          - { labels: '{alertname="AdaptivedReloadFailed",instance="a"}', value: 1 }
