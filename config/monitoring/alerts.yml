# docs/tuning.md says what to do about each. To test a change: promtool test rules alerts.test.yml

groups:
  - name: mcpttd
    rules:
      - alert: McpttDown
        expr: up{job="mcpttd"} == 0
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: The server does not answer scrapes.

      # TS 22.179 6.15.3.2 gives 300 ms to 95% of requests (KPI 1), and to 99% in an emergency. The metric does
      # not tell those apart, so the stricter share holds. A wait in the floor queue is a wait for a talker.
      - alert: McpttAccessTimeMissed
        expr: >-
          sum by (instance) (rate(mcptt_floor_grant_seconds_bucket{wait!="queue", le="0.3"}[5m]))
          / sum by (instance) (rate(mcptt_floor_grant_seconds_count{wait!="queue"}[5m])) < 0.99
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: Over 1% of floor grants take more than 300 ms (KPI 1).

      # KPI 2 gives 1 s. A private or first-to-answer call may ring until a person answers, so those are left out.
      # Prometheus 3 spells the bound "1.0".
      - alert: McpttCallSetupSlow
        expr: >-
          sum by (instance) (rate(mcptt_call_setup_seconds_bucket{kind!~"private|first-to-answer", le=~"1|1.0"}[5m]))
          / sum by (instance) (rate(mcptt_call_setup_seconds_count{kind!~"private|first-to-answer"}[5m])) < 0.95
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: Over 5% of group calls take more than 1 s to set up (KPI 2).

      - alert: McpttRefusingForOverload
        expr: rate(mcptt_overload_refusals_total[1m]) > 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: New requests are refused for congestion.

      # The warning before that: by default, an overload is held to 100 ms.
      - alert: McpttQueueDelayHigh
        expr: >-
          histogram_quantile(0.95, sum by (instance, shard, le) (rate(mcptt_shard_queue_delay_seconds_bucket[5m])))
          > 0.03
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Work waits more than 30 ms for a shard.

      # A quiet server is uneven by chance, and it does no harm.
      - alert: McpttShardsUnbalanced
        expr: >-
          max by (instance) (rate(mcptt_shard_inputs_total[5m])) > 1000
          and max by (instance) (rate(mcptt_shard_inputs_total[5m]))
          > 1.5 * avg by (instance) (rate(mcptt_shard_inputs_total[5m]))
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: One shard has over 1.5 times the mean load.

      - alert: McpttRetransmitting
        expr: >-
          sum by (instance) (rate(mcptt_sip_retransmissions_total{direction="out"}[5m]))
          / sum by (instance) (rate(mcptt_sip_messages_total{direction="out"}[5m])) > 0.05
          and sum by (instance) (rate(mcptt_sip_retransmissions_total{direction="out"}[5m])) > 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Over 5% of the SIP messages that go out are sent again.

      - alert: McpttVoiceUnsent
        expr: rate(mcptt_media_packets_dropped_total{reason="unsent"}[1m]) > 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: The system does not take all the voice that is relayed.

      - alert: McpttOutOfMediaPorts
        expr: increase(mcptt_media_port_shortages_total[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: A leg has no media, because media.ports is used up.

      - alert: McpttStoreDown
        expr: mcptt_store_down == 1
        for: 15s
        labels: { severity: critical }
        annotations:
          summary: Changes are refused, because the store does not take them.

      - alert: McpttPartnerAddressDown
        expr: mcptt_partner_addresses_down > 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: An address of a partner fails its probes.

      - alert: McpttPanicked
        expr: increase(mcptt_actor_panics_total[10m]) > 0 or increase(mcptt_media_panics_total[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: The server has met a fault of its own. The log has the place.
