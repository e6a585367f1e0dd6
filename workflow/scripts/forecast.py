from job import logged, settings_of

from qmle.mocks.delta_settings import MockSurvey
from qmle.paper.forecast import forecast
from qmle.results.power_fits import write_result

with logged(snakemake.log[0]):
    survey = MockSurvey.model_validate_json(snakemake.params.mocks)
    result = forecast(survey.model_copy(update={"noise": snakemake.params.noise}), settings_of(snakemake))
    write_result(result, snakemake.output[0])
    print(f"{result.forests} forests expected, with a noise of {snakemake.params.noise}")
