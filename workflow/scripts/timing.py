import json
from pathlib import Path

from job import logged, settings_of

from qmle.files.atomic import atomic_path
from qmle.mocks.delta_settings import MockSurvey
from qmle.paper.timing import time_algorithms

with logged(snakemake.log[0]), atomic_path(Path(snakemake.output[0])) as partial:
    seconds = time_algorithms(MockSurvey.model_validate_json(snakemake.params.mocks), settings_of(snakemake))
    partial.write_text(json.dumps(seconds, indent=1))
    print(seconds)
