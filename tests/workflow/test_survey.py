"""A user's own files through the workflow."""

import os
import random
import signal
import subprocess
import time

import pytest
import small_survey
from small_survey import KEYS, assert_same
from workflow_runner import Workflow

import qmle
from qmle.io.spectra.picca_writer import write_picca

ODD = "my [deltas] 'a' \"b\" $(touch hacked)"


def test_iterations_bootstrap_and_side_band_under_odd_names(tmp_path):
    deltas, sideband = (
        small_survey.write(tmp_path / ODD, files=2),
        small_survey.write(tmp_path / "sb", 1, seed=1),
    )
    (deltas / "notes.md").write_text("not a spectrum")
    keys = KEYS | {"iterations": 9, "bootstrap": 50}
    changes = {"iterations": 1, "bootstrap": 0, "fiducial": "none"}
    survey = {"files": [ODD], "settings": keys, "sideband": {"files": "sb", "settings": changes}}
    workflow = Workflow(tmp_path, {"name": 'it\'s $(touch hacked) & "more"', "survey": survey})
    workflow.run()

    result = qmle.read_result(workflow.results)
    expected = qmle.subtract_sideband(qmle.estimate(deltas, keys), qmle.estimate(sideband, keys | changes))
    assert_same(result, expected)
    assert result.settings == expected.settings
    assert result.converged
    assert 1 < result.iteration == expected.iteration < 9
    assert len(list(workflow.results.glob("estimates/forest/iteration*"))) == result.iteration
    assert "notes.md" in (workflow.results / "summary.txt").read_text()

    workflow.run("--report", "report.html")
    assert "correlation.png" in (tmp_path / "report.html").read_text()
    assert not list(tmp_path.rglob("hacked"))
    assert not workflow.pending()


@pytest.mark.slow
def test_an_earlier_verdict_of_convergence_does_not_outlive_a_change(tmp_path):
    deltas = small_survey.write(tmp_path / "deltas", files=1)
    workflow, ended_at = Workflow(tmp_path, {"name": "survey"}), []
    for changes in ({}, {"fiducial": "none", "smoothing": "linear"}, {}):
        keys = KEYS | {"iterations": 9} | changes
        workflow.run(config={"name": "survey", "survey": {"files": "deltas", "settings": keys}})
        result, expected = qmle.read_result(workflow.results), qmle.estimate(deltas, keys)
        assert_same(result, expected)
        assert result.iteration == expected.iteration
        ended_at.append(result.iteration)
    assert ended_at[0] != ended_at[1]


@pytest.mark.slow
def test_kills_and_damage(tmp_path):
    deltas = small_survey.write(tmp_path / "deltas", files=4)
    workflow = Workflow(
        tmp_path, {"name": "survey", "survey": {"files": "deltas", "files_per_batch": 1, "settings": KEYS}}
    )
    batches = workflow.results / "estimates/forest/iteration1"

    with (tmp_path / "killed.log").open("w") as log:
        process = workflow.start("--cores", "1", stdout=log, stderr=subprocess.STDOUT, start_new_session=True)
        while process.poll() is None and "(Rule: accumulate)" not in (tmp_path / "killed.log").read_text():
            time.sleep(0.01)
        finished = {path: path.stat().st_mtime_ns for path in batches.glob("batch*.npz")}
        time.sleep(random.Random(0).uniform(0, 2))
        os.killpg(process.pid, signal.SIGKILL)
        process.wait()
    assert finished
    assert not (workflow.results / "power.fits").exists()
    workflow.run("--unlock")
    workflow.run()
    assert {path: path.stat().st_mtime_ns for path in finished} == finished
    assert_same(qmle.read_result(workflow.results), qmle.estimate(deltas, KEYS))

    earlier = (workflow.results / "power.fits").read_bytes()
    (batches / "batch2.npz").write_bytes((batches / "batch1.npz").read_bytes())
    printed = workflow.run(fails=True)
    assert "batch2.npz: it repeats the batch in" in printed
    assert "Traceback" not in printed
    assert (workflow.results / "power.fits").read_bytes() == earlier


def test_a_file_replaced_under_its_old_size_and_time_reruns_its_batch_alone(tmp_path):
    deltas = small_survey.write(tmp_path / "deltas", files=2)
    (tmp_path / "ids.txt").write_text("5\n")
    keys = KEYS | {"cuts": {"exclude_ids": str(tmp_path / "ids.txt")}}
    survey = {"files": "deltas", "files_per_batch": 1, "settings": keys}
    # Nothing of the paper is read, so its faults do no harm.
    workflow = Workflow(tmp_path, {"name": "survey", "survey": survey, "paper": {"runs": "none at all"}})
    target = "results/survey/estimates/forest/power.fits"
    workflow.run(target)

    # The new file holds a copy of the first file's first forest.
    every = small_survey.forests()
    overwrite_unnoticed(
        deltas / "delta-1.fits", lambda path: write_picca(path, [every[0], *small_survey.forests(11, seed=2)])
    )
    assert workflow.batches_made_by(target) == ["forest/iteration1/batch1.npz"]
    result, expected = qmle.read_result(tmp_path / target), qmle.estimate(deltas, keys)
    assert result.forests == 23
    assert_same(result, expected)
    assert result.sums.tally.to_json() == expected.sums.tally.to_json()

    overwrite_unnoticed(tmp_path / "ids.txt", lambda path: path.write_text("4\n"))
    assert "plan" in workflow.pending(target)


def overwrite_unnoticed(path, write):
    """As `cp -p` would, from a file of the same size and time."""
    before, other = path.stat(), path.parent.parent / "other"
    write(other)
    path.write_bytes(other.read_bytes())
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert (path.stat().st_size, path.stat().st_ino) == (before.st_size, before.st_ino)


def test_a_target_of_the_paper_under_a_surveys_config(tmp_path):
    small_survey.write(tmp_path / "deltas", files=1)
    workflow = Workflow(tmp_path, {"name": "both", "survey": {"files": "deltas", "settings": KEYS}})
    pending = workflow.pending("table2", "results/both/estimates/clean/power.fits", "survey")
    assert (pending["forecast"], pending["index"], pending["result"]) == (3, 1, 2)
