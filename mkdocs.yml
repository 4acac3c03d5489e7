site_name: jaxpop
use_directory_urls: false  # so that the built pages open as files
site_dir: build/site
theme:
  name: material
  font: false  # or the pages would fetch one
  features: [navigation.sections, content.code.copy]
markdown_extensions:
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}
validation: {omitted_files: warn, anchors: warn, unrecognized_links: warn}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
            docstring_section_style: list
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              warn_unknown_params: false
              warn_missing_types: false
nav:
  - index.md
  - tutorial.md
  - How to:
      - models.md
      - atlas.md
      - figures.md
      - bifurcations.md
      - attractors.md
      - geometry.md
      - invasion.md
      - data.md
      - demography.md
      - fitting.md
      - explorer.md
      - store.md
      - scaling.md
  - Worked examples:
      - notebooks/from_data.md
      - notebooks/multistability.md
      - notebooks/crisis.md
      - notebooks/neverova.md
      - notebooks/blows_luedeker.md
      - notebooks/jager_blows.md
      - notebooks/eager.md
      - notebooks/allen.md
  - Reference:
      - catalogue.md
      - errata.md
      - cli.md
      - api.md
      - reference.md
      - glossary.md
      - bibliography.md
      - benchmarks.md
  - Working on jaxpop:
      - contributing.md
      - architecture.md
      - store-format.md
