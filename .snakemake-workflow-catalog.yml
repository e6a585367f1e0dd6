# What Snakemake's workflow catalogue shows about running this workflow.
usage:
  mandatory-flags:
    desc: >-
      No flag is needed. But the package qmle, of the same release, must be installed beside Snakemake:
      run `pip install .` in a clone of this repository.
    flags: ""
  software-stack-deployment:
    # The rules name their conda environments, but those have not been tried.
    conda: false
    apptainer: false
    apptainer+conda: false
  report: true
