"""A user's own files through the workflow."""

import os
import random
import signal
import subprocess
import sys
import time
from dataclasses import replace

import numpy as np
import pytest
import quasar_flux
import small_survey
import yaml
from small_survey import KEYS, assert_same
from workflow_runner import Workflow, assert_all_end, descendants, wait_until

import qmle
from qmle.cli.main import main
from qmle.inference.comparison import compare_powers
from qmle.inference.error_budget import with_error_budget
from qmle.mocks.delta_files import write_picca
from qmle.report.summary import comparison_summary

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


def test_a_job_ends_when_snakemake_alone_is_killed(tmp_path):
    small_survey.write(tmp_path / "deltas", files=1)
    workflow = Workflow(tmp_path, {"name": "survey", "survey": {"files": "deltas", "settings": KEYS}})
    long_job = "import job, time\nopen('started', 'w').close()\ntime.sleep(300)\n"
    (tmp_path / "workflow/scripts/index.py").write_text(long_job)
    with workflow.start("--cores", "1", stdout=subprocess.DEVNULL) as process:
        try:
            wait_until((tmp_path / "started").exists)
            jobs = descendants(process)
        finally:
            process.kill()
        assert jobs
        assert_all_end(jobs)


def test_a_file_replaced_under_its_old_size_and_time_reruns_its_batch_alone(tmp_path):
    deltas = small_survey.write(tmp_path / "deltas", files=2)
    (tmp_path / "ids.txt").write_text("5\n")
    keys = KEYS | {"cuts": {"exclude_ids": str(tmp_path / "ids.txt")}}
    survey = {"files": "deltas", "files_per_batch": 1, "settings": keys}
    # A fault in the paper's part of the config does no harm.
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

    # After an edit to a reader the files are read again, and show that no forest has changed.
    reader = tmp_path / "src/qmle/spectra/reader_findings.py"
    reader.write_text(reader.read_text().replace("files with no forests", "empty files"))
    assert "index" in workflow.pending(target)
    assert workflow.batches_made_by(target) == []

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


@pytest.mark.slow
def test_variants_splits_and_a_budget_rerun_only_what_differs(tmp_path):
    deltas = small_survey.write(tmp_path / "deltas", files=2, count=60)
    cut = {"cuts": {"exclude_ids": list(range(10))}}
    keys = KEYS | {
        "splits": ["random"],
        "systematics": {"dla_completeness": {"variant": "cut", "share": 0.5}},
    }
    survey = {"files": "deltas", "settings": keys, "variants": {"cut": {"settings": cut}}}
    workflow = Workflow(tmp_path, {"name": "survey", "survey": survey})
    assert workflow.batches_made_by() == ["forest-cut/iteration1/batch0.npz", "forest/iteration1/batch0.npz"]

    result, variant = qmle.read_result(workflow.results), qmle.read_result(workflow.results / "variants/cut")
    baseline, expected = qmle.estimate(deltas, KEYS), qmle.estimate(deltas, KEYS | cut)
    assert_same(result, baseline)
    assert_same(variant, expected)
    assert len(result.splits) == 1
    term = with_error_budget(baseline, result.settings.systematics, {"cut": expected}).systematics.terms
    (name,) = term
    np.testing.assert_allclose(result.systematics.terms[name].values, term[name].values, rtol=1e-4)
    comparison = compare_powers(expected, baseline, names=("cut", "baseline"))
    assert (workflow.results / "variants.txt").read_text() == comparison_summary(comparison) + "\n"

    keys["systematics"]["noise_scale"] = 0.02
    survey["variants"]["smooth-1.0"] = {"settings": {"smoothing": "linear"}}
    assert workflow.batches_made_by() == []
    assert len(qmle.read_result(workflow.results).systematics.terms) == 2
    assert qmle.read_result(workflow.results / "variants/smooth-1.0").settings.smoothing == "linear"

    workflow.run("--report", "report.html")
    page = (tmp_path / "report.html").read_text()
    for name in (
        "diagnostics.png",
        "worst_forests.txt",
        "splits.png",
        "budget.png",
        "smooth-1.0/comparison.png",
    ):
        assert name in page

    del survey["variants"]["smooth-1.0"]
    assert "no variant of this config makes results/survey/variants/smooth-1.0" in workflow.run()
    assert [path.name for path in (workflow.results / "variants").iterdir()] == ["cut"]
    assert (workflow.results / "variants.txt").read_text() == comparison_summary(comparison) + "\n"
    assert qmle.read_result(workflow.results / "removed_variants/1/smooth-1.0").settings.smoothing == "linear"
    assert not workflow.pending()


