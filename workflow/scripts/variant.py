from pathlib import Path

from job import logged

from qmle.report.outputs import write_outputs
from qmle.report.summary import summary
from qmle.survey.survey_jobs import less_its_sideband

with logged(snakemake):
    result = less_its_sideband(snakemake.input.estimates)
    write_outputs(result, Path(snakemake.output[0]).parent)
    print(summary(result))
for warning in result.warnings:
    print(f"Warning: variant {snakemake.wildcards.variant}: {warning}")
