- type: python
  config: {}
  transforms:
    FitCalibrator: icp_transforms.transforms.yaml_providers.Fit
    PredictIntervals: icp_transforms.transforms.yaml_providers.Predict
    AdaptIntervals: icp_transforms.transforms.yaml_providers.Adapt
    MonitorCoverage: icp_transforms.transforms.yaml_providers.Monitor
