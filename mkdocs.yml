site_name: Roadfield
theme: { name: readthedocs, highlightjs: false }
strict: true
exclude_docs: "*.py"
nav:
  - index.md
  - tutorial.md
  - Inputs: [imagery.md, inputs.md, evidence.md, configuration.md]
  - Results: [outputs.md, review.md, qgis.md, databases.md, openstreetmap.md, evaluation.md]
  - How it works: [learning.md, methods.md, methods/prior.md, changes.md]
  - Other methods: [methods/choosing.md, methods/multiscale.md, methods/directed.md, methods/crf.md, methods/snakes.md]
  - Clusters: [clusters.md, deployments/hosts.md, deployments/docker.md, deployments/kubernetes.md, deployments/slurm.md]
  - Measured: [quality.md, scaling.md, limits.md]
  - api.md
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
            heading_level: 3
            show_labels: false
