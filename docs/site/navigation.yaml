# The site's sidebar: each caption with its pages in order, by their paths from docs/.
# A pattern with * adds the pages that have not been named yet. A page that stands nowhere fails the build.
Tutorials:
  - your-data.md
  - desi.md
  - high-resolution.md
  - tutorials/*
How-to guides:
  - tables.md
  - cross-exposure.md
  - error-budget.md
  - other-tools.md
  - mocks.md
  - clusters.md
  - how-to/*
Explanation:
  - method.md
  - checks.md
  - reproduction.md
  - performance.md
  - explanation/*
Reference:
  - reference/settings.md
  - reference/config.md
  - reference/mocks.md
  - reference/command-line.md
  - reference/python.md
  - reference/*
  - input-formats.md
  - file-formats.md
  - settings.md
  - python.md
  - ../config/README.md
Development:
  - ../CONTRIBUTING.md
  - code.md
