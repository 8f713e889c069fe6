# Prints what it receives. Put your own backend under `exporters`.
receivers:
  otlp:
    protocols:
      grpc:
        endpoint: 0.0.0.0:4317
  prometheus:
    config:
      scrape_configs:
        - job_name: pathwarden
          scrape_interval: 15s
          static_configs:
            - targets: ["pathwarden:8080"]

processors:
  batch: {}

exporters:
  debug: {}

service:
  pipelines:
    traces: {receivers: [otlp], processors: [batch], exporters: [debug]}
    metrics: {receivers: [prometheus], processors: [batch], exporters: [debug]}
