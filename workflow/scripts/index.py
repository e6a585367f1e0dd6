from pathlib import Path

from job import logged, settings_of

from qmle.run.first_pass import with_stored_fit
from qmle.run.index import update_index

with logged(snakemake.log[0]):
    sources = [Path(path).expanduser() for path in snakemake.params.paths]
    settings = with_stored_fit(settings_of(snakemake), snakemake.input.sample_fit)
    read = update_index(Path(snakemake.output[0]), sources, settings, snakemake.threads)
    print(f"{read} new or changed files read")
