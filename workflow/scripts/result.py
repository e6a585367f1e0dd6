from dataclasses import replace

from job import logged

from qmle.report.summary import summary
from qmle.results.power_fits import read_result, write_result

with logged(snakemake):
    result = read_result(snakemake.input[0])
    settings = result.settings.model_copy(update={"iterations": snakemake.params.iterations})
    result = replace(result, settings=settings)
    write_result(result, snakemake.output[0])
    print(summary(result))
