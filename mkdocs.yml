site_name: torch_rs
theme: readthedocs
extra_css: [tables.css]
exclude_docs: |
  *.py
  __pycache__/
nav:
  - Start:
      - index.md
      - concepts.md
      - shapes.md
  - Tutorials:
      - tutorials/posterior.md
      - tutorials/pooling.md
      - tutorials/gibbs.md
      - tutorials/training.md
      - tutorials/multivariate.md
      - tutorials/perfect.md
  - Samplers:
      - truncation.md
      - products.md
      - posteriors.md
      - fill.md
  - In use:
      - workflow.md
      - foreign.md
      - gradients.md
      - pyro.md
      - devices.md
      - exactness.md
      - errors.md
  - Look up:
      - performance.md
      - examples.md
      - reference.md
      - architecture.md
validation:
  anchors: warn
  omitted_files: warn
