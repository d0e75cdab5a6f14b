site_name: xpanel
strict: true
theme:
  name: readthedocs
  highlightjs: false
hooks:
  - .ci/mkdocs_hooks.py
markdown_extensions:
  - pymdownx.superfences
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_options: {warnings: false}
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
nav:
  - index.md
  - tutorial.md
  - migration.md
  - Data:
      - panels.md
      - files.md
      - large-data.md
  - Models:
      - formulas.md
      - choosing.md
      - estimators/sdols.md
      - estimators/fmols.md
      - estimators/dols.md
      - estimators/dgls.md
      - estimators/spatial.md
      - estimators/cce.md
      - estimators/factors.md
      - estimators/ardl.md
      - estimators/quantiles.md
      - breaks.md
      - diagnostics.md
  - Output:
      - results.md
      - tables.md
      - plots.md
      - command-line.md
  - Evidence:
      - replications.md
      - performance.md
  - api.md
  - architecture.md
