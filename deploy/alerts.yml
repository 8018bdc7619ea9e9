groups:
  - name: mcdbridge
    rules:
      - alert: McdbridgeNoActiveInvalidator
        expr: absent(mcdbridge_invalidator_active == 1)
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: No daemon delivers invalidations, so changed rows stay cached.

      - alert: McdbridgeLagging
        expr: max(mcdbridge_lag_seconds) > 5
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: The oldest invalidation has waited {{ $value | humanizeDuration }}. Run "mcdbridge doctor".

      - alert: McdbridgeStaleAnswer
        expr: sum by (lookup) (increase(mcdbridge_stale_answers_total[1h])) > 0
        labels: { severity: critical }
        annotations:
          summary: A spot check found a stale answer of {{ $labels.lookup }}. The daemon's log has its key.

      - alert: McdbridgeCachePassedOver
        expr: mcdbridge_passed_over == 1
        for: 30s
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} answers from PostgreSQL because of {{ $labels.subject }}: {{ $labels.remedy }}."

      - alert: McdbridgeNotAudited
        expr: mcdbridge_audited == 0 and on (instance) mcdbridge_postgres_up == 1
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot tell whether the cache is true. Look for load on PostgreSQL."

      - alert: McdbridgeSheddingLoad
        expr: increase(mcdbridge_lookup_shed_total[1m]) > 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} refuses reads of {{ $labels.lookup }}, since PostgreSQL cannot answer in time."

      - alert: McdbridgeSwitchNotRefreshed
        expr: max by (node) (mcdbridge_refresh_ok) == 0
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: '{{ $labels.node }} keeps an old copy of a table. "mcdbridge status" says why.'

      - alert: McdbridgeServerDown
        expr: mcdbridge_server_up == 0
        for: 30s
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot reach memcached {{ $labels.server }}."

      - alert: McdbridgePostgresDown
        expr: mcdbridge_postgres_up == 0
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot reach PostgreSQL, so lookups that miss give 120."

      - alert: McdbridgeActionsFailing
        expr: >
          sum(rate(mcdbridge_actions_total{result!~"0|14|16|121"}[5m]))
            / sum(rate(mcdbridge_actions_total[5m])) > 0.01
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $value | humanizePercentage }} of dialplan actions fail."

      - alert: McdbridgeLowHitRate
        expr: >
          sum(rate(mcdbridge_cache_hits_total[15m]))
            / (sum(rate(mcdbridge_cache_hits_total[15m])) + sum(rate(mcdbridge_cache_misses_total[15m]))) < 0.5
        for: 30m
        labels: { severity: info }
        annotations:
          summary: Only {{ $value | humanizePercentage }} of reads find a value.

      - alert: McdbridgeLookupOftenRetired
        expr: sum by (lookup) (increase(mcdbridge_lookup_retirements_total[15m])) > 100
        for: 30m
        labels: { severity: info }
        annotations:
          summary: Changes keep clearing all of {{ $labels.lookup }}. "mcdbridge explain" says why.

      - alert: McdbridgeReloadFailed
        expr: increase(mcdbridge_reloads_total{outcome="failed"}[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} refused a new config, and runs on the old one."
