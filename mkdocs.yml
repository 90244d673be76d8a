site_name: icp-transforms
site_description: Calibrated predictions, conformal intervals and coverage monitoring for Apache Beam
use_directory_urls: false  # so that the site opens from the disk

theme:
  font: false  # Web fonts would be fetched from outside.
  features: [navigation.sections, navigation.footer, content.code.copy]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
            separate_signature: true
            members_order: source
            filters: ["!^_", "!^expand$"]
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}

nav:
  - Start: index.md
  - Learn:
      - Tutorial: tutorial.md
      - Concepts: concepts.md
  - Do a job:
      - A batch of predictions: batch.md
      - Nightly forecasts: nightly.md
      - A classifier: classifier.md
      - A stream: streaming.md
      - A notebook: notebook.md
  - Go further:
      - Choose a fit: fitting.md
      - Wrap your model: ecosystem.md
      - Monitor coverage: monitoring.md
      - Read the report page: report-page.md
      - Alert with Prometheus: prometheus.md
      - Adapt to drift: adaptive.md
      - Join late labels: late-labels.md
      - Operate a stream: operations.md
      - Cloud storage: cloud-storage.md
  - Look up:
      - Guarantees: guarantees.md
      - Methods: methods.md
      - Command line: command-line.md
      - Python: api.md
      - Beam transforms: transforms.md
      - The streaming job: streaming-job.md
      - Runners: runners.md
      - Input and output files: files.md
      - Reports: reports.md
      - Calibrators and states: stored-files.md
      - Architecture: architecture.md
  - Evidence:
      - The calibrator: benchmarks.md
      - The paper: paper.md
      - The monitor: monitor-evidence.md
      - Adaptation: adaptive-evidence.md
      - Speed and memory: speed.md
