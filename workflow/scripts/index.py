from pathlib import Path

from job import logged, settings_of

from qmle.run.index import update_index
from qmle.run.mean_flux_pass import with_stored_mean_flux

with logged(snakemake.log[0]):
    sources = [Path(path).expanduser() for path in snakemake.params.paths]
    settings = with_stored_mean_flux(settings_of(snakemake), snakemake.input.mean_flux)
    read = update_index(Path(snakemake.output[0]), sources, settings, snakemake.threads)
    print(f"{read} new or changed files read")
