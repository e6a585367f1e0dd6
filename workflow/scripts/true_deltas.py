import os
from pathlib import Path

from job import logged

with logged(snakemake.log[0]):
    deltas = Path(snakemake.output.deltas)
    deltas.mkdir(parents=True)
    for file in Path(snakemake.input[0], "truth/deltas").iterdir():
        (deltas / file.name).symlink_to(os.path.relpath(file.resolve(), deltas.resolve()))
    Path(snakemake.output.notes).write_text("{}")
