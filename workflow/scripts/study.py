from html import unescape
from importlib import import_module
from pathlib import Path

from job import logged

from qmle.paper.study import Inputs, write_outcome
from qmle.plots.style import house_style

with logged(snakemake), house_style():
    files = {name: [paths] if isinstance(paths, str) else paths for name, paths in snakemake.input.items()}
    module = import_module(f"qmle.paper.{snakemake.params.module}")
    outcome = module.study(Inputs(files, snakemake.params.mocks), snakemake.params.paper)
    write_outcome(outcome, [Path(path) for path in snakemake.output], unescape(snakemake.params.note))
    print(*outcome.claims, sep="\n")
