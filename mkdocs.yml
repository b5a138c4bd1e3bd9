site_name: jaxfade
theme: readthedocs
nav:
  - Overview: index.md
  - choosing-a-field.md
  - conventions.md
  - shadowing.md
  - fitting.md
  - bounds.md
  - scaling.md
  - files-and-command-line.md
  - accuracy.md
  - limits.md
  - benchmarks.md
  - architecture.md
  - api.md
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
