from dataclasses import replace
from pathlib import Path

from job import logged

from qmle.inference.covariance.bootstrap import with_bootstrap
from qmle.inference.covariance.quasar_terms import LazyBatches
from qmle.results.accumulation import read_terms
from qmle.results.power_fits import read_result, write_result
from qmle.settings.estimation import Bootstrap

with logged(snakemake):
    result = read_result(snakemake.input.result)
    settings = result.settings.model_copy(update={"bootstrap": Bootstrap(**snakemake.params.bootstrap)})
    terms = LazyBatches(read_terms, [Path(path) for path in snakemake.input.batches])
    write_result(with_bootstrap(replace(result, settings=settings), terms), snakemake.output[0])
    print(f"{settings.bootstrap.realizations} realisations of {result.forests} forests")
