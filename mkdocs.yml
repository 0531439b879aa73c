site_name: jaxsim
site_description: Exact, fast, reproducible random variates for JAX
use_directory_urls: false # So that the pages also work from the disk.
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
hooks: [tools/site_pages.py]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [tools/site_examples.py]
            heading_level: 2
            separate_signature: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_labels: false
            show_attribute_values: false
            members_order: source
            filters: ["!^_"]
            docstring_section_style: list
            # A line of Args may name several parameters.
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }
markdown_extensions: [tables, md_in_html, pymdownx.highlight, pymdownx.superfences, toc: { permalink: true }]
validation: { anchors: warn, omitted_files: warn, unrecognized_links: warn }
nav:
  - Home: index.md
  - getting-started.md
  - Guides:
      - speed.md
      - distributions.md
      - models.md
      - methods.md
      - tokens.md
      - processes.md
      - estimates.md
      - gradients.md
      - fewer-runs.md
      - reproducibility.md
      - gpu.md
      - switching.md
      - gallery.md
  - Evidence: [exact.md, benchmarks.md]
  - Fine print: [random.md, stats.md, algorithms.md, bibliography.md]
  - Reference:
      - reference/random.md
      - reference/methods.md
      - reference/stats.md
      - reference/qmc.md
      - reference/compose.md
      - reference/markov.md
      - reference/walks.md
      - reference/montecarlo.md
      - reference/diagnostics.md
      - reference/plot.md
      - reference/numpyro.md
      - reference/jaxsim.md
  - Project: [architecture.md, derivations.md, CONTRIBUTING.md, CHANGELOG.md]
