site_name: jaxwf
use_directory_urls: false # so that the site opens from the disk
hooks: [docs/site/hooks.py]
exclude_docs: |
  *.py
  __pycache__
extra_css: [site/style.css]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]

markdown_extensions:
  - toc: { permalink: true }
  - pymdownx.superfences
  - pymdownx.arithmatex: { generic: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/site/doctests.py]
            docstring_section_style: list
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            filters: ["!^_", "!^tree_"]
            docstring_options: { warnings: false }

nav:
  - Start:
      - index.md
      - conventions.md
  - Guides:
      - methods.md
      - real-radios.md
      - modulation.md
      - input-files.md
      - online.md
      - building-blocks.md
      - batches.md
      - output.md
      - Notebooks:
          - notebooks/1_closed_form.md
          - notebooks/2_rotations.md
          - notebooks/3_batches.md
          - notebooks/4_harvest_trace.md
          - notebooks/5_design.md
          - notebooks/6_your_own_experiment.md
          - notebooks/7_check_a_gpu.md
  - Reference:
      - command-line.md
      - api.md
      - reference.md
      - limits.md
  - Background:
      - theory.md
      - results.md
      - performance.md
      - architecture.md
      - development.md
