from pathlib import Path

from job import logged

from qmle.survey.survey_jobs import write_variant

with logged(snakemake.log[0]):
    result = write_variant(snakemake.input.estimates, Path(snakemake.output[0]).parent)
for warning in result.warnings:
    print(f"Warning: variant {snakemake.wildcards.variant}: {warning}")
