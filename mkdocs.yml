site_name: kssreg
site_description: Leave-out variance components, standard errors and tests
use_directory_urls: false  # so that the site opens from a folder, with no server
strict: true
theme:
  name: material
  font: false  # nothing is loaded from the network
  features: [content.code.copy, navigation.sections, navigation.footer]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            show_root_heading: true
            show_source: false
            show_bases: false
            members_order: source
            separate_signature: true
            filters: ["!^_"]
            heading_level: 2
hooks: [docs/mathml.py]
extra_css: [math.css]
exclude_docs: |
  *.py
  __pycache__/
markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}
validation:
  anchors: warn
  omitted_files: warn
nav:
  - Start:
      - index.md
      - getting-started.md
      - choosing.md
      - guide.md
      - stata-and-r.md
  - Models and tables:
      - formulas.md
      - components.md
      - tables.md
      - intervals.md
      - tests.md
      - single-effects.md
      - instruments.md
      - output.md
      - files.md
      - large-data.md
  - Background:
      - methods.md
      - validation.md
      - performance.md
      - migrating.md
      - upgrading.md
  - Reference:
      - command.md
      - api.md
      - reference.md
      - architecture.md
