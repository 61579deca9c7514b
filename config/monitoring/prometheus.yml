# prometheus --config.file=prometheus.yml --web.listen-address=127.0.0.1:9091
# Both programs take port 9090 by default, so on one host one of them must move.

global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files:
  - alerts.yml

scrape_configs:
  # The rules and the dashboard know the job by this name.
  - job_name: mcpttd
    static_configs:
      - targets: ["127.0.0.1:9090"] # http.listen
