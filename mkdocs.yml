site_name: distroute
site_description: Route incentives that travellers, OD groups and roadside units negotiate

theme:
  name: material
  font: false  # the reader's own fonts: the site loads nothing from outside
  palette: { primary: blue grey, accent: deep orange }
  features: [navigation.sections, navigation.footer, content.code.copy]
extra_css: [style.css]
extra:
  generator: false
  polyfills: [iframe-worker.js]  # from manual/offline.py; without this name the theme would fetch one

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

hooks: [manual/reference.py, manual/offline.py]

plugins:
  - search
  - offline  # so that site/index.html opens from the disk
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: true
            separate_signature: true
            show_signature_annotations: true
            merge_init_into_class: true
            members_order: source
            docstring_section_style: list
            docstring_options: { warn_missing_types: false, returns_named_value: false, returns_multiple_items: false }
            preload_modules: [actors, coordinator]

markdown_extensions:
  - attr_list
  - tables
  - toc: { permalink: true, toc_depth: 3 }
  - pymdownx.highlight: { pygments_lang_class: true }
  - pymdownx.superfences

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - How to:
      - Use your own spreadsheets: how-to/own-network.md
      - Read the headline: how-to/headline.md
      - From counts to a vendor's file: how-to/counts-to-offers.md
      - Make access fairer: how-to/equity.md
      - Work from Python: how-to/python.md
      - Use a public network: how-to/public-network.md
      - Run on a cluster: how-to/cluster.md
  - Route incentives:
      - The negotiation: negotiation.md
      - The baseline's travellers: baseline.md
      - Counts and calibration: counts.md
      - Planning a programme: programme.md
      - Departure times: peak.md
      - Offers that can be handed over: offers.md
      - Comparing with tolls: compare.md
      - Testing in SUMO: simulation.md
      - The radio: radio.md
      - Vehicles that move: mobility.md
      - Slow and lying parties: faults.md
      - What the asking is worth: asking.md
      - What users reveal: privacy.md
      - Personal offers: consensus.md
      - The paper's experiments: experiments.md
      - Write your own protocol: protocols.md
      - A protocol study: study.md
  - Centralised models:
      - Static assignment: assignment.md
      - Day-to-day pricing: pricing.md
      - Route choice: route-choice.md
      - Flow-dependent capacities: capacity.md
      - Multimodal operations: multimodal.md
  - Files and runs:
      - Tables and spreadsheets: files.md
      - Other tools' formats: formats.md
      - SUMO scenarios: sumo-input.md
      - Settings and results: commands.md
      - Sweeps: sweeps.md
      - Ray and clusters: clusters.md
      - Sizing: sizing.md
  - Reference:
      - Glossary: glossary.md
      - Command line: reference/command-line.md
      - Python: reference/python.md
      - Benchmarks: benchmarks.md
  - Development:
      - Architecture: architecture.md
      - Writing the manual: writing.md
