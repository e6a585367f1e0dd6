"""Runs that share jobs get the sums that they would get alone."""

import numpy as np
from workflow_runner import config_of

from qmle.paper import mock_jobs
from qmle.paper.mock_runs import PaperPlan
from qmle.paper.paper_config import parse_paper


def test_a_cohort_makes_each_mock_and_each_geometry_once_and_gets_the_same_sums(monkeypatch):
    mocks = {"count": 300, "z_qso_max": 2.3, "redshift_step": 0.1}
    runs = {
        "continuum": {"repeats": 3},
        "continuum_marginalized": {"repeats": 2, "settings": {"bootstrap": 2}},
    }
    paper = {"mocks": {"subsample": mocks}, "runs": runs, "batch_seconds": 1e-3}
    cohort = PaperPlan(parse_paper(config_of({"paper": paper}).paper)).runs["continuum"].cohort
    assert (len(cohort.runs), cohort.first_geometries) == (5, [0, 1])

    calls = {"generate": 0, "contribution_of": 0}

    def counted(name, function):
        def call(*arguments):
            calls[name] += 1
            return function(*arguments)

        return call

    for name in calls:
        monkeypatch.setattr(mock_jobs, name, counted(name, getattr(mock_jobs, name)))
    found = mock_jobs.accumulate_together([run.recipe for run in cohort.runs], batch=0)
    assert calls == {"generate": 3, "contribution_of": 2}

    for run, sums in zip(cohort.runs, found, strict=True):
        alone = mock_jobs.accumulate_mocks(run.recipe, 0, run.settings, None)
        assert sums.forests == alone.forests == run.batches[0].forests
        for name in ("d", "b", "t", "fisher"):
            expected = getattr(alone, name)
            np.testing.assert_allclose(
                getattr(sums, name), expected, rtol=1e-9, atol=1e-9 * abs(expected).max()
            )
        if run.settings.keeps_terms:
            np.testing.assert_allclose(sums.terms.residual, alone.terms.residual, rtol=1e-5, atol=1e-7)
