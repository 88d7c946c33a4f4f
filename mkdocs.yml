site_name: hybridjax
site_description: Differentiable hybrid epidemic models in JAX
use_directory_urls: false  # so that the built pages open from a folder

theme:
  name: material
  font: false  # the manual needs no network
  features: [content.code.copy, navigation.sections, navigation.footer]

nav:
  - Getting started: index.md
  - The equations: equations.md
  - Tasks:
      - Models and runs: models.md
      - Values by region and stratum: values.md
      - Ages, vaccination and contacts: strata.md
      - Inputs from data: inputs.md
      - Outcomes and incidence: outcomes.md
      - Decisions: decisions.md
      - Sweeps: sweeps.md
      - Large sweeps and clusters: scaling.md
      - Scenarios under uncertainty: compare.md
      - The best policy: thresholds.md
      - Fitting: calibration.md
      - Cases, deaths and hospital counts: surveillance.md
      - Forecasting: forecasting.md
      - Data files: data.md
      - Analysis: analysis.md
      - Networks: networks.md
      - Individuals: individuals.md
      - Extending: extending.md
  - Reference:
      - Study files and commands: studies.md
      - Python API: api.md
      - The papers: papers.md
      - Performance: performance.md
      - Accuracy: accuracy.md
      - Warnings: warnings.md
      - Limits: limits.md
      - FAQ: faq.md
      - Architecture: architecture.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_labels: false
            merge_init_into_class: true
            separate_signature: true
            members_order: source
            docstring_section_style: list
            filters: ["!^_"]
