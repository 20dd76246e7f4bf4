site_name: torch_rs
theme: readthedocs
nav:
  - index.md
  - products.md
  - posteriors.md
  - foreign.md
  - fill.md
  - gradients.md
  - pyro.md
  - devices.md
  - exactness.md
  - errors.md
  - performance.md
  - examples.md
  - architecture.md
  - reference.md
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            members_order: source
            merge_init_into_class: true
            filters: ["!^_"]
            docstring_options:
              warn_unknown_params: false
              warn_missing_types: false
