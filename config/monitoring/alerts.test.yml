# Each alert must fire for the instance "bad", and not for "good", which is just within the limit or only looks alike.

rule_files:
  - alerts.yml

tests:
  - interval: 1m
    input_series:
      - { series: 'up{job="mcpttd",instance="bad"}', values: 0x20 }
      - { series: 'up{job="mcpttd",instance="good"}', values: 1x20 }
    alert_rule_test:
      - alertname: McpttDown
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: critical, instance: bad, job: mcpttd }
            exp_annotations:
              summary: The server does not answer scrapes.

  - interval: 1m
    input_series:
      - { series: 'mcptt_floor_grant_seconds_bucket{instance="bad",wait="none",le="0.3"}', values: 0+98x20 }
      - { series: 'mcptt_floor_grant_seconds_count{instance="bad",wait="none"}', values: 0+100x20 }
      - { series: 'mcptt_floor_grant_seconds_count{instance="bad",wait="queue"}', values: 0x20 }
      - { series: 'mcptt_floor_grant_seconds_bucket{instance="good",wait="none",le="0.3"}', values: 0+100x20 }
      - { series: 'mcptt_floor_grant_seconds_count{instance="good",wait="none"}', values: 0+100x20 }
      - { series: 'mcptt_floor_grant_seconds_count{instance="good",wait="queue"}', values: 0+100x20 }
    alert_rule_test:
      - alertname: McpttAccessTimeMissed
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: critical, instance: bad }
            exp_annotations:
              summary: Over 1% of floor grants take more than 300 ms (KPI 1).

  - interval: 1m
    input_series:
      - { series: 'mcptt_call_setup_seconds_bucket{instance="bad",kind="prearranged",le="1"}', values: 0+94x20 }
      - { series: 'mcptt_call_setup_seconds_count{instance="bad",kind="prearranged"}', values: 0+100x20 }
      - { series: 'mcptt_call_setup_seconds_count{instance="bad",kind="private"}', values: 0x20 }
      - { series: 'mcptt_call_setup_seconds_bucket{instance="good",kind="prearranged",le="1"}', values: 0+96x20 }
      - { series: 'mcptt_call_setup_seconds_count{instance="good",kind="prearranged"}', values: 0+100x20 }
      - { series: 'mcptt_call_setup_seconds_count{instance="good",kind="private"}', values: 0+100x20 }
    alert_rule_test:
      - alertname: McpttCallSetupSlow
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: warning, instance: bad }
            exp_annotations:
              summary: Over 5% of group calls take more than 1 s to set up (KPI 2).

  - interval: 1m
    input_series:
      - { series: 'mcptt_overload_refusals_total{job="mcpttd",instance="bad"}', values: 0+5x20 }
      - { series: 'mcptt_overload_refusals_total{job="mcpttd",instance="good"}', values: 7x20 }
    alert_rule_test:
      - alertname: McpttRefusingForOverload
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: critical, instance: bad, job: mcpttd }
            exp_annotations:
              summary: New requests are refused for congestion.

  - interval: 1m
    input_series:
      - { series: 'mcptt_shard_queue_delay_seconds_bucket{instance="bad",shard="1",le="0.03"}', values: 0+90x20 }
      - { series: 'mcptt_shard_queue_delay_seconds_bucket{instance="bad",shard="1",le="0.1"}', values: 0+100x20 }
      - { series: 'mcptt_shard_queue_delay_seconds_bucket{instance="bad",shard="1",le="+Inf"}', values: 0+100x20 }
      - { series: 'mcptt_shard_queue_delay_seconds_bucket{instance="good",shard="1",le="0.03"}', values: 0+99x20 }
      - { series: 'mcptt_shard_queue_delay_seconds_bucket{instance="good",shard="1",le="0.1"}', values: 0+100x20 }
      - { series: 'mcptt_shard_queue_delay_seconds_bucket{instance="good",shard="1",le="+Inf"}', values: 0+100x20 }
    alert_rule_test:
      - alertname: McpttQueueDelayHigh
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: warning, instance: bad, shard: "1" }
            exp_annotations:
              summary: Work waits more than 30 ms for a shard.

  - interval: 1m
    input_series:
      - { series: 'mcptt_shard_inputs_total{instance="bad",shard="0"}', values: 0+400000x20 }
      - { series: 'mcptt_shard_inputs_total{instance="bad",shard="1"}', values: 0+100000x20 }
      - { series: 'mcptt_shard_inputs_total{instance="good",shard="0"}', values: 0+400000x20 }
      - { series: 'mcptt_shard_inputs_total{instance="good",shard="1"}', values: 0+200000x20 }
    alert_rule_test:
      - alertname: McpttShardsUnbalanced
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: warning, instance: bad }
            exp_annotations:
              summary: One shard has over 1.5 times the mean load.

  - interval: 1m
    input_series:
      - { series: 'mcptt_sip_retransmissions_total{instance="bad",direction="out"}', values: 0+600x20 }
      - { series: 'mcptt_sip_messages_total{instance="bad",direction="out"}', values: 0+10000x20 }
      - { series: 'mcptt_sip_retransmissions_total{instance="good",direction="out"}', values: 0+400x20 }
      - { series: 'mcptt_sip_messages_total{instance="good",direction="out"}', values: 0+10000x20 }
    alert_rule_test:
      - alertname: McpttRetransmitting
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: warning, instance: bad }
            exp_annotations:
              summary: Over 5% of the SIP messages that go out are sent again.

  - interval: 1m
    input_series:
      - { series: 'mcptt_media_packets_dropped_total{job="mcpttd",instance="bad",reason="unsent"}', values: 0+9x20 }
      - { series: 'mcptt_media_packets_dropped_total{job="mcpttd",instance="bad",reason="stray"}', values: 0x20 }
      - { series: 'mcptt_media_packets_dropped_total{job="mcpttd",instance="good",reason="unsent"}', values: 0x20 }
      - { series: 'mcptt_media_packets_dropped_total{job="mcpttd",instance="good",reason="stray"}', values: 0+9x20 }
    alert_rule_test:
      - alertname: McpttVoiceUnsent
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: critical, instance: bad, job: mcpttd, reason: unsent }
            exp_annotations:
              summary: The system does not take all the voice that is relayed.

  - interval: 1m
    input_series:
      - { series: 'mcptt_media_port_shortages_total{job="mcpttd",instance="bad"}', values: 0x15 1x5 }
      - { series: 'mcptt_media_port_shortages_total{job="mcpttd",instance="good"}', values: 3x20 }
    alert_rule_test:
      - alertname: McpttOutOfMediaPorts
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: warning, instance: bad, job: mcpttd }
            exp_annotations:
              summary: A leg has no media, because media.ports is used up.

  - interval: 1m
    input_series:
      - { series: 'mcptt_store_down{job="mcpttd",instance="bad"}', values: 1x20 }
      - { series: 'mcptt_store_down{job="mcpttd",instance="good"}', values: 0x20 }
    alert_rule_test:
      - alertname: McpttStoreDown
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: critical, instance: bad, job: mcpttd }
            exp_annotations:
              summary: Changes are refused, because the store does not take them.

  - interval: 1m
    input_series:
      - { series: 'mcptt_partner_addresses_down{job="mcpttd",instance="bad"}', values: 1x20 }
      - { series: 'mcptt_partner_addresses_down{job="mcpttd",instance="good"}', values: 0x19 1 }
    alert_rule_test:
      - alertname: McpttPartnerAddressDown
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: warning, instance: bad, job: mcpttd }
            exp_annotations:
              summary: An address of a partner fails its probes.

  - interval: 1m
    input_series:
      - { series: 'mcptt_actor_panics_total{job="mcpttd",instance="bad"}', values: 0x20 }
      - { series: 'mcptt_media_panics_total{job="mcpttd",instance="bad"}', values: 0x15 1x5 }
      - { series: 'mcptt_actor_panics_total{job="mcpttd",instance="good"}', values: 2x20 }
      - { series: 'mcptt_media_panics_total{job="mcpttd",instance="good"}', values: 0x20 }
    alert_rule_test:
      - alertname: McpttPanicked
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: warning, instance: bad, job: mcpttd }
            exp_annotations:
              summary: The server has met a fault of its own. The log has the place.
