global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files:
  - rules.yml
  # To be paged when the pulsar should be seen and is not, uncomment the one that fits your dish.
  # - optional/whenever-up.yml
  # - optional/once-a-day.yml

alerting:
  alertmanagers:
    - static_configs:
        - targets: ["127.0.0.1:9093"]

scrape_configs:
  # The rules know the monitor by this name. List a network among its targets too.
  - job_name: glitch-monitor
    static_configs:
      - targets: ["127.0.0.1:9464"]
