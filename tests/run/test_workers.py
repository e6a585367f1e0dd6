"""Workers, forked as on Linux and spawned as on macOS."""

import multiprocessing
import os
import signal
import subprocess
import sys
import threading
from functools import partial

import pytest
import small_survey
from small_survey import KEYS, assert_same, write_yaml
from workflow_runner import Workflow

import qmle
from qmle.notices import notify_once, progress_bar
from qmle.run.workers import run_jobs

# Every Python that finds this on its path spawns its workers, and notes which program asked for them.
SITE_CUSTOMIZE = """
import multiprocessing, pathlib, sys
spawning, get_context = multiprocessing.get_context("spawn"), multiprocessing.get_context
def spawn_instead(method=None):
    if method is None:
        return get_context()
    with pathlib.Path(__file__).with_name("pools").open("a") as file:
        print(sys.argv[0], file=file)
    return spawning
multiprocessing.get_context = spawn_instead
"""
UNGUARDED_SCRIPT = """
import qmle, qmle.run.planning as planning
planning._SHORTEST_SECONDS, planning._MOST_OVERHEAD = 0.01, 1  # So few forests would make one batch.
print("the script runs")
qmle.write_result(qmle.estimate({spectra}, "settings.yaml", cores=2), "power.fits")
"""


@pytest.fixture
def spawned_by(tmp_path, monkeypatch):
    """Makes new processes spawn their workers. It gives a function that lists the programs that did."""
    (tmp_path / "site").mkdir()
    (tmp_path / "site/sitecustomize.py").write_text(SITE_CUSTOMIZE)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path / "site"), prepend=os.pathsep)
    monkeypatch.chdir(tmp_path)
    small_survey.write(tmp_path / "deltas", files=2)
    write_yaml(tmp_path / "settings.yaml", KEYS)
    return (tmp_path / "site/pools").read_text


def python(*words):
    done = subprocess.run([sys.executable, *words], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-4000:]
    return done.stdout


@pytest.mark.slow
def test_the_workflow_with_spawned_workers(tmp_path, spawned_by):
    survey = {"files": "deltas", "settings": KEYS, "cores_per_job": 2}
    target = "results/survey/estimates/forest/power.fits"
    Workflow(tmp_path, {"name": "survey", "survey": survey}).run(target, cores=2)
    assert_same(qmle.read_result(target), small_survey.estimate())
    assert "index.py" in spawned_by()
    assert "accumulate.py" in spawned_by()


@pytest.mark.slow
def test_the_command_line_with_spawned_workers(spawned_by):
    python("-m", "qmle", "estimate", "deltas", "--config", "settings.yaml", "--cores", "2", "--output", "out")
    assert_same(qmle.read_result("out"), small_survey.estimate())
    python("-m", "qmle", "mock", "--kind", "desi_raw", "--count", "101", "--cores", "2", "--output", "raw")
    assert len(spawned_by().splitlines()) >= 2


@pytest.mark.parametrize("spectra", ["'deltas'", "qmle.read_spectra('deltas')"], ids=["files", "forests"])
def test_spawned_workers_do_not_run_the_users_script_again(tmp_path, spawned_by, spectra):
    (tmp_path / "script.py").write_text(UNGUARDED_SCRIPT.format(spectra=spectra))
    assert python("script.py") == "the script runs\n"
    assert_same(qmle.read_result("power.fits"), small_survey.estimate())
    assert "script.py" in spawned_by()


@pytest.mark.parametrize(
    ("die", "code", "message"),
    [
        (signal.raise_signal, signal.SIGKILL, "was killed, most likely for lack of memory"),
        (signal.raise_signal, signal.SIGUSR1, f"died of signal {signal.SIGUSR1:d} "),
        (os._exit, 3, "died with status 3;"),
    ],
)
def test_only_a_killed_worker_is_put_down_to_memory(die, code, message):
    with pytest.raises(qmle.QmleError, match=message):
        list(run_jobs(die, [code] * 2, 2))


@pytest.mark.skipif(sys.platform != "linux", reason="a spawned worker cannot import this file")
def test_one_worker_of_every_pool_gives_notices(capfd):
    for pool in ("first", "second"):
        list(run_jobs(partial(notify_in_both, multiprocessing.Barrier(2)), [pool] * 4, 2))
    assert capfd.readouterr().err == "first\nsecond\n"


def notify_in_both(barrier, message):
    barrier.wait()
    notify_once(message)


def test_a_progress_bar_starts_no_thread_beside_which_workers_would_be_forked():
    before = set(threading.enumerate())
    with progress_bar(total=1, disable=True):
        assert set(threading.enumerate()) <= before
