from pathlib import Path

from job import logged

from qmle.paper.published_spectra import TABLES, download

with logged(snakemake.log[0]):
    table = TABLES[snakemake.wildcards.table]
    download(table, Path(snakemake.output[0]))
    print(f"from {table.url}")
