from collections import Counter
from pathlib import Path

from job import logged, settings_of

from qmle.io.results.power_fits import read_result, write_result
from qmle.pipeline.iteration import solve_files
from qmle.sums import Tally

with logged(snakemake):
    settings = settings_of(snakemake).model_copy(update={"smoothing": snakemake.params.smoothing})
    previous = read_result(snakemake.input.previous[0]) if snakemake.input.previous else None
    paths, found = (
        [Path(path) for path in snakemake.input.batches],
        Tally(notes=Counter(snakemake.params.notes)),
    )
    result = solve_files(paths, settings, previous, found, snakemake.params.digests)
    write_result(result, snakemake.output[0])
    print(f"{result.forests} forests; delta chi = {result.delta_chi:.3g}")
