global:
  scrape_interval: 5s
rule_files: [rules.yaml]
scrape_configs:
  - job_name: freshet
    static_configs:
      - targets: ["edge-1:8081", "edge-2:8081", "edge-3:8081"]
