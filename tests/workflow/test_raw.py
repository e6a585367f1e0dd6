"""The tutorial of docs/how-to/desi.md, as it stands there, with the real qsonic."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from workflow_runner import ROOT

import qmle
from qmle.paper.against_truth import chi2, true_power
from qmle.paper.raw_study import amplitude, trusted

pytestmark = pytest.mark.slow
WORKFLOW = "qmle workflow --cores 2 --configfile config/desi.yaml small.yaml"


def shell(script, folder):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    environment = os.environ | {"PATH": path, "SLURM_CONF": os.devnull}
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    return subprocess.run(["bash", "-e", "-c", script], cwd=folder, env=environment, **options)


@pytest.fixture(scope="module")
def tutorial(tmp_path_factory):
    pytest.importorskip("qsonic")
    folder = tmp_path_factory.mktemp("raw [spectra]")
    section = re.search(r"## Tutorial\n(.*?)\n## ", (ROOT / "docs/how-to/desi.md").read_text(), re.S)[1]
    done = shell("".join(re.findall(r"```sh\n(.*?)```", section, re.S)), folder)
    assert done.returncode == 0, done.stdout[-4000:]
    return folder


def test_the_final_table_has_the_true_power_and_its_budget(tutorial):
    result = qmle.read_result(tutorial / "results/desi")
    used = trusted(result)
    power, truth = result.power[used], true_power(result)[used]
    covariance = result.total_covariance[np.ix_(used, used)]
    assert chi2(power - truth, covariance) < used.sum() + 4 * np.sqrt(2 * used.sum())
    value, error = amplitude(power, truth, covariance)
    assert abs(value - 1) < 4 * error < 0.15
    assert result.sideband_power[used].mean() > 0
    budget = fits.getdata(tutorial / "results/desi/p1d_qmle_desi.fits", "SYSTEMATICS")
    assert (budget["E_DLA_COMPLETENESS"] != 0).any()
    assert (tutorial / "report.html").exists()


def test_qsonic_got_the_masks_the_calibration_and_both_cores(tutorial):
    results = tutorial / "results/desi"
    log = (results / "logs/forest/qsonic.log").read_text()
    for sign in (
        "-n 2",
        "Reading DLA mask",
        "Setting up BAL mask",
        "Reading sky mask",
        "Applying flux calibration",
    ):
        assert sign in log
    notes = json.loads((results / "qsonic/forest/notes.json").read_text())
    assert notes["DLAs masked"] > 0
    assert "DLAs masked" in (results / "summary.txt").read_text()
    assert {path.name for path in (results / "deltas").iterdir()} == {
        "forest",
        "sideband",
        "forest-no_dla_mask",
    }


def test_a_replaced_catalogue_of_dlas_reruns_only_the_forest(tutorial):
    def pending():
        printed = shell(f"{WORKFLOW} --dry-run", tutorial).stdout
        return set(re.findall(r"log: results/desi/logs/(\S+)/qsonic.log", printed))

    assert pending() == set()
    shutil.copy2(tutorial / "desi/truth/dlas.fits", tutorial / "desi/dlas.fits")
    assert pending() == {"forest"}


def test_an_option_that_qsonic_refuses_is_one_line_with_the_log(tutorial):
    raw = {
        "spectra": "desi/healpix",
        "quasars": "desi/quasars.fits",
        "options": {"minimizer": "$(touch hacked)"},
    }
    (tutorial / "bad.yaml").write_text(json.dumps({"name": "bad", "survey": {"raw": raw}}))
    done = shell("NUMBA_DISABLE_JIT=1 qmle workflow --cores 1 --configfile bad.yaml", tutorial)
    (line,) = re.findall("^qmle: error: .*", done.stdout, re.M)
    assert done.returncode != 0
    assert "invalid choice: '$(touch hacked)'" in line
    assert line.endswith("(log: results/bad/logs/forest/qsonic.log)")
    assert not list(tutorial.rglob("hacked"))
