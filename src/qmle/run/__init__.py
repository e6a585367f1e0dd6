"""Running an estimate. The command line, Python and the survey workflow all take the same steps:

1. `index` reads each file once, and keeps a few numbers for each forest.
2. `planning` drops copies, and cuts the forests into batches of equal cost.
3. `batches` reads the forests of one batch, and `accumulate` sums them into an accumulation file.
4. `iteration` adds up those files and solves for the power. Steps 3 and 4 repeat in each iteration.

`local` takes these steps on one machine. In the workflow, each is a Snakemake rule.
"""
