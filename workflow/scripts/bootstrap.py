from dataclasses import replace
from pathlib import Path

from job import logged

from qmle.results.power_fits import read_result, write_result
from qmle.run.iteration import bootstrap_files
from qmle.settings.estimation import Bootstrap

with logged(snakemake.log[0]):
    result = read_result(snakemake.input.result)
    settings = result.settings.model_copy(update={"bootstrap": Bootstrap(**snakemake.params.bootstrap)})
    batches = [Path(path) for path in snakemake.input.batches]
    write_result(bootstrap_files(replace(result, settings=settings), batches), snakemake.output[0])
    print(f"{settings.bootstrap.realizations} realisations of {result.forests} forests")
