site_name: ksfem
site_description: Kohn-Sham density functional theory on FEniCSx spectral elements
site_dir: build/site
use_directory_urls: false  # so that the site also opens from disk
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # which would be fetched from another site
  features: [content.code.copy, navigation.sections]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/
watch: [README.md, CONTRIBUTING.md, CHANGELOG.md, ksfem]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            allow_inspection: false  # read the source only: an import would start MPI
            extensions: ["docs/hooks.py:FieldComments"]
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            separate_signature: true
            show_if_no_docstring: true
            show_labels: false
            show_attribute_values: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

nav:
  - Home: index.md
  - Running:
      - Installing: install.md
      - Tutorial: tutorial.md
      - Options: options.md
      - Structures: inputs.md
      - Pseudopotentials: pseudopotentials.md
      - PAW: paw.md
      - Functionals: functionals.md
      - Accuracy: accuracy.md
      - Convergence: convergence.md
      - Cluster: cluster.md
      - Changelog: changelog.md
  - Features:
      - Periodic cells: periodic.md
      - Studies: studies.md
      - Dynamics: dynamics.md
      - Solvent: solvent.md
      - Analysis: analysis.md
      - Atoms: atoms.md
      - Meshes: meshes.md
  - Programming:
      - API: api.md
      - Forms: forms.md
      - Method: method.md
      - Architecture: architecture.md
      - Contributing: contributing.md
  - Measurements:
      - Validation: validation.md
      - Performance: performance.md
      - Scaling: scaling.md
