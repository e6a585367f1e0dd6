"""The commands of docs/tutorials/deltas.md, as they stand there."""

import re

import numpy as np
import pytest
from small_survey import assert_same
from tutorial_runner import run_commands

import qmle
from qmle.paper.against_truth import chi2


@pytest.mark.slow
def test_the_tutorial(tmp_path):
    output = run_commands("deltas", tmp_path)
    assert re.search(r"chi2 = \d+ for 52 bins", output)

    difference = qmle.read_result(tmp_path / "lya")
    assert_same(qmle.read_result(tmp_path / "results/tutorial"), difference)
    assert np.linalg.eigvalsh(difference.bootstrap.covariance).min() > 0
    assert chi2(difference.power, difference.best_covariance) < 52 + 4 * np.sqrt(2 * 52)
