from html import unescape
from pathlib import Path

from job import logged

from qmle.report.summary import summary
from qmle.settings.systematics import Systematics
from qmle.survey.survey_jobs import write_survey

with logged(snakemake.log[0]):
    systematics = Systematics.model_validate_json(unescape(snakemake.params.systematics))
    folder = Path(snakemake.output[0]).parent
    result = write_survey(snakemake.input.estimates, systematics, snakemake.input.variants, folder)
print(summary(result))
