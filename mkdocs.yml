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
  - Start: [install.md, window.md, planning.md]
  - Tutorials: [tutorial-first.md, tutorial-own-data.md, tutorial-boundary-layer.md]
  - Set up: [calibration.md, experiment.md, solids.md]
  - Run: [process.md, auto.md, tracking.md, pressure.md, velocity.md, batches.md, troubleshooting.md]
  - Look: [pictures.md, analysis.md, tracks.md, results.md]
  - Tools: [solvers.md, synthetic.md, published.md, optical.md]
  - Reference: [python.md, settings.md, formats.md, glossary.md, performance.md, bibliography.md, architecture.md]
