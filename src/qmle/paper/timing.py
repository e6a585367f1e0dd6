"""CPU time by step, for the paper's algorithm and for ours, on the same forests."""

import numpy as np

from qmle.estimator.accumulate import accumulate
from qmle.estimator.bands import Bands
from qmle.estimator.covariance import invert_covariance
from qmle.estimator.stopwatch import Stopwatch
from qmle.estimator.textbook import textbook_sums
from qmle.mocks.plan import blocks
from qmle.mocks.spectra import generate
from qmle.mocks.survey import MockSurvey
from qmle.preparation.prepare import prepare_groups
from qmle.records.sums import Tally
from qmle.settings import Settings


def time_algorithms(survey: MockSurvey, settings: Settings) -> dict[str, dict[str, float]]:
    """Seconds a forest, by algorithm and step."""
    stacks = [stack for block in blocks(survey) for stack in generate(survey, block)]
    fast = settings.model_copy(update={"fisher": "fast"})
    watches = {name: Stopwatch() for name in ("textbook", "textbook_tridiagonal", "fast")}
    textbook, tridiagonal = watches["textbook"], watches["textbook_tridiagonal"]
    accumulate(stacks, fast)  # Loads kernels and fills caches, which a long run does once.
    accumulate(stacks, fast, watch=watches["fast"])
    pieces = [piece for stack in stacks for group in prepare_groups(stack, fast, Tally()) for piece in group]
    for piece in pieces:
        bands = Bands.of(piece.geometry, settings.bins, settings.accuracy)
        bands.combination(np.zeros(bands.shape))  # Loads the one kernel that the fast mode has not used.
        covariance = invert_covariance(bands, settings, None, textbook, keep_signal=True)
        textbook_sums(bands, piece.deltas, covariance, textbook, tridiagonal=tridiagonal)
    # The two schemes differ in the Fisher step alone.
    tridiagonal.seconds = textbook.seconds | tridiagonal.seconds
    return {
        name: {step: seconds / survey.count for step, seconds in watch.seconds.items()}
        for name, watch in watches.items()
    }
