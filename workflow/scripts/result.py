from dataclasses import replace

from job import logged

from qmle.io.results.power_fits import read_result, write_result
from qmle.pipeline.report.summary import summary

with logged(snakemake):
    result = read_result(snakemake.input[0])
    settings = result.settings.model_copy(update={"iterations": snakemake.params.iterations})
    result = replace(result, settings=settings)
    write_result(result, snakemake.output[0])
    print(summary(result))
