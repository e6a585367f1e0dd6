from pathlib import Path

from job import logged, settings_of

from qmle.io.atomic import atomic_path
from qmle.io.spectra import find_files
from qmle.pipeline.mean_flux import with_fitted_mean_flux
from qmle.records.sums import Tally

with logged(snakemake), atomic_path(Path(snakemake.output[0])) as partial:
    files = find_files([Path(path).expanduser() for path in snakemake.params.paths], Tally())
    settings = with_fitted_mean_flux(settings_of(snakemake), files, snakemake.threads)
    partial.write_text(settings.input.model_dump_json())
    print(settings.input.mean_flux)
