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
  - How to:
      - docs/how-to/install.md
      - docs/how-to/tables.md
      - docs/how-to/traffic.md
      - docs/how-to/improve.md
      - docs/how-to/parts.md
      - docs/how-to/distribution.md
      - docs/how-to/show.md
      - docs/how-to/loads.md
      - docs/how-to/predict.md
      - docs/how-to/prepare.md
      - docs/how-to/evaluate.md
      - docs/how-to/python.md
      - docs/how-to/cluster.md
      - docs/how-to/schedule.md
      - docs/how-to/airflow.md
      - docs/how-to/databricks.md
      - docs/how-to/other-tools.md
      - docs/how-to/troubleshooting.md
  - Reference:
      - Commands and flags: docs/reference/flags.md
      - docs/reference/python.md
      - docs/reference/inputs.md
      - docs/reference/files.md
      - docs/reference/raw-formats.md
      - docs/reference/outputs.md
      - docs/reference/summary.md
      - docs/reference/storage.md
      - docs/reference/engines.md
      - docs/reference/platforms.md
      - docs/reference/accuracy.md
      - docs/reference/performance.md
      - docs/reference/glossary.md
  - Explanation:
      - docs/explanation/model.md
      - docs/explanation/solver.md
      - docs/explanation/traffic.md
      - docs/explanation/learning.md
      - docs/explanation/uncertainty.md
      - docs/explanation/parts.md
      - docs/explanation/architecture.md
  - Changelog: CHANGELOG.md
  - Contributing: CONTRIBUTING.md

not_in_nav: /choicerank_spark/**/README.md  # the credits that the README links to
