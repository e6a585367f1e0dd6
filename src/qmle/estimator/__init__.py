"""The quadratic estimator. It knows nothing of files, mocks or Snakemake. Private."""
