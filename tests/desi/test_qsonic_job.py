"""The cost of a run of qsonic, its failures, and what is counted after it."""

import os
import re
import subprocess
import sys
from dataclasses import replace

import fitsio
import numpy as np
import pytest
from workflow_runner import Workflow, assert_all_end, descendants, wait_until

from qmle.desi import qsonic_job
from qmle.desi.qsonic_job import QsonicJob
from qmle.errors import QmleError

JOB = QsonicJob(
    words=[],
    links={},
    observed=(3600, 7000),
    quasars=5000,
    spectra=5000,
    region_angstrom=450,
    groups=12,
    too_few="too few quasars",
    notes={},
)


def test_a_job_takes_no_more_processes_than_it_has_files_or_memory_for():
    assert [JOB.processes(cores) for cores in (1, 4, 64)] == [1, 4, 12]
    assert JOB.processes(64, megabytes=JOB.megabytes(3) + 10) == 3
    assert JOB.processes(64, megabytes=100) == 1


DR1 = replace(
    JOB, quasars=450_000, spectra=450_000, groups=15_000, files=15_000, file_bytes=15_000 * 219 * 10**6
)


def test_the_time_counts_the_files_and_more_processes_read_no_faster_than_their_node():
    def reading(processes):
        return DR1.seconds(processes) - replace(DR1, files=0, file_bytes=0).seconds(processes)

    assert reading(1) == pytest.approx(10 * reading(10))
    assert reading(128) == pytest.approx(reading(64), rel=0.01)


def test_a_node_that_is_too_small_for_one_process_is_refused():
    with pytest.raises(QmleError, match=r"`survey.node_memory_mb` is 32000; use a larger node"):
        DR1.processes_on_node(128, 32_000, attempt=1)


@pytest.mark.slow
def test_every_attempt_of_dr1s_run_fits_its_node(tmp_path):
    """The job stops before it starts qsonic, on a calibration that is missing."""
    pytest.importorskip("qsonic")
    (tmp_path / "healpix/main/dark").mkdir(parents=True)
    (tmp_path / "quasars.fits").touch()
    survey = {"raw": {"spectra": "healpix", "quasars": "quasars.fits"}, "node_memory_mb": 480_000}
    workflow = Workflow(tmp_path, {"name": "node", "survey": survey})
    (workflow.results / "qsonic/forest/inputs").mkdir(parents=True)
    job = replace(DR1, links={"flux-calibration": "missing.fits"})
    qsonic_job.write_job(job, workflow.results / "qsonic/forest/job.json")
    words = ["results/node/qsonic/forest/notes.json", "--allowed-rules", "qsonic", "--retries", "2"]
    printed = workflow.run(*words, cores=128, fails=True)
    assert "missing.fits" in printed
    megabytes, minutes, processes = (
        [int(value) for value in re.findall(rf"resources: .*\b{name}=(\d+)", printed)]
        for name in ("mem_mb", "runtime", "qsonic_processes")
    )
    assert len(megabytes) == 3 and all(470_000 < each <= 480_000 for each in megabytes)
    assert processes[0] > processes[1] > processes[2]
    assert job.megabytes(processes[0]) <= megabytes[0] < job.megabytes(processes[0] + 1)
    assert 90 <= minutes[0] <= 150  # DR1 allowed its own runs 120.

    workflow.config["survey"]["node_memory_mb"] = 32_000
    printed = workflow.run(*words, cores=128, fails=True)
    assert "qmle: error: qsonic needs about" in printed and "Traceback" not in printed


