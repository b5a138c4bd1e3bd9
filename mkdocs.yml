site_name: jaxfade
theme: readthedocs
nav:
  - Overview: index.md
  - tutorial.md
  - from-sionna.md
  - Draw:
      - choosing-a-field.md
      - channels.md
      - holographic.md
      - shadowing.md
  - Run a study:
      - studies.md
      - capacity.md
      - rare-events.md
      - scaling.md
  - Use measurements:
      - fitting.md
      - drive-tests.md
      - bounds.md
      - estimation.md
      - files-and-command-line.md
  - Look up:
      - conventions.md
      - limits.md
      - accuracy.md
      - benchmarks.md
      - api.md
  - Extend:
      - extending.md
      - architecture.md
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            docstring_options:
              returns_multiple_items: false
