site_name: kvprune
site_description: A small, bounded key-value cache for Hugging Face decoders
site_dir: build/site
theme:
  name: readthedocs
  highlightjs: false

nav:
  - Home: index.md
  - Guides:
      - Tutorial: tutorial.md
      - Choosing a budget: budget.md
  - Reference:
      - Usage: usage.md
      - Re-reading and pinning: rereading.md
      - Models: models.md
      - GPU: gpu.md
      - Serving: serving.md
      - Inside vLLM: vllm.md
      - Thoughts, tools and JSON: replies.md
      - Evaluation: evaluation.md
      - API reference: api.md
      - Changelog: changelog.md
  - Methods and measurements:
      - Auto: auto.md
      - Calibration: calibration.md
      - Learned: learned.md
      - Performance: performance.md
      - Results: results.md
      - Public data: data.md
  - Internals: internals.md

validation:
  omitted_files: warn
  anchors: warn

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            members_order: source
            merge_init_into_class: true
            filters: ["!^_"]
