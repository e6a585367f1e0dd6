"""Every config that ships can be tried with --dry-run before anything has been made."""

import pytest
import small_survey
from workflow_runner import ROOT, Workflow

from qmle.cli.main import main

CONFIGS = sorted(path.name for path in (ROOT / "config").glob("*.yaml"))


def write_the_users_files(folder):
    """The files that the templates name. A dry run lists the spectra, but does not read them."""
    for name in ("deltas", "spectra"):
        small_survey.write(folder / name, files=1, count=2)
    (folder / "quasars.csv").write_text("NAME,Z_QSO,RESOLVING_POWER\nJ0100+2802,3.1,40000\n")
    (folder / "absorbers.csv").write_text("NAME,Z_DLA,NHI\nJ0100+2802,2.9,20.5\n")


@pytest.mark.parametrize("name", CONFIGS)
def test_a_shipped_config(tmp_path, name):
    if name.startswith("desi"):
        pytest.importorskip("qsonic")
    if name == "desi.yaml":
        assert main(["mock", "--kind", "desi_raw", "--count", "2", "--output", str(tmp_path / "desi")]) == 0
    write_the_users_files(tmp_path)
    pending = Workflow(tmp_path, {"name": "dry"}).pending(base=[f"config/{name}"])
    assert pending["all"] == 1
    assert pending["result"] >= 1


def test_cluster_jobs_whose_size_the_plan_has_still_to_give(tmp_path):
    write_the_users_files(tmp_path)
    words = ["survey", "results/dry/estimates/forest/iteration1/batch0.npz", "--profile", "slurm"]
    pending = Workflow(tmp_path, {"name": "dry"}).pending(*words, base=["config/survey.yaml"])
    assert (pending["plan"], pending["accumulate"], pending["bootstrap"]) == (1, 1, 1)
