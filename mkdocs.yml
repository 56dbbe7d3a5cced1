site_name: femspde
theme:
  name: readthedocs
  highlightjs: false
hooks: [scripts/equations.py]
markdown_extensions:
  - codehilite: { noclasses: true, guess_lang: false }
extra_css: [manual.css]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            filters: ["!^_"]
            docstring_options:
              warn_missing_types: false
nav:
  - index.md
  - Tutorials:
      - tutorials/stations.md
      - tutorials/globe.md
      - tutorials/space-time.md
      - tutorials/latent-models.md
      - tutorials/survey-index.md
      - tutorials/disease-mapping.md
      - r-inla.md
  - Guides:
      - automatic.md
      - tables.md
      - files.md
      - meshes.md
      - networks.md
      - fields.md
      - families.md
      - gallery.md
      - evolution.md
      - command-line.md
      - maps.md
      - solvers.md
      - embedding.md
      - extending.md
      - troubleshooting.md
  - Reference:
      - mathematics.md
      - saved-fits.md
      - limits.md
      - benchmarks.md
      - api.md
      - development.md
