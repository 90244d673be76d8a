# The streaming job on Dataflow. docs/runners.md says how to start it.
version: 1

stream:
  calibrator: gs://my-bucket/model.icp
  input: pubsub://projects/my-project/subscriptions/events
  timestamp_attribute: timestamp  # a copy of the event's time, which the watermark follows
  labels: pubsub://projects/my-project/subscriptions/labels
  horizon: 6h
  output: pubsub://projects/my-project/topics/intervals
  reports: gs://my-bucket/reports
  dead_letters: gs://my-bucket/dead-letters
  window: 1h
  period: 15m

beam: [--runner=DataflowRunner, --sdk_location=container]
