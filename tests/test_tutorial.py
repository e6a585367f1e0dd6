"""The commands of docs/tutorials/deltas.md, as they stand there."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from small_survey import assert_same
from workflow_runner import ROOT

import qmle
from qmle.paper.against_truth import chi2


@pytest.mark.slow
def test_the_tutorial(tmp_path):
    script = "".join(re.findall(r"```sh\n(.*?)```", (ROOT / "docs/tutorials/deltas.md").read_text(), re.S))
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    environment = os.environ | {"PATH": path, "SLURM_CONF": os.devnull}
    done = subprocess.run(
        ["bash", "-e", "-c", script], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr[-4000:]
    assert re.search(r"chi2 = \d+ for 52 bins", done.stdout)

    difference = qmle.read_result(tmp_path / "lya")
    assert_same(qmle.read_result(tmp_path / "results/tutorial"), difference)
    assert np.linalg.eigvalsh(difference.bootstrap.covariance).min() > 0
    assert chi2(difference.power, difference.best_covariance) < 52 + 4 * np.sqrt(2 * 52)
