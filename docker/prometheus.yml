# For a Prometheus on the daemons' machine. Keep the job of the end that runs there.
# alerts.yml picks the daemons by these job names.
global:
  scrape_interval: 1m
  evaluation_interval: 1m

rule_files: [alerts.yml]

scrape_configs:
  - job_name: todpack-uplink
    static_configs: [{targets: ["127.0.0.1:9101"]}]
  - job_name: todpack-ground
    static_configs: [{targets: ["127.0.0.1:9102"]}]
