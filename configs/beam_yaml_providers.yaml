- type: python
  config: {}
  transforms:
    FitCalibrator: icp_transforms.transforms.yaml_providers.Fit
    PredictIntervals: icp_transforms.transforms.yaml_providers.Predict
    MonitorCoverage: icp_transforms.transforms.yaml_providers.Monitor
