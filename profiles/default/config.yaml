# Snakemake applies this to every run.
rerun-incomplete: true
# The default scheduler starts a solver for every decision, and these jobs are all alike.
scheduler: greedy
# Light rules run inside Snakemake's own process. A new one would take longer to start than they do to run.
force-use-threads: true
