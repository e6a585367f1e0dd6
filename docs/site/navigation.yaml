# The site's sidebar: each caption with its pages in order, by their paths from docs/.
# A pattern with * adds the pages that have not been named yet. A page that stands nowhere fails the build.
Start here:
  - explanation/what-is-measured.md
  - start.md
Tutorials:
  - tutorials/mocks-to-model.ipynb
  - tutorials/deltas.md
  - tutorials/sdss.md
  - tutorials/high-resolution.md
  - tutorials/*
How-to guides:
  - how-to/settings.md
  - how-to/masks.md
  - how-to/python.md
  - how-to/continuum.md
  - how-to/high-resolution.md
  - how-to/desi.md
  - how-to/survey.md
  - how-to/clusters.md
  - how-to/snakemake-module.md
  - how-to/splits.md
  - how-to/cross-exposure.md
  - how-to/mocks.md
  - how-to/*
Explanation:
  - explanation/method.md
  - explanation/fast-algorithm.md
  - explanation/covariance.md
  - explanation/*
Reference:
  - reference/settings.md
  - reference/config.md
  - reference/mocks.md
  - reference/command-line.md
  - reference/python.md
  - reference/*
  - ../config/README.md
Validation and timing:
  - validation/reproduction.md
  - validation/estimator.md
  - validation/*
  - performance.md
Development:
  - ../CONTRIBUTING.md
  - code.md
