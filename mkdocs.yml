# Zensical's settings. `make docs` builds the site.
site_name: jaxwf
docs_dir: build/docs # written by docs/site/pages.py
extra_css: [site/style.css]
extra:
  homepage: index.html # the default is the folder, which opens from the disk as a list of files
  polyfills: [site/iframe-worker.js]

theme:
  font: false
  features: [navigation.sections, toc.follow, content.code.copy]

markdown_extensions:
  - tables
  - toc: { permalink: true }
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: { generic: true }
  - mathml:MathML # in docs/site

plugins:
  - search
  - offline # so that the site opens from the disk
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/site/doctests.py]
            docstring_section_style: list
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            filters: ["!^_", "!^tree_"]
            docstring_options:
              warnings: false
              returns_multiple_items: false # "Returns:" is prose, not one value per line

nav:
  - Start:
      - index.md
      - tutorial.md
      - conventions.md
      - glossary.md
  - Guides:
      - methods.md
      - optimality.md
      - modulation.md
      - real-radios.md
      - sizing.md
      - online.md
      - estimated-channels.md
      - statistical-channels.md
      - building-blocks.md
      - input-files.md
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
      - changelog.md
  - Background:
      - theory.md
      - results.md
      - performance.md
      - architecture.md
      - development.md
