site_name: neuralpolar
site_description: Polar codes for channels that nobody has a model of
use_directory_urls: false # the built manual also opens from a folder
exclude_docs: tools/
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
hooks: [docs/tools/hooks.py]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}
plugins:
  - search
  - mkdocs-jupyter:
      include: ["*.ipynb"]
      include_source: true
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            filters:
              - "!^_"
              - "!^(provenance|adopt_layout|symbols_for|cluster_edges|log_posteriors|fitted_receiver|parse_outputs)$"
              - "!^(decoding_stage|receiver_corrections|correcting_networks|bit_logits|limited|discrete_law)$"
              - "!^(log_bhattacharyya|requirement|shortcuts|splits_columns)$"
nav:
  - index.md
  - Start:
      - idea.md
      - library.md
      - walkthrough.md
  - Notebooks:
      - notebooks/first_decoder.ipynb
      - notebooks/recording_to_file.ipynb
      - notebooks/own_training_loop.ipynb
  - How to:
      - commands.md
      - codes.md
      - channels.md
      - recordings.md
      - receivers.md
      - data.md
      - models.md
      - extending.md
      - clusters.md
      - gpus.md
      - shaping.md
      - deletion.md
      - compression.md
      - deploying.md
  - results.md
  - speed.md
  - Reference:
      - reference.md
      - files.md
      - papers.md
      - architecture.md
      - CHANGELOG.md
