site_name: mphase_gpu
site_dir: build/site
exclude_docs: "*.py"
theme: readthedocs
validation:
  anchors: warn
nav:
  - index.md
  - tutorial.md
  - recipes.md
  - coming-from.md
  - Using it: [python.md, reference.md, command.md, files.md, many-stocks.md, studies.md]
  - How it works: [method.md, gpu.md, architecture.md, formats.md]
  - Measurements: [markets.md, accuracy.md, performance.md]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: {warnings: false}  # parameters that share a meaning share an entry
            heading_level: 3
            show_root_heading: true
            show_source: false
