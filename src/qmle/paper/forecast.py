"""A survey's Fisher matrix without any spectrum, since F does not depend on δ (paper, section 4.5)."""

from dataclasses import replace

import numpy as np

from qmle.estimator.accumulate import accumulate
from qmle.inference.solve import solve
from qmle.mocks.spectra import expected_geometries
from qmle.mocks.survey import MockSurvey
from qmle.result import Result
from qmle.settings import Settings


def forecast(survey: MockSurvey, settings: Settings) -> Result:
    """The result for the expected number of quasars at each redshift, with d at its expectation b + t."""
    total = accumulate([], settings)
    forests = 0.0
    chunks = np.zeros(settings.bins.shape[0])
    for stack, expected in expected_geometries(survey):
        one = accumulate([stack], settings)
        b, t = expected * one.b, expected * one.t
        total += replace(one, d=b + t, b=b, t=t, fisher=expected * one.fisher)
        forests += expected * one.forests
        chunks += expected * one.chunks_by_z
    # There are no data, so what the checks on the data found in δ = 0 means nothing.
    total.tally.doubts.clear()
    total = replace(total, forests=round(forests), chunks_by_z=np.rint(chunks).astype(int), diagnostics=None)
    return solve(total, settings)
