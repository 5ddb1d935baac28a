site_name: hawkes_jax
strict: true
validation: {omitted_files: warn, unrecognized_links: warn, anchors: warn}
theme:
  name: readthedocs
  highlightjs: false
hooks: [docs/site.py]
exclude_docs: "*.py"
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
  - Notebooks:
      - notebooks/first_fit.md
      - notebooks/gradients.md
      - notebooks/own_models.md
      - notebooks/simulation.md
      - notebooks/bias_study.md
      - notebooks/posteriors.md
      - notebooks/goodness_of_fit.md
      - notebooks/trades.md
      - notebooks/aftershocks.md
  - Data: [events.md, reading.md, trades.md, saving.md]
  - Models: [models.md, kernels.md, baselines.md, marks.md, nonlinear.md, acd.md, acd-forms.md, theory.md]
  - Building on it: [extending.md, training.md, expectation.md]
  - Estimating: [fitting.md, edges.md, selecting.md, estimators.md, sparse.md, posteriors.md, branching.md]
  - Monte Carlo: [simulation.md, studies.md]
  - Using a fit: [diagnostics.md, forecasting.md]
  - Earthquakes: [earthquakes.md, magnitudes.md]
  - Finance: [reflexivity.md, jump-diffusion.md, crowley.md]
  - Reference:
      [reference.md, cli.md, verbs.md, conventions.md, warnings.md, limits.md, benchmarks.md]
  - Contributing: [developing.md]
