"""The cost of a run of qsonic, its failures, and what is counted after it."""

import re

import fitsio
import numpy as np
import pytest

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


@pytest.mark.parametrize(
    ("printed", "status", "message"),
    [
        ("t - INFO: Total time spent is 1 mins.\n", 0, None),
        ("usage: ...\n-c: error: unrecognized arguments: --x\n", 0, "(unrecognized arguments: --x)"),
        ("t - ERROR: VarLSSFitter failed at more than 40% points.\n", 1, "too few quasars"),
        ("t - INFO: All 0 spectra are read in 0.0 mins.\n", 1, "lower min-rsnr"),
        (
            "t - CRITICAL: Unexpected error on Rank1: full. Abort.\nt - INFO: Total time spent",
            0,
            "Rank1: full",
        ),
        ("t - INFO: Reading spectra.\n", -9, "memory"),
    ],
)
def test_qsonics_failures_become_one_line(printed, status, message):
    line = qsonic_job.failure(printed, status, JOB)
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
