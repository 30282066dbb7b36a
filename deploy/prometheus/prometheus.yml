global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files:
  - rules.yml

alerting:
  alertmanagers:
    - static_configs:
        - targets: ["127.0.0.1:9093"]

scrape_configs:
  # The rules know the monitor by this name.
  - job_name: glitch-monitor
    static_configs:
      - targets: ["127.0.0.1:9464"]
