# `severity: page` wakes someone; `severity: ticket` waits for the morning.
groups:
  # last_over_time carries an alert across a restart or a failed scrape, so that it pages once.
  - name: glitch-monitor-pulsar
    rules:
      - alert: PulsarFlickerWatch
        expr: last_over_time(glitch_monitor_open_alerts{level="watch"}[5m]) > 0
        labels: {severity: ticket}
        annotations:
          summary: The pulsar has flickered more than usual.
          action: Look at the events on the status page, and keep the telescope on source.

      - alert: PulsarFlickerWarning
        expr: last_over_time(glitch_monitor_open_alerts{level="warning"}[5m]) > 0
        labels: {severity: page}
        annotations:
          summary: The pulsar is flickering, and a glitch may follow.
          action: >-
            Check on the status page that the events are no fault of the telescope.
            Stay on source, keep the raw data, and tell other observatories.

      - alert: PulsarGlitch
        expr: last_over_time(glitch_monitor_open_alerts{level="glitch"}[5m]) > 0
        labels: {severity: page}
        annotations:
          summary: The arrival times show that the pulsar has spun up.
          action: >-
            Check the frequency and the residuals on the status page, and the observatory's clock.
            Stay on source, keep the raw data, and tell other observatories.

      # It outlasts the alert itself, which ends once the glitch has been measured.
      - alert: PulsarGlitchUnacknowledged
        expr: last_over_time(glitch_monitor_unacknowledged_glitches[5m]) > 0
        for: 30m
        labels: {severity: ticket}
        annotations:
          summary: Nobody has acknowledged a glitch.
          action: Look at the status page. Then run glitch-monitor ack, or exclude if it was a fault.

      # A drill fires none of those above. Make this a page to try the way to whoever is on call.
      - alert: PulsarDrill
        expr: glitch_monitor_drill_alert_level > 0
        labels: {severity: ticket}
        annotations:
          summary: A drill, of simulated data, has raised an alert. Nothing has happened.
          action: If no drill was planned, find the sender that marks its messages as simulated.

  - name: glitch-monitor-health
    rules:
      - alert: GlitchMonitorDown
        expr: up{job="glitch-monitor"} == 0 or absent(up{job="glitch-monitor"})
        for: 3m
        labels: {severity: page}
        annotations:
          summary: The monitor does not answer, so nothing is watching.
          action: Read the end of its log, and start it again. It resumes where it stopped.

      - alert: GlitchMonitorDeliveryFailing
        expr: glitch_monitor_delivery_failing == 1
        for: 2m
        labels: {severity: page}
        annotations:
          summary: Alerts are not getting through to {{ $labels.channel }}.
          action: >-
            Read the waiting alert on the status page, and pass it on yourself.
            The log says why the channel fails. The outbox is sent once it works.

      # Whatever the cause, even if no try has been seen to fail.
      - alert: GlitchMonitorOutboxStuck
        expr: glitch_monitor_outbox_age_seconds > 180
        for: 1m
        labels: {severity: page}
        annotations:
          summary: An alert has waited for minutes to go to {{ $labels.channel }}.
          action: The status page says who has not been told. Pass the alert on yourself.

      - alert: GlitchMonitorNoSubscriber
        expr: glitch_monitor_subscriptions == 0
        for: 5m
        labels: {severity: ticket}
        annotations:
          summary: Nobody listens to {{ $labels.channel }}, so its next alert would have to wait.
          action: Check the subscriber's host and program, and the channel's endpoint.

      # Not the state `silent`, which a stuck loop would never set. No page, as the pulsar sets.
      - alert: GlitchMonitorStreamSilent
        expr: changes(glitch_monitor_last_received_timestamp_seconds[5m]) == 0
        for: 1m
        labels: {severity: ticket}
        annotations:
          summary: No data is coming.
          action: If the telescope should be observing, check its backend and ingest.endpoint.

      - alert: GlitchMonitorBlind
        expr: avg_over_time(glitch_monitor_state{state="blind"}[10m]) > 0.5
        for: 5m
        labels: {severity: ticket}
        annotations:
          summary: Data is coming, but a null could not be seen in it.
          action: The status page says why. Check the pointing, the receiver and interference.

      - alert: GlitchMonitorSelfTestFailing
        expr: increase(glitch_monitor_self_tests_total{result="missed"}[1h]) >= 3
        labels: {severity: ticket}
        annotations:
          summary: Pulses that were dimmed on purpose were not found, so real nulls may be missed.
          action: Check the usual S/N, the template, and any change to the model's settings.

      - alert: GlitchMonitorLosingData
        expr: >-
          sum without (cause) (rate(glitch_monitor_lost_rotations_total{cause=~"overload|rejected"}[10m]))
          > 0.01 * sum without (status) (rate(glitch_monitor_rotations_total[10m]))
        for: 10m
        labels: {severity: ticket}
        annotations:
          summary: Over 1% of rotations are lost to overload or to bad messages.
          action: The log says why messages are dropped. For overload, free a core or send fewer bins.

      - alert: GlitchMonitorLagging
        expr: abs(glitch_monitor_lag_seconds) > 60
        for: 10m
        labels: {severity: ticket}
        annotations:
          summary: The data's time is over a minute from this host's, so an alert may come late.
          action: Check both clocks, and whether messages queue at the sender.

      - alert: GlitchMonitorTimingFault
        expr: increase(glitch_monitor_timing_faults_total[1h]) > 0
        labels: {severity: ticket}
        annotations:
          summary: The spin frequency or the date has stepped in a way that no glitch could.
          action: Check the clock's lock, the date and the sample rate. The status page has the step.

      - alert: GlitchMonitorTriggerFailed
        expr: increase(glitch_monitor_triggers_total{result="failed"}[1h]) > 0
        labels: {severity: ticket}
        annotations:
          summary: A trigger did not reach {{ $labels.channel }}, so no voltages were saved for it.
          action: The log gives the cause. Check the program and the backend before the next null.

      - alert: GlitchMonitorStoreFailing
        expr: glitch_monitor_store_failing == 1
        for: 2m
        labels: {severity: ticket}
        annotations:
          summary: Results cannot be written. Watching goes on, and they wait in memory.
          action: The log and /readyz give the cause. Do not restart first, or what waits is lost.

      - alert: GlitchMonitorCaptureFailing
        expr: glitch_monitor_capture_failing == 1
        for: 2m
        labels: {severity: ticket}
        annotations:
          summary: Rotations cannot be buffered, so the pulses around an alert would not be saved.
          action: The log and the status page give the cause. Make room, or move captures elsewhere.

      - alert: GlitchMonitorDiskLow
        expr: glitch_monitor_disk_free_bytes < 1e9
        for: 10m
        labels: {severity: ticket}
        annotations:
          summary: Under 1 GB is left for the results.
          action: Make room on the disk, or keep the rotations for fewer days.

      - alert: GlitchMonitorEphemerisExpiring
        expr: glitch_monitor_ephemeris_expiry_timestamp_seconds - time() < 2 * 86400
        for: 10m
        labels: {severity: ticket}
        annotations:
          summary: The ephemeris runs out within two days.
          action: Replace the file at pulsar.ephemeris with a newer one.

  # These are for `glitch-monitor network`. The other members go on watching, so none is a page.
  - name: glitch-monitor-network
    rules:
      - alert: GlitchMonitorMemberUnreachable
        expr: glitch_monitor_member_state{state="unreachable"} == 1
        for: 5m
        labels: {severity: ticket}
        annotations:
          summary: The member {{ $labels.member }} does not answer the network.
          action: Check its daemon, the link to it and the keys. If it runs, it still alerts alone.

      # The pulsar sets every day, so a shorter silence is no fault.
      - alert: GlitchMonitorMemberSilent
        expr: last_over_time(glitch_monitor_member_state{state="silent"}[5m]) == 1
        for: 26h
        labels: {severity: ticket}
        annotations:
          summary: The member {{ $labels.member }} has had no data for over a day.
          action: Ask whether it should be observing, and check its backend.

      - alert: GlitchMonitorMemberLeftOut
        expr: >-
          sum without (reason) (increase(glitch_monitor_member_junk_total[5m])) > 0
          or sum without (fate) (rate(glitch_monitor_member_rotations_total{fate=~"late|misdated"}[5m]))
          > 0.5 * sum without (fate) (rate(glitch_monitor_member_rotations_total{fate="received"}[5m]))
        for: 10m
        labels: {severity: ticket}
        annotations:
          summary: What {{ $labels.member }} sends is junk, late or misdated, and is not used.
          action: The network's page gives the cause. Check the member's release, pulsar and clock.
