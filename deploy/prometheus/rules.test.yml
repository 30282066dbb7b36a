# promtool test rules rules.test.yml
# Each test reads ALERTS, which shows all that fires, and so also that nothing else does.
rule_files: [rules.yml]
evaluation_interval: 1m

tests:
  - name: a healthy monitor raises nothing
    interval: 1m
    input_series:
      - &up {series: 'up{job="glitch-monitor"}', values: 1x120}
      - {series: 'glitch_monitor_open_alerts{level="warning"}', values: 0x120}
      - {series: glitch_monitor_last_received_timestamp_seconds, values: 0+60x120}
      - {series: 'glitch_monitor_state{state="blind"}', values: 0x30 1 1 1 0x87}
      - {series: 'glitch_monitor_self_tests_total{result="missed"}', values: 0x30 1x90}
      - {series: 'glitch_monitor_delivery_failing{channel="pager"}', values: 0x34 1 0x85}
      - {series: 'glitch_monitor_outbox_age_seconds{channel="pager"}', values: 0x34 50 0x85}
      - {series: 'glitch_monitor_subscriptions{channel="backend"}', values: 1x50 0 0 1x68}
      - {series: glitch_monitor_drill_alert_level, values: 0x120}
      - {series: glitch_monitor_unacknowledged_glitches, values: 0x120}
      - {series: glitch_monitor_pulsar_up, values: 1x120}
      - {series: glitch_monitor_live_seconds_total, values: 0x120}
      - {series: 'glitch_monitor_lost_rotations_total{cause="upstream"}', values: 0+60x120}
      - {series: 'glitch_monitor_lost_rotations_total{cause="overload"}', values: 0+1x120}
      - {series: 'glitch_monitor_rotations_total{status="pulse"}', values: 0+670x120}
      - {series: glitch_monitor_lag_seconds, values: 2x120}
      - {series: glitch_monitor_store_failing, values: 0x120}
      - {series: glitch_monitor_capture_failing, values: 0x120}
      - {series: glitch_monitor_disk_free_bytes, values: 5e10x120}
      - {series: glitch_monitor_ephemeris_expiry_timestamp_seconds, values: Inf Inf Inf Inf}
    promql_expr_test:
      - {expr: 'count_over_time(ALERTS{alertstate="firing"}[2h])', eval_time: 2h, exp_samples: []}

  - name: each level fires at once, outlasts a restart, and ends
    interval: 1m
    input_series:
      - *up
      - {series: 'glitch_monitor_open_alerts{level="watch"}', values: 0 1 0 0 stale _ 0 0}
      - {series: 'glitch_monitor_open_alerts{level="warning"}', values: 0 0 1 1 stale _ 1 0}
      - {series: 'glitch_monitor_open_alerts{level="glitch"}', values: 0 0 0 1 stale _ 1 0}
    promql_expr_test:
      - expr: &firing count by (alertname, severity) (ALERTS{alertstate="firing"})
        eval_time: 1m
        exp_samples: [{labels: '{alertname="PulsarFlickerWatch", severity="ticket"}', value: 1}]
      - expr: *firing
        eval_time: 2m
        exp_samples: [{labels: '{alertname="PulsarFlickerWarning", severity="page"}', value: 1}]
      - expr: *firing
        eval_time: 5m
        exp_samples:
          - {labels: '{alertname="PulsarFlickerWarning", severity="page"}', value: 1}
          - {labels: '{alertname="PulsarGlitch", severity="page"}', value: 1}
      - {expr: *firing, eval_time: 7m, exp_samples: []}

  - name: a restart wakes nobody, and a monitor that stays down does
    interval: 1m
    input_series:
      - {series: 'up{job="glitch-monitor"}', values: 1 0 0 1 0x10}
    promql_expr_test:
      - {expr: *firing, eval_time: 2m, exp_samples: []}
      - &down
        expr: *firing
        eval_time: 7m
        exp_samples: [{labels: '{alertname="GlitchMonitorDown", severity="page"}', value: 1}]

  - name: a monitor that is not scraped at all is down
    promql_expr_test: [*down]

  - name: a channel that keeps failing pages
    interval: 1m
    input_series:
      - *up
      - {series: 'glitch_monitor_delivery_failing{channel="pager"}', values: 0 1x10}
    promql_expr_test:
      - {expr: *firing, eval_time: 2m, exp_samples: []}
      - expr: *firing
        eval_time: 3m
        exp_samples: [{labels: '{alertname="GlitchMonitorDeliveryFailing", severity="page"}', value: 1}]

  - name: an alert that waits pages, though no try has failed
    interval: 1m
    input_series:
      - *up
      - {series: 'glitch_monitor_outbox_age_seconds{channel="pager"}', values: 0+60x10}
    promql_expr_test:
      - {expr: *firing, eval_time: 4m, exp_samples: []}
      - expr: *firing
        eval_time: 5m
        exp_samples: [{labels: '{alertname="GlitchMonitorOutboxStuck", severity="page"}', value: 1}]

  - name: a subscriber that stays away is missed before an alert needs it
    interval: 1m
    input_series:
      - *up
      - {series: 'glitch_monitor_subscriptions{channel="backend"}', values: 1 0x10}
    promql_expr_test:
      - expr: *firing
        eval_time: 6m
        exp_samples: [{labels: '{alertname="GlitchMonitorNoSubscriber", severity="ticket"}', value: 1}]

  - name: a drill wakes nobody
    interval: 1m
    input_series:
      - *up
      - {series: glitch_monitor_drill_alert_level, values: 0 3}
    promql_expr_test:
      - expr: *firing
        eval_time: 1m
        exp_samples: [{labels: '{alertname="PulsarDrill", severity="ticket"}', value: 1}]

  - name: a stream that stops is silent
    interval: 1m
    input_series:
      - *up
      - {series: glitch_monitor_last_received_timestamp_seconds, values: 0+60x10 600x20}
    promql_expr_test:
      - {expr: *firing, eval_time: 14m, exp_samples: []}
      - expr: *firing
        eval_time: 17m
        exp_samples: [{labels: '{alertname="GlitchMonitorStreamSilent", severity="ticket"}', value: 1}]

  - name: blindness fires even if it comes and goes
    interval: 1m
    input_series:
      - *up
      - {series: 'glitch_monitor_state{state="blind"}', values: 0x10 1 1 1 0 1 1 1 0 1 1 1 0 1 1 1}
    promql_expr_test:
      - {expr: *firing, eval_time: 18m, exp_samples: []}
      - expr: *firing
        eval_time: 24m
        exp_samples: [{labels: '{alertname="GlitchMonitorBlind", severity="ticket"}', value: 1}]

  - name: three missed self-tests in an hour fire
    interval: 1m
    input_series:
      - *up
      - {series: 'glitch_monitor_self_tests_total{result="missed"}', values: 0x60 1x4 2x4 3x4}
    promql_expr_test:
      - {expr: *firing, eval_time: 69m, exp_samples: []}
      - expr: *firing
        eval_time: 72m
        exp_samples: [{labels: '{alertname="GlitchMonitorSelfTestFailing", severity="ticket"}', value: 1}]

  - name: lasting overload fires
    interval: 1m
    input_series:
      - *up
      - {series: 'glitch_monitor_lost_rotations_total{cause="overload"}', values: 0+20x30}
      - {series: 'glitch_monitor_rotations_total{status="pulse"}', values: 0+670x30}
    promql_expr_test:
      - {expr: *firing, eval_time: 9m, exp_samples: []}
      - expr: *firing
        eval_time: 12m
        exp_samples: [{labels: '{alertname="GlitchMonitorLosingData", severity="ticket"}', value: 1}]

  - name: data from the future fires, as late data does
    interval: 1m
    input_series:
      - *up
      - {series: glitch_monitor_lag_seconds, values: -90x20}
    promql_expr_test:
      - {expr: *firing, eval_time: 9m, exp_samples: []}
      - expr: *firing
        eval_time: 10m
        exp_samples: [{labels: '{alertname="GlitchMonitorLagging", severity="ticket"}', value: 1}]

  - name: a timing fault fires for an hour
    interval: 1m
    input_series:
      - *up
      - {series: glitch_monitor_timing_faults_total, values: 0 0 1x100}
    promql_expr_test:
      - expr: *firing
        eval_time: 3m
        exp_samples: [{labels: '{alertname="GlitchMonitorTimingFault", severity="ticket"}', value: 1}]
      - {expr: *firing, eval_time: 70m, exp_samples: []}

  - name: a trigger that fails fires for an hour
    interval: 1m
    input_series:
      - *up
      - {series: 'glitch_monitor_triggers_total{channel="dump", result="failed"}', values: 0 0 1x80}
      - {series: 'glitch_monitor_triggers_total{channel="dump", result="skipped"}', values: 0+1x80}
    promql_expr_test:
      - {expr: *firing, eval_time: 1m, exp_samples: []}
      - expr: *firing
        eval_time: 3m
        exp_samples: [{labels: '{alertname="GlitchMonitorTriggerFailed", severity="ticket"}', value: 1}]
      - {expr: *firing, eval_time: 70m, exp_samples: []}

  - name: a store that keeps failing fires
    interval: 1m
    input_series:
      - *up
      - {series: glitch_monitor_store_failing, values: 0 1x10}
    promql_expr_test:
      - {expr: *firing, eval_time: 2m, exp_samples: []}
      - expr: *firing
        eval_time: 3m
        exp_samples: [{labels: '{alertname="GlitchMonitorStoreFailing", severity="ticket"}', value: 1}]

  - name: a capture that keeps failing fires
    interval: 1m
    input_series:
      - *up
      - {series: glitch_monitor_capture_failing, values: 0 1x10}
    promql_expr_test:
      - {expr: *firing, eval_time: 2m, exp_samples: []}
      - expr: *firing
        eval_time: 3m
        exp_samples: [{labels: '{alertname="GlitchMonitorCaptureFailing", severity="ticket"}', value: 1}]

  - name: a disk that fills fires
    interval: 1m
    input_series:
      - *up
      - {series: glitch_monitor_disk_free_bytes, values: 2e9x9 5e8x20}
    promql_expr_test:
      - {expr: *firing, eval_time: 19m, exp_samples: []}
      - expr: *firing
        eval_time: 20m
        exp_samples: [{labels: '{alertname="GlitchMonitorDiskLow", severity="ticket"}', value: 1}]

  - name: an ephemeris near its end fires
    interval: 1m
    input_series:
      - *up
      - {series: glitch_monitor_ephemeris_expiry_timestamp_seconds, values: 174000x60}
    promql_expr_test:
      - {expr: *firing, eval_time: 25m, exp_samples: []}
      - expr: *firing
        eval_time: 35m
        exp_samples: [{labels: '{alertname="GlitchMonitorEphemerisExpiring", severity="ticket"}', value: 1}]

  - name: a glitch that nobody has acknowledged is a ticket, across a restart, until someone does
    interval: 1m
    input_series:
      - *up
      - {series: glitch_monitor_unacknowledged_glitches, values: 0 1x39 stale _ 1 0}
    promql_expr_test:
      - {expr: *firing, eval_time: 30m, exp_samples: []}
      - expr: *firing
        eval_time: 42m
        exp_samples: [{labels: '{alertname="PulsarGlitchUnacknowledged", severity="ticket"}', value: 1}]
      - {expr: *firing, eval_time: 44m, exp_samples: []}

  - name: a member that does not answer is a ticket, but one that only restarts is not
    interval: 1m
    input_series:
      - *up
      - {series: 'glitch_monitor_member_state{state="unreachable"}', values: 0 1 1 0 1x10}
    promql_expr_test:
      - {expr: *firing, eval_time: 8m, exp_samples: []}
      - expr: *firing
        eval_time: 10m
        exp_samples: [{labels: '{alertname="GlitchMonitorMemberUnreachable", severity="ticket"}', value: 1}]

  - name: a member that is silent for a day is a ticket, but not while the pulsar has set
    interval: 1m
    input_series:
      - {series: 'up{job="glitch-monitor"}', values: 1x1700}
      - {series: 'glitch_monitor_member_state{state="silent"}', values: 1x1700}
    promql_expr_test:
      - {expr: *firing, eval_time: 24h, exp_samples: []}
      - expr: *firing
        eval_time: 27h
        exp_samples: [{labels: '{alertname="GlitchMonitorMemberSilent", severity="ticket"}', value: 1}]

  - name: a member whose rotations keep coming late is a ticket, but not for the start of a visit
    interval: 1m
    input_series:
      - *up
      - {series: 'glitch_monitor_member_rotations_total{fate="received"}', values: 0+670x50}
      - {series: 'glitch_monitor_member_rotations_total{fate="late"}', values: 0 95x19 765+670x29}
    promql_expr_test:
      - {expr: *firing, eval_time: 20m, exp_samples: []}
      - expr: *firing
        eval_time: 40m
        exp_samples: [{labels: '{alertname="GlitchMonitorMemberLeftOut", severity="ticket"}', value: 1}]

  - name: so is one that keeps sending junk
    interval: 1m
    input_series:
      - *up
      - {series: 'glitch_monitor_member_junk_total{reason="version"}', values: 0+240x30}
    promql_expr_test:
      - expr: *firing
        eval_time: 15m
        exp_samples: [{labels: '{alertname="GlitchMonitorMemberLeftOut", severity="ticket"}', value: 1}]
