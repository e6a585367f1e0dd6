"""A wheel and a git URL, each installed in a new environment outside the checkout."""

import os
import subprocess
import sys

import pytest
import small_survey
from small_survey import KEYS, assert_same, write_yaml
from workflow_runner import ROOT, TINY_DESI_LITE

import qmle

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_estimate_and_workflow_run_from_an_installation(tmp_path, source):
    (tmp_path / "no-slurm.conf").touch()
    environment = os.environ | {"SLURM_CONF": str(tmp_path / "no-slurm.conf"), "PYTHONPATH": ""}

    def run(*words):
        done = subprocess.run(words, cwd=tmp_path, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, (done.stdout + done.stderr)[-4000:]
        return done.stdout + done.stderr

    if source == "wheel":
        run(sys.executable, "-m", "build", "--no-isolation", "--outdir", "dist", ROOT)
        (package,) = tmp_path.glob("dist/*.whl")
    elif (ROOT / ".git").exists():
        package = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("this is not a git checkout")
    run(sys.executable, "-m", "venv", "new env")
    run("new env/bin/python", "-m", "pip", "install", "--constraint", ROOT / "requirements.lock", package)
    program = "new env/bin/qmle"

    deltas = small_survey.write(tmp_path / "deltas")
    run(
        program,
        "estimate",
        deltas,
        "--config",
        write_yaml(tmp_path / "settings.yaml", KEYS),
        "--output",
        "out",
    )
    assert_same(qmle.read_result(tmp_path / "out"), small_survey.estimate())

    tiny = write_yaml(tmp_path / "tiny.yaml", {"paper": {"mocks": {"desi_lite": TINY_DESI_LITE}}})
    run(program, "workflow", "figure2", "--cores", "2", "--configfile", "config/quick.yaml", tiny)
    assert qmle.read_result(tmp_path / "results/quick/estimates/desi_lite").forests == TINY_DESI_LITE["count"]
    assert (tmp_path / "results/quick/figures/figure2.png").exists()
    assert "_workflow/profiles/slurm" in run(
        program, "workflow", "figure5", "--profile", "slurm", "--dry-run"
    )
