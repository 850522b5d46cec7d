site_name: regimejax
# Pages link to files, and load nothing from elsewhere, so the site can be read from a disk without a network.
use_directory_urls: false
strict: true
hooks: [docs/hooks.py]
exclude_docs: |
  /hooks.py
  __pycache__/
watch: [README.md, notebooks]

theme:
  name: material
  font: false
  features: [navigation.tabs, navigation.footer, content.code.copy, search.highlight]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - tables
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            force_inspection: true
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            show_labels: false
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            filters: ["!^_"]
            docstring_section_style: list
            # One entry may describe several arguments.
            docstring_options: {warnings: false}

nav:
  - Start:
      - index.md
      - choosing-a-model.md
      - from-statsmodels.md
      - from-r.md
      - questions.md
  - Jobs:
      - reading-files.md
      - estimation.md
      - recessions.md
      - forecasting.md
      - testing.md
      - studies.md
      - many-series.md
      - sequences.md
      - bayes.md
      - publishing.md
      - command-line.md
      - jax.md
      - writing-a-model.md
  - Models:
      - markov.md
      - volatility.md
      - portfolios.md
      - var.md
      - state-space.md
      - counts.md
      - structured-chains.md
      - latent-factor.md
      - shock-driven.md
      - markov-breaks.md
  - Notebooks:
      - notebooks/01-tour.md
      - notebooks/02-hamilton.md
      - notebooks/03-latent-factor.md
      - notebooks/04-panel-capm.md
      - notebooks/05-nonlinear-endogeneity.md
      - notebooks/06-markov-breaks.md
      - notebooks/07-simulation-study.md
      - notebooks/08-bayesian.md
      - notebooks/09-own-model.md
      - notebooks/10-value-at-risk.md
      - notebooks/11-recession-probability.md
      - notebooks/12-var-responses.md
      - notebooks/13-network-transitions.md
      - notebooks/14-portfolio.md
      - notebooks/15-great-moderation.md
  - Look up:
      - warnings.md
      - conventions.md
      - dates.md
      - saved-files.md
      - calibration.md
      - performance.md
      - replications.md
      - architecture.md
  - Reference:
      - reference/index.md
      - reference/models.md
      - reference/fitting.md
      - reference/results.md
      - reference/testing.md
      - reference/tables.md
      - reference/filters.md
      - reference/parts.md
