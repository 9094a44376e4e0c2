site_name: stochmodel
site_description: Stochastic population models from one YAML file
site_dir: build/site
strict: true
use_directory_urls: false  # so that the site also opens from a folder, without a server
exclude_docs: /tools/
hooks: [docs/tools/hooks.py]
watch: [README.md, models, stochmodel]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: readthedocs
  highlightjs: false  # it would come from a CDN
extra_css: [site.css]

markdown_extensions:
  - pymdownx.details
  - pymdownx.highlight: {noclasses: true}
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            # What all results share is shown once, under Result.
            filters: ["!^_", "!^(like|phase_axes)$", "!^(to_dict|to_json|to_pandas|write|save)$"]
            heading_level: 3
            inherited_members: true
            members_order: source
            separate_signature: true
            show_bases: false
            show_if_no_docstring: true
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

nav:
  - Home: index.md
  - Start here:
      - tutorial.md
      - gallery.md
      - other-tools.md
  - Writing a model:
      - format.md
      - groups.md
      - generations.md
      - sojourn.md
      - clocks.md
      - chains.md
      - semi-markov.md
      - individuals.md
      - files.md
      - sbml.md
  - Getting answers:
      - methods.md
      - analysis.md
      - ode.md
      - compare.md
      - sweeps.md
      - python.md
  - Reference:
      - commands.md
      - api.md
      - pairings.md
      - limits.md
      - benchmarks.md
  - For maintainers:
      - architecture.md
      - extending.md
