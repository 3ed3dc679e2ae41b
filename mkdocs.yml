site_name: jaxshape
site_description: Exact, batched, tuning-free shape-restricted regression in JAX
# docs/make_site.py gathers the pages there, and has Zensical read this file.
docs_dir: build/manual

nav:
  - Start:
      - Getting started: index.md
      - The idea: idea.md
  - Guide:
      - guide/choosing.md
      - guide/curves.md
      - guide/constrained.md
      - guide/tables.md
      - guide/models.md
      - guide/surfaces.md
      - guide/losses.md
      - guide/intervals.md
      - guide/instruments.md
      - guide/densities.md
      - guide/jax.md
      - guide/simulation.md
      - guide/clusters.md
      - guide/python.md
      - guide/migrating.md
      - guide/faq.md
      - Notebooks:
          - notebooks/1-tour.md
          - notebooks/2-transformations.md
          - notebooks/3-heavy-tails.md
          - notebooks/4-multivariate.md
          - notebooks/5-densities-and-intervals.md
          - notebooks/6-dose-response.md
          - notebooks/7-a-whole-analysis.md
  - Reference:
      - reference/api.md
      - reference/inputs.md
      - reference/methods.md
      - reference/formats.md
      - reference/speed.md
      - reference/accuracy.md
      - reference/reproduction.md
  - Contributing:
      - contributing/architecture.md
      - contributing/extending.md
      - contributing/testing.md

theme:
  font: false # The site loads nothing from the network.
  features: [navigation.tabs, navigation.footer, content.code.copy, search.highlight]

extra_css: [site.css]

markdown_extensions:
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            docstring_options: { warn_missing_types: false }
            extensions: [docs/make_site.py:Docstrings]
            filters: ["!^_", "!^set_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_source: false
