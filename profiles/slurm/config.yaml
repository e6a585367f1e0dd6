# `snakemake --profile slurm`. See docs/how-to/clusters.md.
executor: slurm
jobs: 100
# Light rules run where Snakemake does, which is often a login node.
local-cores: 2
# A retry asks for more memory and time.
retries: 2
latency-wait: 60
# Otherwise a shell expands `$` in paths on their way to sbatch.
slurm-pass-command-as-script: true
default-resources:
  mem_mb: 1000
  runtime: 10
  # slurm_account: my_account
  # slurm_partition: my_partition
  # constraint: cpu
  # qos: regular
