# `mkdocs serve` shows the manual, and `mkdocs build` writes it to site/. Neither needs a network.
site_name: passivenet-fmi
site_description: Proven coupling gains for networks of black-box FMUs
strict: true
use_directory_urls: false # so that site/index.html opens from the disk, though with no search

theme:
  name: material
  font: false # the default fonts come from a network
  palette: { primary: blue grey, accent: blue }
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]
extra_css: [site.css]

nav:
  - Home: index.md
  - first-run.md
  - Worked jobs:
      - jobs/platoon.md
      - jobs/building.md
      - jobs/grid.md
      - jobs/vessels.md
      - jobs/pump-bench.md
      - jobs/vendor-fmu-in-ci.md
      - jobs/design-to-c.md
  - The ideas:
      - ideas/overview.md
      - ideas/passivity.md
      - ideas/guarantee.md
      - ideas/several-ports.md
      - ideas/deployment.md
      - ideas/master.md
      - ideas/paper.md
      - ideas/glossary.md
  - Reference:
      - reference/scenario.md
      - reference/tables.md
      - reference/scripts.md
      - reference/methods.md
      - reference/commands.md
      - reference/results.md
      - reference/python.md
      - reference/passivity-tools.md
      - reference/fmus.md
      - reference/modelica.md
      - reference/export.md
      - reference/ssp.md
      - reference/testing.md
      - reference/cluster.md
      - reference/platforms.md
  - The project:
      - performance.md
      - changelog.md
      - architecture.md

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
      toc_depth: 3
      # The same anchors as a Git host gives the plain Markdown.
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }

hooks: [scripts/docs/hooks.py]
watch: [CHANGELOG.md, passivenet_fmi, fmu_tools]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_signature_annotations: true
            separate_signature: true
            merge_init_into_class: true
            members: false
            line_length: 88
