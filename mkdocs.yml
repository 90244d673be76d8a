site_name: icp-transforms
site_description: Calibrated predictions, conformal intervals and coverage monitoring for Apache Beam
use_directory_urls: false  # so that the site opens from the disk
strict: true
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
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
