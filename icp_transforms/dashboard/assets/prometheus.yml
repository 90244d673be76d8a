# Scrapes `icp serve` on this machine:
#   prometheus --config.file=prometheus.yml --web.listen-address=127.0.0.1:9090
global:
  scrape_interval: 15s
  evaluation_interval: 15s
rule_files:
  - prometheus_rules.yml
scrape_configs:
  - job_name: icp
    static_configs:
      - targets: ["127.0.0.1:8642"]