def test_the_last_variant_is_set_aside_with_its_list_but_not_by_a_dry_run(tmp_path):
    small_survey.write(tmp_path / "deltas", files=1)
    workflow = Workflow(tmp_path, {"name": "survey", "survey": {"files": "deltas", "settings": KEYS}})
    old = ["variants/gone/power.fits", "variants/gone/comparison.txt", "variants.txt"]
    others = ["variants/my notes/notes.txt", "removed_variants/1/gone/power.fits"]
    for name in old + others:
        (workflow.results / name).parent.mkdir(parents=True, exist_ok=True)
        (workflow.results / name).write_text(name)
    assert workflow.pending()["set_aside_variants"] == 1
    assert all((workflow.results / name).exists() for name in old)

    assert "results/survey/removed_variants/2" in workflow.run("set_aside_variants")
    for name in old:
        assert not (workflow.results / name).exists()
        assert (workflow.results / "removed_variants/2" / name.removeprefix("variants/")).read_text() == name
    for name in others:
        assert (workflow.results / name).read_text() == name


@pytest.mark.slow
def test_a_fitted_mean_flux(tmp_path):
    for forest in small_survey.forests(6):
        columns = [forest.wavelength, 0.8 * (1 + forest.delta), forest.ivar / 0.8**2]
        np.savetxt(tmp_path / f"{forest.id}.txt", np.transpose(columns), header="wavelength flux ivar")
    keys = KEYS | {"input": {"mean_flux": "fitted"}, "resolution": {"source": "fixed", "sigma": 40}}
    files = [str(tmp_path / f"{number}.txt") for number in range(6)]
    workflow = Workflow(tmp_path, {"name": "survey", "survey": {"files": files, "settings": keys}})
    workflow.run(target := "results/survey/estimates/forest/power.fits")
    result, expected = qmle.read_result(tmp_path / target), qmle.estimate(files, keys)
    assert_same(result, expected)
    assert result.settings.input.mean_flux == expected.settings.input.mean_flux != "fitted"


@pytest.mark.slow
def test_a_fitted_continuum_is_the_same_in_any_batches_and_from_every_front_end(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "flux").mkdir()
    sample = quasar_flux.quasars()
    for first in range(3):
        quasar_flux.write_quasars(tmp_path / f"flux/{first}.fits", sample[first::3])
    dlas = [[quasar.id, (1 + quasar.z) * 1100 / 1215.67 - 1, 20.4] for quasar in sample[:2]]
    keys = quasar_flux.SETTINGS | {"z_bins": {"first": 2.6, "width": 1, "count": 2}, "rebin": 140}
    keys |= {"masks": {"observed": [[4499, 4521]], "absorbers": dlas}}
    keys |= {"splits": [{"by": "z_qso", "edges": [3.0]}]}
    changes = {"cuts": {"rest_frame": [1268, 1380]}}
    survey = {"files": "flux", "settings": keys, "files_per_batch": 1}
    survey["sideband"] = {"files": "flux", "settings": changes}
    workflow = Workflow(tmp_path, {"name": "survey", "survey": survey})
    workflow.run()
    assert len([name for name in workflow.batches() if name.startswith("forest/")]) == 3
    assert (workflow.results / "continuum.png").exists()

    (tmp_path / "keys.yaml").write_text(yaml.safe_dump(keys))
    assert main(["estimate", "flux", "--config", "keys.yaml", "--output", "forest", "--cores", "2"]) == 0
    forest, sideband = qmle.read_result("forest"), qmle.estimate("flux", keys | changes)
    result = qmle.read_result(workflow.results)
    assert_same(result, qmle.subtract_sideband(forest, sideband))
    assert result.continuum == forest.continuum != sideband.continuum
    assert qmle.read_result(workflow.results / "estimates/sideband").continuum == sideband.continuum
    assert [group.forests for group in result.splits[0].groups] == [6, 6]
    assert "pixels masked by masks.absorbers" in (workflow.results / "summary.txt").read_text()


@pytest.mark.slow
def test_exposures_from_several_files_under_a_config_in_utf16(tmp_path):
    quasars, rng = small_survey.forests(30), np.random.default_rng(0)
    for night in (1, 2, 3):
        exposures = [
            replace(
                forest,
                delta=forest.delta + rng.normal(0, 0.3, len(forest.delta)),
                exposure=night,
                night=night,
            )
            for forest in rng.permutation(quasars)
        ]
        write_picca(tmp_path / f"deltas/{{night}} {night}.fits", exposures)
    keys = KEYS | {"cross_exposure": {"differ_in": ["night"]}, "bootstrap": 50}
    config = {"name": "forêt", "survey": {"files": "deltas", "files_per_batch": 1, "settings": keys}}
    (tmp_path / "my.yaml").write_text(yaml.safe_dump(config, allow_unicode=True), encoding="utf-16")
    target = "results/forêt/estimates/forest/power.fits"
    command = [sys.executable, "-m", "qmle", "workflow", target, "--cores", "1", "--configfile", "my.yaml"]
    subprocess.run(command, cwd=tmp_path, env=Workflow(tmp_path, config).environment, check=True)
    assert_same(qmle.read_result(tmp_path / target), qmle.estimate(tmp_path / "deltas", keys))
