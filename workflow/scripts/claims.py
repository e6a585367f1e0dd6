from html import unescape
from pathlib import Path

from job import logged

from qmle.paper.study import all_claims, write_table

with logged(snakemake):
    claims = all_claims([Path(path) for path in snakemake.input])
    for path in snakemake.output:
        write_table(claims, Path(path), unescape(snakemake.params.note))
    print(claims.meta["summary"])
