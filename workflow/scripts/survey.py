from html import unescape
from pathlib import Path

from job import logged

from qmle.inference.budget.systematics import apply_systematics
from qmle.io.results.power_fits import read_result
from qmle.pipeline.report.outputs import write_outputs
from qmle.pipeline.report.summary import summary
from qmle.pipeline.survey.results import less_its_sideband
from qmle.settings.systematics import Systematics

with logged(snakemake):
    systematics = Systematics.model_validate_json(unescape(snakemake.params.systematics))
    variants = {Path(path).parent.name: read_result(path) for path in snakemake.input.variants}
    result = apply_systematics(less_its_sideband(snakemake.input.estimates), systematics, variants)
    write_outputs(result, Path(snakemake.output[0]).parent)
    print(summary(result))
print(summary(result))
