from html import unescape
from pathlib import Path

from job import logged

from qmle.inference.error_budget import with_error_budget
from qmle.report.outputs import write_outputs
from qmle.report.summary import summary
from qmle.results.power_fits import read_result
from qmle.settings.systematics import Systematics
from qmle.survey.survey_jobs import less_its_sideband

with logged(snakemake):
    systematics = Systematics.model_validate_json(unescape(snakemake.params.systematics))
    variants = {Path(path).parent.name: read_result(path) for path in snakemake.input.variants}
    result = with_error_budget(less_its_sideband(snakemake.input.estimates), systematics, variants)
    write_outputs(result, Path(snakemake.output[0]).parent)
    print(summary(result))
print(summary(result))
