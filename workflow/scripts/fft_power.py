from pathlib import Path

import numpy as np
from job import logged, settings_of

from qmle.files.atomic import atomic_path
from qmle.mocks.blocks import blocks
from qmle.mocks.delta_settings import MockSurvey
from qmle.mocks.delta_spectra import generate
from qmle.paper.fft import fft_sums
from qmle.theory.lognormal import flux_power

with logged(snakemake.log[0]), atomic_path(Path(snakemake.output[0])) as partial:
    survey = MockSurvey.model_validate_json(snakemake.params.mocks)
    stacks = (stack for block in blocks(survey) for stack in generate(survey, block))
    sums = fft_sums(stacks, settings_of(snakemake).bins, chunks=snakemake.params.chunks, theory=flux_power)
    np.savez(partial, **vars(sums))
    print(f"{sums.modes.sum():.0f} modes")
