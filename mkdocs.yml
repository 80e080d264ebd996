site_name: reserve-opt
site_dir: build/site
use_directory_urls: false  # So that the site opens from the disk, without a server.
exclude_docs: /site/
hooks: [docs/site/reference.py]
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            # The fields of a model and the options of a study are arguments that no signature shows.
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
nav:
  - Home: index.md
  - Tutorials:
      - Where to release?: tutorial-reintroduction.md
      - How many of each sex?: tutorial-clusters.md
      - In what shape?: tutorial-shapes.md
      - Which land to protect?: tutorial-reserves.md
      - maps.md
      - tutorial-compare.md
      - own-question.md
  - Guides:
      - studies.md
      - reintroductions.md
      - map-files.md
      - large-maps.md
      - experiments.md
      - optimizers.md
      - long-studies.md
      - mlflow.md
      - pymoo.md
      - optuna.md
      - upgrading.md
  - Background:
      - models.md
      - molnar-2013.md
      - hu-2025.md
      - numerics.md
      - performance.md
      - cuda.md
      - architecture.md