@pytest.mark.parametrize(
    ("printed", "status", "unfinished", "message"),
    [
        ("t - INFO: Total time spent is 1 mins.\n", 0, 0, None),
        ("usage: ...\n-c: error: unrecognized arguments: --x\n", 0, 1, "(unrecognized arguments: --x)"),
        ("t - ERROR: VarLSSFitter failed at more than 40% points.\n", 1, 1, "too few quasars"),
        ("t - INFO: All 0 spectra are read in 0.0 mins.\n", 1, 1, "lower min-rsnr"),
        (
            "t - CRITICAL: Unexpected error on Rank1: full. Abort.\nt - INFO: Total time spent",
            0,
            1,
            "Rank1: full",
        ),
        ("t - INFO: Reading spectra.\n", -9, 1, "was killed and left no message, as when memory"),
        ("t - INFO: Reading spectra.\n", 0, 2, "was killed"),
        ("t - INFO: Reading spectra.\n", 3, 1, "status 3"),
    ],
)
def test_qsonics_failures_become_one_line(printed, status, unfinished, message):
    line = qsonic_job.failure(printed, status, unfinished, JOB)
    assert line is None if message is None else message in line and "\n" not in line


def test_without_qsonic_one_message_names_the_extra(monkeypatch):
    monkeypatch.setattr(qsonic_job, "find_spec", lambda name: None)
    with pytest.raises(QmleError, match=re.escape("pip install '.[desi]'")):
        qsonic_job.require_qsonic()


def test_what_qsonic_left_out_is_counted(tmp_path):
    path = tmp_path / "continua.fits"
    fitsio.write(path, [np.arange(4990), np.arange(4990) >= 3], names=["TARGETID", "CONT_VALID"])
    assert qsonic_job._count_outcomes(JOB, path, "Iteration has NOT converged.").notes == {
        "quasars that qsonic left out for low S/N or too few pixels": 10,
        "spectra whose continuum qsonic could not fit": 3,
        "runs of qsonic that had not converged by their last iteration": 1,
    }


# It stands in for qsonic's own script, under the real launcher and our own program around it.
STAND_IN = """
import os, pathlib, sys, time
get_parser = print
def main():
    from mpi4py import MPI
    rank = MPI.COMM_WORLD.Get_rank()
    if sys.argv[1] == "wait":
        pathlib.Path(f"waiting{rank}").touch()
        time.sleep(300)
    if rank == 0:
        print("Total time spent is 0.0 mins.", flush=True)
    MPI.COMM_WORLD.Barrier()
    if sys.argv[1] == "die" and rank == 1:
        os.kill(os.getpid(), 9)
"""
FIT = """
import pathlib, sys
from qmle.desi.qsonic_job import fit_continua
fit_continua(pathlib.Path(sys.argv[1]), None, 2)
"""


@pytest.fixture
def stand_in(tmp_path, monkeypatch):
    pytest.importorskip("qsonic")
    package = tmp_path / "stand-in/qsonic"
    (package / "scripts").mkdir(parents=True)
    (package / "__init__.py").touch()
    (package / "io.py").write_text("read_onehealpix_file_mock = print\n")
    (package / "picca_continuum.py").write_text("class VarLSSFitter:\n    fit = None\n")
    (package / "scripts/qsonic_fit.py").write_text(STAND_IN)
    monkeypatch.setenv("PYTHONPATH", str(package.parent), prepend=os.pathsep)


def small_job(word):
    return replace(JOB, words=[word], observed=(3600, 3700), region_angstrom=1)


def test_a_process_killed_after_qsonics_last_line_fails_the_run(tmp_path, stand_in):
    for name in ("whole", "killed"):
        (tmp_path / name).mkdir()
    assert "Total time" in qsonic_job._run(small_job("finish"), tmp_path / "whole", tmp_path, 2)
    with pytest.raises(QmleError, match="a process of qsonic was killed"):
        qsonic_job._run(small_job("die"), tmp_path / "killed", tmp_path, 2)


def test_qsonic_ends_with_a_killed_job_and_the_next_job_has_a_folder_of_its_own(tmp_path, stand_in):
    qsonic_job.write_job(small_job("wait"), tmp_path / "job.json")
    folders = set()
    for _ in range(2):
        with subprocess.Popen([sys.executable, "-c", FIT, tmp_path]) as job:
            try:
                wait_until(lambda: {path.parent for path in tmp_path.glob(".*/waiting1")} - folders)
                started = descendants(job)
            finally:
                job.kill()
            assert len(started) >= 2
            assert_all_end(started)
        (folder,) = tmp_path.glob(".partial*")
        folders.add(folder)
