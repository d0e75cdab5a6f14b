site_name: xpanel
strict: true
theme:
  name: material
  font: false
  icon:
    logo: material/chart-timeline-variant
  palette:
    primary: blue grey
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - search.highlight
    - toc.follow
extra:
  generator: false
  polyfills:
    - assets/iframe-worker.js
extra_css:
  - assets/manual.css
hooks:
  - .ci/mkdocs_examples.py
  - .ci/mkdocs_hooks.py
markdown_extensions:
  - toc: {permalink: true}
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight: {pygments_lang_class: true}
  - pymdownx.superfences
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
plugins:
  - search
  - offline  # links and search work from a folder, without a server
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_options: {warnings: false}
            docstring_section_style: list
            extensions: [.ci/mkdocs_api.py]
            heading_level: 3
            line_length: 88
            separate_signature: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false
nav:
  - Overview: index.md
  - Tutorial: tutorial.md
  - migration.md
  - Data:
      - panels.md
      - files.md
      - large-data.md
  - Models:
      - formulas.md
      - Which estimator?: choosing.md
      - estimators/notation.md
      - estimators/sdols.md
      - FM-OLS: estimators/fmols.md
      - DOLS and within: estimators/dols.md
      - estimators/instruments.md
      - estimators/differences.md
      - estimators/dgls.md
      - estimators/spatial.md
      - estimators/cce.md
      - estimators/factors.md
      - Error correction: estimators/ardl.md
      - estimators/quantiles.md
      - breaks.md
      - diagnostics.md
  - Output:
      - Results: results.md
      - Notes and warnings: notes.md
      - tables.md
      - plots.md
      - command-line.md
  - Evidence:
      - Size of the estimators: evidence/estimators.md
      - Size of the tests: evidence/tests.md
      - replications.md
      - performance.md
  - Reference:
      - api.md
      - references.md
      - architecture.md
