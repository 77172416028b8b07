site_name: afgpu
site_description: Finds atrial fibrillation in ECG recordings, and shows why
strict: true
theme:
  name: readthedocs
  highlightjs: false  # it would be fetched from another site
validation:
  anchors: warn
  omitted_files: warn
markdown_extensions:
  - pymdownx.superfences
  - toc:
      permalink: true
extra_css: [tables.css]
nav:
  - index.md
  - Tutorials:
      - A cohort study: tutorial-archive.md
      - Train: tutorial-training.md
      - Research: tutorial-research.md
      - Your own model: tutorial-tensors.md
      - Deploy: tutorial-deploy.md
  - Manual:
      - scoring.md
      - formats.md
      - review.md
      - explanations.md
      - training.md
      - findings.md
      - pipelines.md
      - export.md
      - python.md
      - reference.md
      - upgrading.md
  - Evidence:
      - accuracy.md
      - benchmarks.md
      - methods.md
      - model-card.md
  - Developing:
      - architecture.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options:
              warn_unknown_params: false
              returns_multiple_items: false
            extensions: [scripts/fenced_examples.py]
            show_if_no_docstring: true
            show_root_heading: true
            show_source: false
            separate_signature: true
            filters: ["!^_"]
