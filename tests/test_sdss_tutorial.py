"""The commands of docs/tutorials/sdss.md, as they stand there."""

import numpy as np
import pytest
from tutorial_runner import run_commands, run_snippet

import qmle
from qmle.paper.against_truth import chi2
from qmle.theory.lognormal import flux_power


@pytest.mark.slow
def test_the_tutorial(tmp_path):
    output = run_commands("sdss", tmp_path)
    for counted in (
        "stars and galaxies",
        "another plate",
        "masked by masks.absorbers",
        "Side band subtracted",
    ):
        assert counted in output
    assert (tmp_path / "results/sdss/continuum.png").exists()

    printed = run_snippet("sdss", tmp_path)
    assert "true:" in printed
    assert "nan" not in printed

    result = qmle.read_result(tmp_path / "results/sdss")
    truth = flux_power(result.bins.k_centres, result.bins.z_centres).ravel()
    used = (result.k > 0.001) & (result.k < 0.02) & (result.best_error < truth / 2)
    misfit = chi2((result.power - truth)[used], result.best_covariance[np.ix_(used, used)])
    assert used.sum() > 20
    assert misfit < used.sum() + 4 * np.sqrt(2 * used.sum())
