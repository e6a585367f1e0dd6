from html import unescape

from job import logged

from qmle.paper.study_jobs import run_study

with logged(snakemake.log[0]):
    params, inputs = snakemake.params, dict(snakemake.input.items())
    run_study(params.target, inputs, snakemake.output, params.mocks, params.paper, unescape(params.note))
