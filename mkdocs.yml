site_name: fairocp
site_dir: build/site
use_directory_urls: false
strict: true

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]

hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/

validation:
  omitted_files: warn
  anchors: warn

plugins:
  - search
  - mkdocs-jupyter:
      include: ["*.ipynb"]
      include_source: true
      cache: false
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
            filters: ["!^_"]

markdown_extensions:
  - pymdownx.superfences
  - pymdownx.arithmatex: { generic: true }
  - toc: { permalink: true }

nav:
  - index.md
  - tutorial.ipynb
  - How to:
      - how-to/constants.md
      - how-to/fairness.md
      - how-to/wrong-model.md
      - how-to/gap.md
      - how-to/global.md
      - how-to/add-to-the-model.md
      - how-to/own-loop.md
      - how-to/learn.md
      - how-to/cluster.md
      - models/README.md
  - Reference:
      - scenario.md
      - fit.md
      - data.md
      - results.md
      - controllers.md
      - tariffs.md
      - extend.md
      - window.md
      - sweeps.md
      - solvers.md
      - solvers/README.md
      - api.md
  - Background:
      - model.md
      - guarantee.md
      - lookahead.md
      - whole-users.md
      - offline.md
      - bound.md
  - Findings:
      - figures.md
      - studies.md
  - The project:
      - CHANGELOG.md
      - architecture.md
