"""Forecast a survey's Fisher matrix without making any spectrum (paper, section 4.5).

F depends on the pixels, noise and resolution of the forests, but not on δ. The figures and tables are made in
forecast_studies.py, so that an edit to them does not repeat the forecast.
"""

from dataclasses import replace

import numpy as np

from qmle.inference.solve import solve
from qmle.mocks.delta_settings import MockSurvey
from qmle.mocks.delta_spectra import expected_geometries
from qmle.records.tally import FindingKind
from qmle.result import Result
from qmle.run.accumulate import accumulate
from qmle.settings import Settings


def forecast(survey: MockSurvey, settings: Settings) -> Result:
    """The result that the survey is expected to give: its power is the fiducial, and its F is the forecast.

    One forest at each redshift is accumulated, and weighted by the expected number of quasars there. The
    data's term d is set to its expectation, b + t.
    """
    total = accumulate([], settings)
    forests = 0.0
    chunks = np.zeros(settings.bins.shape[0])
    for stack, expected in expected_geometries(survey):
        one = accumulate([stack], settings)
        b, t = expected * one.b, expected * one.t
        total += replace(one, d=b + t, b=b, t=t, fisher=expected * one.fisher)
        forests += expected * one.forests
        chunks += expected * one.chunks_by_z
    # The forests hold δ = 0 in place of data, so the doubts that the checks raised about them mean nothing.
    for doubt in total.tally.of_kind(FindingKind.DOUBT):
        del total.tally.counts[doubt]
    total = replace(total, forests=round(forests), chunks_by_z=np.rint(chunks).astype(int), diagnostics=None)
    return solve(total, settings)
