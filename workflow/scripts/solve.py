from pathlib import Path

from job import client_of, logged, with_fitted_fiducial

from qmle.results.power_fits import read_result, write_result
from qmle.run.iteration import solve_files

with logged(snakemake):
    client, recipe = client_of(snakemake), snakemake.params.recipe
    settings = with_fitted_fiducial(client.settings_of(recipe), snakemake)
    settings = settings.model_copy(update={"smoothing": snakemake.params.smoothing})
    previous = read_result(snakemake.input.previous[0]) if snakemake.input.previous else None
    paths = [Path(path) for path in snakemake.input.batches]
    result = solve_files(paths, settings, previous, client.tally_of(recipe), snakemake.params.digests)
    write_result(result, snakemake.output[0])
    print(f"{result.forests} forests; delta chi = {result.delta_chi:.3g}")
