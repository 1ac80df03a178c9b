site_name: skrel
theme: readthedocs
nav:
  - index.md
  - data.md
  - files.md
  - charts.md
  - models.md
  - priors.md
  - forecasting.md
  - decisions.md
  - planning.md
  - warranty.md
  - accounting.md
  - reports.md
  - repairs.md
  - drift.md
  - signals.md
  - checking.md
  - pipelines.md
  - limits.md
  - mathematics.md
  - datasets.md
  - validation.md
  - performance.md
  - architecture.md
  - api.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: {warnings: false}
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            members_order: source
            filters: ["!^_"]
            heading_level: 3
