from pathlib import Path

from job import logged, settings_of

from qmle.run.index import update_index

with logged(snakemake):
    sources = [Path(path).expanduser() for path in snakemake.params.paths]
    settings, code = settings_of(snakemake), snakemake.params.code
    read = update_index(Path(snakemake.output[0]), sources, settings, code, snakemake.threads)
    print(f"{read} new or changed files read")
