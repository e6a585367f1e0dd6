from pathlib import Path

from job import logged, settings_of

from qmle.files.atomic import atomic_path
from qmle.records.tally import Tally
from qmle.run.first_pass import with_sample_fit
from qmle.spectra.finding import find_files

with logged(snakemake.log[0]), atomic_path(Path(snakemake.output[0])) as partial:
    files = find_files([Path(path).expanduser() for path in snakemake.params.paths], Tally())
    settings = with_sample_fit(settings_of(snakemake), files, snakemake.threads)
    partial.write_text(settings.input.model_dump_json())
    template = settings.input.fitted_continuum
    print(settings.input.mean_flux if template is None else f"a template of {template.forests} forests")
