# The manual as a site: `make docs` builds it into site/. The build's own code is in manual/.
site_name: numpyro-models
site_description: Bayesian spatial models for biomedicine
docs_dir: manual/static  # manual/pages.py adds the pages from where they lie in the repository
use_directory_urls: false  # so that the site also opens from a folder, with no server

strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Start:
      - Overview: README.md
      - Choosing a model: docs/choosing.md
      - docs/running.md
      - docs/input.md
      - docs/checking.md
      - docs/run-folder.md
      - docs/clusters.md
      - Changes: CHANGELOG.md
  - Models:
      - Lesions:
          - docs/lesion.md
          - Input: docs/lesion-input.md
          - Classification: docs/lesion-classification.md
          - Samplers: docs/lesion-samplers.md
      - Fibres and curves:
          - Muscle fibres: docs/muscle.md
          - Curves: docs/curves.md
      - TMS:
          - Motor mapping: docs/tms.md
          - Input: docs/tms-input.md
          - Change between maps: docs/tms-change.md
          - Borrowing from visits: docs/tms-borrowing.md
          - Sharing across subjects: docs/tms-sharing.md
          - The app: docs/app.md
      - Your own model:
          - docs/disease-maps.md
          - docs/distributions.md
  - Notebooks:
      - Gallery: notebooks/README.md
      - notebooks/lesion.ipynb
      - notebooks/muscle.ipynb
      - notebooks/curves.ipynb
      - notebooks/tms_mapping.ipynb
      - notebooks/tms_borrowing.ipynb
      - notebooks/tms_sharing.ipynb
      - notebooks/distributions.ipynb
  - Data:
      - datasets/README.md
      - Lesions: datasets/lesion.md
      - Muscle fibres: datasets/muscle.md
      - Curves: datasets/curves.md
      - TMS: datasets/tms.md
      - Areas and points: datasets/distributions.md
  - Validation:
      - Methods: docs/validation.md
      - Lesions: docs/lesion-validation.md
      - Muscle fibres: docs/muscle-validation.md
      - Curves: docs/curves-validation.md
      - TMS mapping: docs/tms-validation.md
      - TMS change: docs/tms-change-validation.md
      - TMS borrowing: docs/tms-borrowing-validation.md
      - TMS sharing: docs/tms-sharing-validation.md
      - Distributions: docs/distributions-validation.md
      - docs/benchmarks.md
  - Command line: reference/commands.md
  # A page reference/MODULE.md is made from that module's docstrings, by manual/api.py.
  - API:
      - numpyro_models: reference/numpyro_models.md
      - lesion: reference/numpyro_models.lesion.md
      - lesion.plots: reference/numpyro_models.lesion.plots.md
      - muscle: reference/numpyro_models.muscle.md
      - muscle.plots: reference/numpyro_models.muscle.plots.md
      - curves: reference/numpyro_models.curves.md
      - curves.plots: reference/numpyro_models.curves.plots.md
      - tms: reference/numpyro_models.tms.md
      - tms.changes: reference/numpyro_models.tms.changes.md
      - tms.plots: reference/numpyro_models.tms.plots.md
      - tms.mapping: reference/numpyro_models.tms.mapping.md
      - tms.mapping.plots: reference/numpyro_models.tms.mapping.plots.md
      - tms.borrowing: reference/numpyro_models.tms.borrowing.md
      - tms.borrowing.plots: reference/numpyro_models.tms.borrowing.plots.md
      - tms.sharing: reference/numpyro_models.tms.sharing.md
      - tms.sharing.plots: reference/numpyro_models.tms.sharing.plots.md
      - distributions: reference/numpyro_models.distributions.md
      - spatial: reference/numpyro_models.spatial.md
      - inference: reference/numpyro_models.inference.md
      - datasets: reference/numpyro_models.datasets.md
      - io.tables: reference/numpyro_models.io.tables.md
      - io.provenance: reference/numpyro_models.io.provenance.md
      - report: reference/numpyro_models.report.md
      - cluster: reference/numpyro_models.cluster.md
      - app: reference/numpyro_models.app.md
  - Contributing:
      - docs/architecture.md
      - docs/adding-a-model.md

hooks:
  - manual/pages.py
  - manual/notebooks.py
  - manual/commands.py
  - manual/api.py
  - manual/mathematics.py
  - manual/offline.py

theme:
  name: material
  font: false  # the theme would fetch its fonts
  palette:
    primary: blue grey
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - navigation.tabs
    - search.highlight
    - toc.follow
extra_css:
  - style.css
extra:
  generator: false

markdown_extensions:
  - attr_list
  - md_in_html
  - tables
  - pymdownx.arithmatex:
      generic: true
      inline_syntax: [dollar]
      block_syntax: [dollar]
  - pymdownx.highlight
  - pymdownx.magiclink
  - pymdownx.superfences
  - toc:
      permalink: true
      # Anchors as git hosts make them, so that one link serves there and here.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

plugins:
  - search:
      separator: '[\s\-_.,:=()\[\]"`/]+'
  - autorefs:
      resolve_closest: true  # several models export one Simulation
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [manual/signatures.py]
            docstring_section_style: list
            docstring_options: {warn_missing_types: false, returns_multiple_items: false}
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_symbol_type_heading: true
