"""`snakemake --profile slurm` on a real scheduler."""

import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import pytest
import small_survey
from small_survey import KEYS, assert_same
from workflow_runner import TINY_DESI_LITE, Workflow

import qmle

pytestmark = pytest.mark.slow

RUN = {"mocks": "desi_lite", "repeats": 1, "settings": {"iterations": 2, "bootstrap": 50}}
CONFIG = {
    "name": 'a "tiny" $(touch hacked)',
    "paper": {"mocks": {"desi_lite": TINY_DESI_LITE}, "runs": {"desi_lite": RUN}},
}
# The test cluster's account and partition, and polling as quick as its jobs.
OPTIONS = [
    *(
        "--default-resources",
        "slurm_account=local",
        "slurm_partition=local",
        "--slurm-status-command",
        "squeue",
    ),
    *(
        "--slurm-init-seconds-before-status-checks",
        "2",
        "--seconds-between-status-checks",
        "2",
        "--latency-wait",
        "5",
    ),
]


@pytest.fixture
def cluster(shared):
    """The path of a running cluster's config."""
    if not all(shutil.which(program) for program in ("sbatch", "munge")):
        pytest.skip("SLURM is not installed: it needs slurm-wlm, munge and iproute2")
    with tempfile.TemporaryDirectory(prefix="slurm-", dir="/tmp") as folder:  # Its sockets need a short path.
        Path(folder).chmod(0o755)
        try:
            subprocess.run([shared / "local-slurm", "start", folder], check=True, timeout=120)
            yield f"{folder}/slurm.conf"
        finally:
            # One call has been seen to end early, with daemons left running.
            assert any(
                subprocess.run([shared / "local-slurm", "stop", folder], timeout=180).returncode == 0
                for _ in range(3)
            )


def test_a_cancelled_job_is_retried_with_more_and_the_result_is_a_local_runs(tmp_path, cluster):
    local, remote = Workflow(tmp_path / "local", CONFIG), Workflow(tmp_path / "remote run", CONFIG)
    local.run("figure2")
    remote.environment["SLURM_CONF"] = cluster

    def slurm(*words):
        return subprocess.check_output(words, env=remote.environment, text=True)

    unsafe = CONFIG | {"name": "it's $(touch hacked)"}
    assert "rename or link it" in remote.run(
        "figure2", "--profile", "slurm", *OPTIONS, config=unsafe, fails=True
    )

    log, cancelled = tmp_path / "snakemake.log", None
    with (
        log.open("w") as file,
        remote.start("figure2", "--profile", "slurm", *OPTIONS, stdout=file) as process,
    ):
        deadline = time.monotonic() + 600
        while process.poll() is None and time.monotonic() < deadline:
            if cancelled is None and (running := slurm("squeue", "-h", "-t", "R", "-o", "%i").split()):
                slurm("scancel", cancelled := running[0])
            time.sleep(0.2)
        process.kill()
    assert process.returncode == 0, log.read_text()[-4000:]

    jobs = [
        line.split("|")
        for line in slurm("squeue", "-h", "-t", "all", "-S", "i", "-o", "%T|%m|%l|%k").splitlines()
    ]
    assert [state for state, *_ in jobs] == ["CANCELLED"] + 4 * ["COMPLETED"]
    assert [comment.split("_")[1] for *_, comment in jobs] == [
        "mock",
        "mock",
        "accumulate",
        "accumulate",
        "bootstrap",
    ]
    first, second = ((int(job[1].removesuffix("M")), int(job[2].removesuffix(":00"))) for job in jobs[:2])
    assert second == (2 * first[0], 2 * first[1])
    assert not list(tmp_path.rglob("hacked"))
    assert_same(*(qmle.read_result(run.results / "estimates/desi_lite") for run in (remote, local)))


def test_a_surveys_jobs_use_several_cores_and_read_nothing_of_the_paper(tmp_path, cluster):
    deltas = small_survey.write(tmp_path / "deltas", files=2)
    keys = KEYS | {"bootstrap": 50}
    survey = {"files": "deltas", "cores_per_job": 2, "settings": keys}
    workflow = Workflow(tmp_path, {"name": "survey", "survey": survey, "paper": {"runs": "none at all"}})
    workflow.environment["SLURM_CONF"] = cluster
    target = "results/survey/estimates/forest/power.fits"
    with workflow.start(target, "--profile", "slurm", *OPTIONS) as process:
        try:
            printed = process.communicate(timeout=600)[0]
        finally:
            process.kill()
    assert process.returncode == 0, printed[-4000:]

    listing = ["squeue", "-h", "-t", "all", "-S", "i", "-o", "%T %C %k"]
    jobs = [
        line.split()
        for line in subprocess.check_output(listing, env=workflow.environment, text=True).splitlines()
    ]
    assert [(state, cores, comment.split("_")[1]) for state, cores, comment in jobs] == [
        ("COMPLETED", "2", "index"),
        ("COMPLETED", "2", "accumulate"),
        ("COMPLETED", "1", "bootstrap"),
    ]
    assert "on 2 cores" in (workflow.results / "logs/forest/iteration1/accumulate0.log").read_text()
    assert_same(qmle.read_result(tmp_path / target), qmle.estimate(deltas, keys))
