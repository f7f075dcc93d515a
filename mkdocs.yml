# `make docs` builds the site into build/site, and `.venv/bin/mkdocs serve` shows it while you write.
site_name: choicerank-spark
site_dir: build/site
strict: true
use_directory_urls: false  # so that the pages also open as files
hooks: [scripts/site_hooks.py]
watch: [README.md, CHANGELOG.md, CONTRIBUTING.md, choicerank_spark]

theme:
  name: mkdocs
  highlightjs: false  # which would be loaded from another host
  navigation_depth: 3

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight:
      noclasses: true  # the theme has no colours for Pygments
  - pymdownx.superfences
  - toc:
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            extensions: [scripts/call_signatures.py]
            filters: ["!^_"]
            heading_level: 3
            inherited_members: [look_up, to_csv, to_report, predict]
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

nav:
  - Home: README.md
  - Walk-throughs:
      - docs/walkthroughs/website.md
      - docs/walkthroughs/transit.md
      - docs/walkthroughs/routes.md
      - examples/README.md
  - Input:
      - docs/install.md
      - docs/tables.md
      - docs/files.md
      - docs/traffic.md
  - Fitting:
      - docs/improve.md
      - docs/parts.md
      - docs/distribution.md
      - docs/loads.md
  - Results:
      - docs/show.md
      - docs/predict.md
      - docs/evaluate.md
      - docs/outputs.md
  - Running:
      - docs/python.md
      - docs/schedule.md
      - docs/engines.md
      - docs/cluster.md
      - docs/airflow.md
      - docs/troubleshooting.md
  - Reference:
      - docs/model.md
      - docs/accuracy.md
      - docs/performance.md
      - docs/architecture.md
      - Commands and flags: docs/flags.md
  - Changelog: CHANGELOG.md
  - Contributing: CONTRIBUTING.md

not_in_nav: /choicerank_spark/**/README.md  # the credits that the README links to
