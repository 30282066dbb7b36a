route:
  receiver: staff
  group_by: [alertname, instance]
  group_wait: 30s
  group_interval: 5m
  repeat_interval: 24h
  routes:
    - matchers: ['severity="page"']
      receiver: on-call
      group_wait: 0s
      group_interval: 1m
      repeat_interval: 4h

# Tell the cause, and not what follows from it.
inhibit_rules:
  - source_matchers: ['alertname="GlitchMonitorDown"']
    target_matchers: ['alertname=~"GlitchMonitor.+"', 'severity="ticket"']
    equal: [instance]
  - source_matchers: ['alertname="GlitchMonitorStreamSilent"']
    target_matchers: ['alertname=~"GlitchMonitor(Blind|Lagging)"']
    equal: [instance]
  - source_matchers: ['alertname="GlitchMonitorDeliveryFailing"']
    target_matchers: ['alertname=~"GlitchMonitor(OutboxStuck|NoSubscriber)"']
    equal: [instance, channel]

# Placeholders: put your own pager, mail or chat here.
receivers:
  - name: on-call
    webhook_configs:
      - url: http://127.0.0.1:5001/on-call
  - name: staff
    webhook_configs:
      - url: http://127.0.0.1:5001/staff
