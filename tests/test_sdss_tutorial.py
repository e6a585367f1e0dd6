"""The commands of docs/tutorials/sdss.md, as they stand there."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from workflow_runner import ROOT

import qmle
from qmle.paper.against_truth import chi2
from qmle.theory.lognormal import flux_power


@pytest.mark.slow
def test_the_tutorial(tmp_path):
    page = (ROOT / "docs/tutorials/sdss.md").read_text(encoding="utf-8")
    script = "".join(re.findall(r"```sh\n(.*?)```", page, re.S))
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    environment = os.environ | {"PATH": path, "SLURM_CONF": os.devnull}
    done = subprocess.run(
        ["bash", "-e", "-c", script], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr[-4000:]
    for counted in (
        "stars and galaxies",
        "another plate",
        "masked by masks.absorbers",
        "Side band subtracted",
    ):
        assert counted in done.stdout
    assert (tmp_path / "results/sdss/continuum.png").exists()

    (snippet,) = re.findall(r"```python\n(.*?)```", page, re.S)
    printed = subprocess.check_output([sys.executable, "-c", snippet], cwd=tmp_path, encoding="utf-8")
    assert "true:" in printed
    assert "nan" not in printed

    result = qmle.read_result(tmp_path / "results/sdss")
    truth = flux_power(result.bins.k_centres, result.bins.z_centres).ravel()
    used = (result.k > 0.001) & (result.k < 0.02) & (result.best_error < truth / 2)
    misfit = chi2((result.power - truth)[used], result.best_covariance[np.ix_(used, used)])
    assert used.sum() > 20
    assert misfit < used.sum() + 4 * np.sqrt(2 * used.sum())
