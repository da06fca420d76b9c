site_name: decbench
site_description: Solve and benchmark decentralised POMDPs
# The built site opens from the file system, without a server.
use_directory_urls: false
strict: true

nav:
  - Overview: index.md
  - Guide:
      - Tutorial: tutorial.md
      - Your own problem: own-problem.md
      - From three agents to a thousand: factored.md
      - Running an algorithm: commands.md
      - Policies: policies.md
      - Comparisons: configs.md
      - Your own algorithm: own-algorithm.md
      - The paper's experiment: paper.md
  - "Reference: problems":
      - Built-in problems: problems.md
      - Rules and arrays: rules.md
      - Model files: format.md
      - Simulators and environments: simulators.md
      - OpenSpiel and Gymnasium: other-libraries.md
  - "Reference: running and results":
      - Commands in detail: running.md
      - Configs in detail: config-keys.md
      - Parallel runs and resuming: workers.md
      - The solver interface: solvers.md
      - Policies in detail: policy-files.md
      - Result folders: results.md
      - Tables and figures: reports.md
  - "Reference: interface":
      - Python interface: python.md
      - Commands: reference/commands.md
      - Functions: reference/functions.md
      - Classes: reference/classes.md
  - "Reference: methods":
      - solve: solve.md
      - Local search: local-search.md
      - Bounds and proofs: proofs.md
      - Point-based search: point-based.md
      - Methods for many agents: many-agents.md
      - The EM algorithms: algorithms.md
      - The baselines: baselines.md
      - Exact values: evaluation.md
  - Measurements and development:
      - Values on record: records.md
      - Performance: performance.md
      - Layout of the code: layout.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

hooks: [docs/site/hooks.py]
exclude_docs: |
  site/*
  !site/style.css
not_in_nav: repository/

theme:
  name: readthedocs
  highlightjs: false  # it would be fetched from another site
  collapse_navigation: true
  navigation_depth: 2
extra_css: [site/style.css]

markdown_extensions:
  - pymdownx.highlight: {noclasses: true, pygments_style: friendly}
  - pymdownx.superfences
  - toc:
      # The same anchors as in the repository's own view of these pages.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            # The parameters of a pydantic model are in no signature.
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            line_length: 100
            show_bases: false
            show_root_heading: true
            show_source: false
