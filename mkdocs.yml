site_name: hawkes_jax
strict: true
validation: {omitted_files: warn, unrecognized_links: warn, anchors: warn}
theme:
  name: readthedocs
  highlightjs: false
hooks: [docs/site.py]
exclude_docs: |
  *.py
  *.toml
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
            heading_level: 2
            extensions: [docs/docstrings.py]
            docstring_options: {warnings: false, warn_unknown_params: false}
nav:
  - index.md
  - Tutorials: [tutorial-likelihood.md, tutorial-posteriors.md, tutorial-studies.md]
  - How-to guides: [trades.md, earthquakes.md, networks.md, extending.md]
  - Reference:
      - data.md
      - models.md
      - acd.md
      - verbs.md
      - diagnostics.md
      - cli.md
      - conventions.md
      - limits.md
      - warnings.md
      - benchmarks.md
      - reference.md
  - Background: [how-it-works.md, developing.md]
  - Notebooks:
      - notebooks/trades.md
      - notebooks/aftershocks.md
      - notebooks/own_models.md
      - notebooks/simulation.md
      - notebooks/filimonov_sornette.md
