"""Measure the CPU time of each step of the paper's algorithm and of ours, on the same forests.

The figures are drawn in timing_studies.py, so that an edit to them does not repeat the measurement.
"""

import numpy as np

from qmle.estimator.bands import Bands
from qmle.estimator.inverse_covariance import invert_covariance
from qmle.estimator.stopwatch import Stopwatch
from qmle.estimator.textbook import textbook_sums
from qmle.mocks.blocks import blocks
from qmle.mocks.delta_settings import MockSurvey
from qmle.mocks.delta_spectra import generate
from qmle.preparation.prepare import prepare_stack
from qmle.records.tally import Tally
from qmle.run.accumulate import accumulate
from qmle.settings import Settings

Timings = dict[str, dict[str, float]]
"""CPU seconds per forest, by algorithm and then by step."""


def time_algorithms(survey: MockSurvey, settings: Settings) -> Timings:
    """Time three algorithms on the survey's mocks.

    "textbook" is the paper's algorithm, "textbook_tridiagonal" the same with a tridiagonal Fisher matrix,
    and "fast" is ours.
    """
    stacks = [stack for block in blocks(survey) for stack in generate(survey, block)]
    fast = settings.model_copy(update={"fisher": "fast"})
    watches = {name: Stopwatch() for name in ("textbook", "textbook_tridiagonal", "fast")}
    textbook, tridiagonal = watches["textbook"], watches["textbook_tridiagonal"]

    # The first pass is not timed. It loads kernels and fills caches, which a long run does only once.
    accumulate(stacks, fast)
    accumulate(stacks, fast, watch=watches["fast"])

    pieces = [piece for stack in stacks for group in prepare_stack(stack, fast, Tally()) for piece in group]
    for piece in pieces:
        bands = Bands.of(piece.geometry, settings.bins, settings.accuracy)
        # This loads the one kernel that the fast mode has not used, so that loading it is not timed.
        bands.combination(np.zeros(bands.shape))
        covariance = invert_covariance(bands, settings, None, textbook, keep_signal=True)
        textbook_sums(bands, piece.deltas, covariance, textbook, tridiagonal=tridiagonal)
    # The two textbook algorithms differ only in the Fisher step, so their other steps were timed once.
    tridiagonal.seconds = textbook.seconds | tridiagonal.seconds
    return {
        name: {step: seconds / survey.count for step, seconds in watch.seconds.items()}
        for name, watch in watches.items()
    }
