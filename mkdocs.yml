site_name: Roadfield
theme: { name: readthedocs, highlightjs: false }
strict: true
exclude_docs: "*.py"
nav:
  - index.md
  - tutorial.md
  - Inputs: [imagery.md, inputs.md, evidence.md, configuration.md]
  - Results: [outputs.md, review.md, qgis.md, databases.md, openstreetmap.md, evaluation.md]
  - How it works: [learning.md, methods.md, changes.md, other-methods.md]
  - Clusters: [clusters.md, deployments.md]
  - measurements.md
  - limits.md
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
