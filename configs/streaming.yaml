# icp run configs/streaming.yaml
# Each source and sink is a folder, kafka://HOST:PORT/TOPIC or pubsub://projects/...
# docs/streaming.md lists every key. `make trial` runs a job like this one with no broker.
version: 1

stream:
  calibrator: out/model.icp
  refresh: 30s

  input: kafka://localhost:9092/events
  output: kafka://localhost:9092/intervals
  reports: out/reports  # icp serve --input out/reports
  dead_letters: out/dead-letters

  window: 1h
  period: 15m
  max_delay: 10s  # how far an event may trail the newest one

  # For labels that come apart from their events:
  # labels: kafka://localhost:9092/labels
  # horizon: 6h

  kafka:
    group.id: icp  # offsets are committed here, and a new job starts from them

# Without a runner the job runs in this process. For Flink:
# beam: [--runner=PortableRunner, --job_endpoint=localhost:8099, --environment_type=LOOPBACK]
