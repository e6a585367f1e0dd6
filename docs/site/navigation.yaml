# The site's sidebar: each caption with its pages in order, by their paths from docs/.
# A pattern with * adds the pages that have not been named yet. A page that stands nowhere fails the build.
Tutorials:
  - tutorials/*
How-to guides:
  - how-to/*
Explanation:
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
  - validation/*
  - performance.md
Development:
  - ../CONTRIBUTING.md
  - code.md
