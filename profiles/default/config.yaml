# Snakemake applies this to every run.
rerun-incomplete: true
# The default scheduler starts a solver for every decision, and these jobs are all alike.
scheduler: greedy
