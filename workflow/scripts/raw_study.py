from pathlib import Path

from job import logged

from qmle.mocks.raw_settings import RawMocks
from qmle.paper.raw_study import raw_study
from qmle.paper.study import Inputs, write_outcome
from qmle.report.style import house_style

with logged(snakemake.log[0]), house_style():
    inputs = Inputs({name: [path] for name, path in snakemake.input.items()}, {})
    outcome = raw_study(inputs, RawMocks.model_validate_json(snakemake.params.mocks).metals)
    write_outcome(outcome, [Path(path) for path in snakemake.output], "")
    print(*outcome.claims, sep="\n")
