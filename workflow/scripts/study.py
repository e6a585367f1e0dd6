from html import unescape
from pathlib import Path

from job import logged

from qmle.paper.study import Inputs, write_outcome
from qmle.paper.targets import STUDIES
from qmle.report.style import house_style

with logged(snakemake), house_style():
    files = {name: [paths] if isinstance(paths, str) else paths for name, paths in snakemake.input.items()}
    outcome = STUDIES[snakemake.params.target](Inputs(files, snakemake.params.mocks), snakemake.params.paper)
    write_outcome(outcome, [Path(path) for path in snakemake.output], unescape(snakemake.params.note))
    print(*outcome.claims, sep="\n")
