site_name: Roadfield
theme: { name: readthedocs, highlightjs: false }
strict: true
nav:
  - index.md
  - tutorial.md
  - inputs.md
  - outputs.md
  - methods.md
  - Other methods: [methods/choosing.md, methods/multiscale.md, methods/directed.md, methods/crf.md, methods/snakes.md]
  - evaluation.md
  - quality.md
  - clusters.md
  - Deployments: [deployments/hosts.md, deployments/docker.md, deployments/kubernetes.md, deployments/slurm.md]
  - scaling.md
  - configuration.md
  - api.md
  - limits.md
  - architecture.md
markdown_extensions: [tables, fenced_code]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: google
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            separate_signature: true
            show_signature_annotations: true
            members_order: source
