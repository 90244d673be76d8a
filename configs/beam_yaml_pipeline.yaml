# python -m apache_beam.yaml.main --yaml_pipeline_file configs/beam_yaml_pipeline.yaml --runner FnApiRunner
providers:
  - include: beam_yaml_providers.yaml

pipeline:
  transforms:
    - type: ReadFromParquet
      name: Labelled
      config: {path: calibration.parquet}
    - type: ReadFromParquet
      name: Events
      config: {path: events.parquet}

    - type: FitCalibrator
      input: Labelled
      config: {alpha: 0.1, center: auto, path: out/model.icp}
    - type: PredictIntervals
      input: {input: Events, calibrator: FitCalibrator}
      config:
        method: ticp
        error_handling: {output: rejected}
    - type: MonitorCoverage
      input: {input: PredictIntervals, calibrator: FitCalibrator}
      config: {window: 1d}

    - type: WriteToParquet
      name: WriteScored
      input: PredictIntervals
      config: {path: out/scored}
    - type: WriteToParquet
      name: WriteRejected
      input: PredictIntervals.rejected
      config: {path: out/rejected}
    - type: WriteToParquet
      name: WriteReports
      input: MonitorCoverage
      config: {path: out/reports}
