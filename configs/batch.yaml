# icp run configs/batch.yaml
# Keys are the flags of each command. Leave out the jobs you do not need.
version: 1

fit:
  input: [calibration.csv]
  output: out/model.icp
  alpha: 0.1
  center: auto

score:
  calibrator: out/model.icp
  input: [events.csv]
  output: out/scored.parquet
  method: sicp

monitor:
  calibrator: out/model.icp
  input: [out/scored.parquet]
  baseline: [calibration.csv]
  output: out/reports.jsonl
  window: 1d
