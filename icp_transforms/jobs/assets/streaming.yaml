# icp run streaming.yaml
# Each source and sink is a folder, kafka://HOST:PORT/TOPIC or pubsub://projects/...
# The manual's page "The streaming job" lists every key. `icp demo --stream` needs no broker.
version: 1

stream:
  calibrator: out/model.icp  # icp fit --input calibration.csv --center auto --output out/model.icp
  refresh: 30s

  input: kafka://localhost:9092/events
  output: kafka://localhost:9092/intervals
  reports: out/reports  # icp serve --input out/reports
  dead_letters: out/dead-letters

  window: 1h
  period: 15m
  max_delay: 10s  # how far an event may trail the newest one
  idle_timeout: 5m  # after this long without events, open windows are reported as they stand

  # Healthy events to judge the windows against. Real streams need it, or false alarms are common:
  # baseline: calibration.csv

  # For labels that come apart from their events:
  # labels: kafka://localhost:9092/labels
  # horizon: 6h

  kafka:
    group.id: icp  # A new job with this id goes on where the last one stopped.
    # security.protocol: SSL  # or SASL_SSL, if the broker expects TLS

  # For Avro and JSON Schema messages. A URL alone will do where there is no login:
  # schema_registry:
  #   url: https://localhost:8085
  #   basic.auth.user.info: ${REGISTRY_USER}:${REGISTRY_PASSWORD}

# Without a runner the job runs in this process. For the Flink that `icp job-server` starts:
# beam: [--runner=PortableRunner, --job_endpoint=localhost:8099, --flink_master=localhost:8081, --environment_type=LOOPBACK]
