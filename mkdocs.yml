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
  - How to:
      - Choosing a fit: evaluation.md
      - Narrower intervals: scale-and-band.md
      - More columns: more-columns.md
      - In memory: calibrator.md
      - With your model: ecosystem.md
      - Monitoring: monitoring.md
      - Dashboards: dashboards.md
      - Adaptive intervals: adaptive.md
      - Late labels: late-labels.md
      - Every night: nightly.md
      - Streaming: streaming.md
      - Operations: operations.md
      - Cloud storage: cloud-storage.md
  - Reference:
      - Guarantees: guarantees.md
      - Command line: command-line.md
      - Python: api.md
      - Beam transforms: transforms.md
      - Beam YAML: beam-yaml.md
      - Runners: runners.md
      - Input files: input-files.md
      - Output files: output-files.md
      - Reports: reports.md
      - The calibrator file: calibrator-file.md
      - Architecture: architecture.md
  - Evidence:
      - The calibrator: benchmarks.md
      - The paper: paper.md
      - The monitor: monitor-evidence.md
      - The page: dashboard-evidence.md
      - Adaptive intervals: adaptive-evidence.md
      - Batch jobs: batch-evidence.md
      - Streams: stream-evidence.md
