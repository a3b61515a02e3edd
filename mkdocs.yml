site_name: desalloc-gym
site_description: Gymnasium environments for allocating slots, kanbans and servers in queueing networks
use_directory_urls: false  # so that site/index.html opens without a server
hooks: [docs/hooks.py]  # the home page, the menu and the commands' options
exclude_docs: |
  hooks.py
  tables.py
  __pycache__/
watch: [README.md, CHANGELOG.md]

theme:
  name: material
  font: false  # the site fetches nothing
  icon:
    logo: material/tray-full
  features: [content.code.copy, navigation.footer, navigation.sections, toc.integrate]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      primary: blue grey
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      primary: blue grey
extra_css: [style.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            docstring_section_style: list
            docstring_style: google
            heading_level: 3
            members: false
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            line_length: 80
