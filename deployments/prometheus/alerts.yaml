groups:
  - name: outrider
    rules:
      - alert: OutriderNoRouter
        expr: absent(outrider_router_active == 1)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "No hub is routing"
          description: Events are accepted, if at all, and not queued. See /readyz on the hubs.
      - alert: OutriderRoutingBehind
        expr: sum(outrider_events_unrouted) > 10000
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} events wait to be routed"
          description: See outrider status for a tenant that is behind. Otherwise look for a NATS stream without a leader, or hubs short of CPU.
      - alert: OutriderRegionUnserved
        expr: sum by (region) (outrider_backlog) > 0 and sum by (region) (outrider_dispatchers) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Region {{ $labels.region }} has work and no dispatcher"
          description: Start one, or mend its link to the hub.
      - alert: OutriderDispatcherFaults
        expr: sum by (region) (rate(outrider_dispatcher_faults_total[2m])) > 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "Dispatchers in {{ $labels.region }} cannot reach NATS or the proxy"
          description: No attempts are spent meanwhile. Their logs name the cause.
      - alert: OutriderJournalNotHandedIn
        expr: sum by (region) (outrider_journal_results) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "An edge in {{ $labels.region }} holds results that the hub lacks"
          description: Mend its link, and keep its data directory until then.
      - alert: OutriderDeliveriesFailing
        expr: sum by (region) (rate(outrider_attempts_total{result="failed"}[10m])) / sum by (region) (rate(outrider_attempts_total[10m])) > 0.5
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Most attempts from {{ $labels.region }} fail"
          description: If many endpoints are affected, suspect the region's DNS or its way out.
      - alert: OutriderDeadLetters
        expr: sum by (region) (increase(outrider_dead_letters_total[15m])) > 0
        labels: {severity: info}
        annotations:
          summary: "Deliveries from {{ $labels.region }} were given up"
          description: outrider status lists the endpoints.
      - alert: OutriderBacklogOverflow
        expr: sum(increase(outrider_overflow_total[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: "An endpoint is over its backlog limit"
          description: Its new deliveries become dead letters. outrider status names it.
      - alert: OutriderOutboxStalled
        expr: max by (outbox) (outrider_outbox_oldest_age_seconds) > 120 or max by (outbox) (outrider_outbox_healthy) == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "Rows wait in outbox {{ $labels.outbox }}"
          description: See /readyz on its relays.
      - alert: OutriderOutboxRowsRejected
        expr: max by (outbox) (outrider_outbox_rejected_rows) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Outbox {{ $labels.outbox }} has invalid rows set aside"
          description: They are not delivered until someone corrects them.
      - alert: OutriderSlotLag
        expr: max by (outbox) (outrider_outbox_slot_lag_bytes) > 1e9
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The slot of outbox {{ $labels.outbox }} holds back the database's log"
          description: It can fill the database's disk.
      - alert: OutriderIntakeRefusing
        expr: sum(rate(outrider_api_requests_total{code="503"}[2m])) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "The API answers 503"
          description: NATS is out of reach, has lost its quorum, or has a full disk.
      - alert: OutriderStoreFilling
        expr: outrider_storage_reserve_bytes > 0 and (outrider_storage_free_bytes < 2 * outrider_storage_reserve_bytes or predict_linear(outrider_storage_free_bytes[6h], 3 * 86400) < outrider_storage_reserve_bytes)
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "The store is nearly full, or will be within three days"
          description: outrider status says what uses it. Add space, or lower a retention.
      - alert: OutriderBacklogOld
        expr: max by (region) (outrider_backlog_age_seconds) > 4 * 86400
        labels: {severity: warning}
        annotations:
          summary: "A delivery in {{ $labels.region }} has waited for four days"
          description: That is longer than the default retries take, so its endpoint is held. outrider status names it.
      - alert: OutriderLongSuspension
        expr: max by (region) (outrider_longest_suspension_seconds) > 86400
        labels: {severity: warning}
        annotations:
          summary: "An endpoint in {{ $labels.region }} has been suspended for a day"
          description: Its events become dead letters after a week. Tell its owner.
      - alert: OutriderDamage
        expr: sum(increase(outrider_damage_total[1h])) > 0
        labels: {severity: critical}
        annotations:
          summary: "Stored data was damaged or lost"
          description: The event outrider.storage.damaged says what. Check the disks, and run outrider doctor.
      - alert: OutriderRegionSpooling
        expr: sum by (region) (outrider_spooled_pages) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Region {{ $labels.region }} takes no deliveries"
          description: Its NATS account is full or failing. outrider status says which.
      - alert: OutriderRegionJunk
        expr: sum by (region) (increase(outrider_region_junk_total[15m])) > 100
        labels: {severity: critical}
        annotations:
          summary: "Region {{ $labels.region }} writes records that are not its own"
          description: Its credentials may be stolen. See the rejected events.
      - alert: OutriderHistoryFailing
        expr: increase(outrider_history_failures_total[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "A hub cannot write its history index"
          description: Deliveries go on, and searches fall behind. Check the hub's disk.
      - alert: OutriderEgressReloadFailed
        expr: outrider_egress_reload_failed == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "A proxy refused its changed files"
          description: It keeps the older rules. Its log says why.
