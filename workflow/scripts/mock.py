from job import logged

from qmle.io.spectra.mock_batches import write_batch
from qmle.mocks.plan import blocks
from qmle.mocks.spectra import generate
from qmle.mocks.survey import MockSurvey

with logged(snakemake):
    survey = MockSurvey.model_validate_json(snakemake.params.mocks)
    plan = blocks(survey)
    chosen = [plan[index] for index in snakemake.params.blocks]
    write_batch(snakemake.output[0], (stack for block in chosen for stack in generate(survey, block)))
    print(f"{sum(block.count for block in chosen)} forests of {survey!r}")
