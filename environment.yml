name: qmle
channels:
  - conda-forge
  - bioconda
  - nodefaults
dependencies:
  - python>=3.11
  - astropy>=6.1
  - fitsio>=1.2.5
  - llvmlite>=0.44
  - matplotlib>=3.9
  - numba>=0.61
  - numpy>=2.0
  - psutil>=5.9
  - pydantic>=2.9
  - pygments>=2.18
  - pyyaml>=6.0
  - scipy>=1.14
  - snakemake>=9.27,<10
  - snakemake-executor-plugin-slurm>=2.8,<3
  - threadpoolctl>=3.5
  - tqdm>=4.66
  - pip
  - pip:
      - -e .
