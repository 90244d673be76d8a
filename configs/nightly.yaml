# icp run configs/nightly.yaml, every night. docs/nightly.md explains it.
version: 1

score:
  calibrator: nightly/model.icp
  input: tonight/forecasts.csv
  labels: tonight/actuals.csv
  id: [store]
  issued: issued
  adapt: 1d
  state: nightly/score.state
  output: tonight/scored.parquet

monitor:
  calibrator: nightly/model.icp
  input: tonight/scored.parquet
  labels: tonight/actuals.csv
  id: [store]
  issued: issued
  window: 1d
  state: nightly/monitor.state
  output: nightly/reports.jsonl

report:
  input: nightly/reports.jsonl
  output: nightly/report.html
  fail_on_incident: true
