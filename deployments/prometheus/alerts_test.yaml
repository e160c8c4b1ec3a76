# Run with: promtool test rules alerts_test.yaml
rule_files: [alerts.yaml]
tests:
  - name: a region has work and no dispatcher, and others have only one of the two
    input_series:
      - {series: 'outrider_router_active{instance="a"}', values: 0x10}
      - {series: 'outrider_router_active{instance="b"}', values: 1x10}
      - {series: 'outrider_backlog{region="eu"}', values: 5x10}
      - {series: 'outrider_dispatchers{region="eu"}', values: 0x10}
      - {series: 'outrider_backlog{region="us"}', values: 5x10}
      - {series: 'outrider_dispatchers{region="us"}', values: 2x10}
      - {series: 'outrider_backlog{region="ap"}', values: 0x10}
      - {series: 'outrider_dispatchers{region="ap"}', values: 0x10}
    alert_rule_test:
      - alertname: OutriderRegionUnserved
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: critical, region: eu}
            exp_annotations:
              summary: Region eu has work and no dispatcher
              description: Start one, or mend its link to the hub.
      - {alertname: OutriderNoRouter, eval_time: 5m, exp_alerts: []}
  - name: every hub stands by, and no relay can work
    input_series:
      - {series: 'outrider_router_active{instance="a"}', values: 0x10}
      - {series: 'outrider_outbox_healthy{outbox="shop"}', values: 0x10}
      - {series: 'outrider_outbox_oldest_age_seconds{outbox="shop"}', values: 0x10}
    alert_rule_test:
      - alertname: OutriderNoRouter
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: No hub is routing
              description: Events are accepted, if at all, and not queued. See /readyz on the hubs.
      - alertname: OutriderOutboxStalled
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: critical, outbox: shop}
            exp_annotations:
              summary: Rows wait in outbox shop
              description: See /readyz on its relays.
