site_name: tomogui
site_dir: build/site
strict: true
use_directory_urls: false  # so that the site also opens from a folder
theme:
  name: readthedocs
  highlightjs: false  # It would be fetched from the network.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - index.md
  - Starting: [install.md, tutorial-first.md, tutorial-own-data.md, planning.md, process.md, window.md, troubleshooting.md]
  - From images to flow: [calibration.md, experiment.md, solids.md, batches.md, tracking.md, tracks.md, velocity.md, pressure.md, analysis.md, pictures.md]
  - Solvers: [auto.md, solvers.md, methods.md, published.md, synthetic.md, optical.md, performance.md]
  - Reference: [python.md, reference.md, settings.md, results.md, formats.md, conventions.md, glossary.md, bibliography.md, architecture.md]
