site_name: jaxmag
site_description: Design, simulate and analyse an atomic magnetometer
strict: true
exclude_docs: tools/
hooks: [docs/tools/pages.py, docs/tools/typesetting.py]
watch: [README.md, CONTRIBUTING.md, jaxmag, notebooks]
extra_css: [style.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # the site fetches nothing from elsewhere
  icon: { logo: material/magnet }
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
            docstring_section_style: list
            docstring_options: { returns_multiple_items: false, returns_named_value: false }
            merge_init_into_class: false
            members_order: source
            inherited_members: true
            filters: ["!^_", "^__(getitem|contains)__$"]

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      # The same anchors as where the pages are read as plain Markdown.
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }

nav:
  - Overview: index.md
  - start.md
  - Simulate:
      - paper.md
      - simulating.md
      - fields.md
      - tuning.md
      - scale.md
  - Design a magnetometer:
      - sensors.md
      - vapour.md
      - axes.md
      - cells.md
      - hyperfine.md
      - sensitivity.md
      - electronics.md
      - lock-in.md
  - Analyse a recording:
      - records.md
      - fitting.md
      - tracking.md
      - noise.md
      - calibration.md
  - Build on it:
      - firmware.md
      - parts.md
      - jax.md
  - Notebooks:
      - A first run: notebooks/1-first-run.md
      - A Bell–Bloom design: notebooks/2-bell-bloom-design.md
      - Kalman filter or lock-in: notebooks/3-kalman-against-lock-in.md
      - From a decay to C: notebooks/4-decay-to-firmware.md
      - Tuning: notebooks/5-tuning.md
      - A heartbeat: notebooks/6-heartbeat.md
      - Exact or Gaussian: notebooks/7-exact-against-gaussian.md
      - The cross-axis error: notebooks/8-cross-axis-error.md
      - A cell and its heading error: notebooks/9-cell-and-heading.md
      - A gradiometer: notebooks/10-gradiometer.md
  - Method:
      - model.md
      - exact.md
      - accuracy.md
      - linear.md
      - performance.md
  - Reference:
      - settings.md
      - cli.md
      - Python:
          - python.md
          - api/experiments.md
          - api/jobs.md
          - api/recordings.md
          - api/results.md
          - api/pure-functions.md
          - api/your-own-parts.md
      - files.md
      - upgrading.md
      - architecture.md
      - CONTRIBUTING.md
