site_name: Kalmanac
site_dir: build/manual

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

markdown_extensions:
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 2

validation:
  anchors: warn
  omitted_files: warn

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [python]
          options:
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            docstring_section_style: list
            filters: ["!^_"]
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            line_length: 88
            show_bases: false
            show_root_heading: true
            show_source: false

nav:
  - Start:
      - index.md
      - moving.md
  - Filtering:
      - linear-models.md
      - starts.md
      - filtering.md
      - tables.md
      - nonlinear-models.md
      - nonlinear-filters.md
      - polynomial-filters.md
      - continuous-signals.md
      - monte-carlo.md
  - Learning from data:
      - fitting.md
      - adaptive-filters.md
      - mixtures.md
      - long-memory.md
      - networks.md
  - Deciding:
      - control.md
      - optimisation.md
      - finite-differences.md
  - Deploying:
      - storage.md
      - embedded.md
      - limits.md
  - Reference:
      - reference/models.md
      - reference/filters.md
      - reference/results.md
      - reference/learning.md
      - reference/long-memory.md
      - reference/control.md
      - reference/utilities.md
  - Background:
      - methods.md
      - performance.md
      - architecture.md
