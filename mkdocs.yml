site_name: jaxcal
site_description: Bayesian calibration of numerical codes, in JAX
use_directory_urls: false
theme: {name: readthedocs, highlightjs: false}
validation: {anchors: warn, omitted_files: warn, unrecognized_links: warn}
nav:
  - Overview: index.md
  - Tutorial: tutorial.md
  - From a program to a decision: decision.md
  - Choosing a model and a noise: choosing.md
  - Guides:
      - PV plants: pv.md
      - Your own code: your-own-code.md
      - Existing models: existing-models.md
      - Costly codes: costly-codes.md
      - Expensive programs: whole-runs.md
      - Outputs, noise and groups: outputs-noise-groups.md
      - Questions to a result: questions.md
      - Library: library.md
      - Troubleshooting: troubleshooting.md
  - Reference:
      - Config and commands: config.md
      - Functions and classes: reference.md
      - Method: method.md
      - Accuracy: results.md
      - Performance: performance.md
      - Contributing: contributing.md
markdown_extensions: [pymdownx.superfences]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options: {show_root_heading: true, show_root_full_path: false, show_source: false, show_bases: false, members_order: source}
