from pathlib import Path

from job import logged, settings_of

from qmle.files.atomic import atomic_path
from qmle.records.tally import Tally
from qmle.run.mean_flux_pass import with_fitted_mean_flux
from qmle.spectra.finding import find_files

with logged(snakemake.log[0]), atomic_path(Path(snakemake.output[0])) as partial:
    files = find_files([Path(path).expanduser() for path in snakemake.params.paths], Tally())
    settings = with_fitted_mean_flux(settings_of(snakemake), files, snakemake.threads)
    partial.write_text(settings.input.model_dump_json())
    print(settings.input.mean_flux)
