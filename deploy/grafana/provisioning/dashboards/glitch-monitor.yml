apiVersion: 1
providers:
  - name: glitch-monitor
    type: file
    options:
      path: /etc/grafana/dashboards
