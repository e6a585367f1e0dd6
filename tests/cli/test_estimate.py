"""`qmle estimate`, `qmle subtract` and `qmle fit`, as users run them."""

import resource
import shutil
import subprocess
import sys
import time
from dataclasses import replace

import numpy as np
import pytest
import small_survey
from astropy.io import fits
from small_survey import KEYS, assert_same, write_yaml
from spectrum_files import COLUMNS, forest_table, table, write_fits

import qmle
from qmle.cli.main import main
from qmle.config.settings_file import read_settings
from qmle.settings.estimation import Fiducial
from qmle.theory.fiducial import pd13_power


def arguments(folder, *paths, output="out", cores=1, **keys):
    settings = write_yaml(folder / "settings.yaml", KEYS | keys)
    words = [
        "estimate",
        *paths,
        "--config",
        settings,
        "--output",
        folder / output,
        "--cores",
        cores,
        "--quiet",
    ]
    return [str(word) for word in words]


def test_every_output_on_two_cores_and_a_file_given_twice(tmp_path, capsys):
    deltas = small_survey.write(tmp_path / "my 'deltas' $HOME")
    assert main(arguments(tmp_path, deltas, deltas / "delta-1.fits", cores=2, bootstrap=100)) == 0
    printed = capsys.readouterr().out
    for line in ("Forests used: 24", "1: files given more than once", "Empty bins: 9 of 21", "Convergence:"):
        assert line in printed
    assert_same(qmle.read_result(tmp_path / "out"), small_survey.estimate(bootstrap=100))
    names = "correlation.png diagnostics.png lyspeq p1d_qmle_desi.fits p1d_qmle_lym1d.fits"
    names += " power.ecsv power.fits power.png summary.txt worst_forests.txt"
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == names.split()


def test_one_id_in_several_tables_counts_each(tmp_path):
    path = write_fits(
        tmp_path / "arms.fits", forest_table(7), forest_table(7, COLUMNS | {"DELTA": -COLUMNS["DELTA"]})
    )
    one = qmle.estimate(write_fits(tmp_path / "one.fits", forest_table(7)), KEYS)
    both = qmle.estimate(path, KEYS)
    assert both.forests == 2
    np.testing.assert_allclose(both.sums.d, 2 * one.sums.d)


def truncated(path):
    path.write_bytes(write_fits(path, forest_table()).read_bytes()[:-3000])


def weight_only(path):
    write_fits(
        path,
        forest_table(77, {"LAMBDA": COLUMNS["LAMBDA"], "DELTA": COLUMNS["DELTA"], "WEIGHT": COLUMNS["IVAR"]}),
    )


@pytest.mark.parametrize(
    ("make", "keys", "words"),
    [
        (lambda path: None, {}, ["input.fits"]),
        (lambda path: path.mkdir(), {}, ["input.fits", "empty"]),
        (truncated, {}, ["input.fits", "truncated"]),
        (weight_only, {}, ["input.fits", "77", "WEIGHT"]),
        (lambda path: write_fits(path, table(TARGETID=77)), {}, ["input.fits", "77", "fixed"]),
        (
            lambda path: write_fits(path, forest_table(77, COLUMNS | {"LAMBDA": COLUMNS["LAMBDA"] / 10})),
            {},
            ["input.fits", "77", "wavelength_unit"],
        ),
        (
            lambda path: write_fits(path, forest_table()),
            {"z_bins": {"first": 4}},
            ["outside the z bins", "z_bins"],
        ),
        (
            lambda path: write_fits(path, forest_table()),
            {"iteration": 2},
            ["settings.yaml", "did you mean iterations"],
        ),
        (lambda path: write_fits(path, forest_table()), {"z_bins": {"count": 5000}}, ["limit is 8000"]),
    ],
)
@pytest.mark.parametrize("cores", [1, 2])
def test_a_fault_gets_one_message_and_leaves_nothing(tmp_path, capsys, make, keys, words, cores):
    make(tmp_path / "input.fits")
    assert main(arguments(tmp_path, tmp_path / "input.fits", cores=cores, **keys)) == 1
    (message,) = capsys.readouterr().err.splitlines()
    assert [word for word in words if word not in message] == []
    assert not (tmp_path / "out").exists()


def test_a_killed_run_resumes_from_its_finished_batches(tmp_path, monkeypatch):
    deltas = small_survey.write(tmp_path / "deltas", count=400)
    words, scratch = arguments(tmp_path, deltas), tmp_path / "out/.batches"
    with subprocess.Popen([sys.executable, "-m", "qmle", *words]) as process:
        while process.poll() is None and not list(scratch.glob("0*.npz")):
            time.sleep(0.005)
        process.kill()
    finished = {path: path.stat().st_mtime_ns for path in scratch.glob("0*.npz")}
    assert finished
    assert not (tmp_path / "out/power.fits").exists()

    with monkeypatch.context() as patch:
        patch.setattr(shutil, "rmtree", lambda *_, **__: None)  # Keeps the batches to be looked at.
        assert main(words) == 0
    assert {path: path.stat().st_mtime_ns for path in finished} == finished
    assert len(list(scratch.glob("0*.npz"))) > len(finished)
    assert_same(qmle.read_result(tmp_path / "out"), qmle.estimate(deltas, KEYS))


def test_a_solve_that_fails_keeps_the_finished_batches(tmp_path, monkeypatch):
    def refuse(*_):
        raise qmle.QmleError("one batch is damaged")

    monkeypatch.setattr("qmle.run.local.solve_files", refuse)
    assert main(arguments(tmp_path, small_survey.write(tmp_path / "deltas"))) == 1
    assert list(tmp_path.glob("out/.batches/*.npz"))


@pytest.mark.parametrize("room", [2000, 20_000], ids=["in a batch", "in the results"])
def test_a_full_disk_leaves_the_earlier_result_whole(tmp_path, room):
    deltas, output = small_survey.write(tmp_path / "deltas"), tmp_path / "out"
    assert main(arguments(tmp_path, deltas)) == 0
    before = {path: path.read_bytes() for path in output.rglob("*.*")}
    run = subprocess.run(
        [sys.executable, "-B", "-m", "qmle", *arguments(tmp_path, deltas, marginalize=2)],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (room, room)),
        capture_output=True,
        text=True,
    )
    assert run.returncode == 1
    assert "cannot write" in run.stderr
    assert "Traceback" not in run.stderr
    assert {path: path.read_bytes() for path in before} == before
    assert not list(output.rglob(".partial*"))


def test_subtract_takes_the_power_and_adds_the_covariance(tmp_path, capsys):
    forest, sideband = small_survey.estimate(bootstrap=50), small_survey.estimate(1, fiducial="none")
    for name, result in (("forest", forest), ("sideband", sideband)):
        qmle.write_result(result, tmp_path / name / "power.fits")
    assert (
        main(
            [
                "subtract",
                str(tmp_path / "forest"),
                str(tmp_path / "sideband"),
                "--output",
                str(tmp_path / "lya"),
            ]
        )
        == 0
    )
    assert "Side band subtracted" in capsys.readouterr().out
    with fits.open(tmp_path / "lya/power.fits") as file:
        np.testing.assert_allclose(file["POWER"].data["P"], forest.power - sideband.power)
        np.testing.assert_allclose(file["COVARIANCE"].data, forest.covariance + sideband.covariance)
        np.testing.assert_allclose(
            file["COVARIANCE_BOOTSTRAP"].data, forest.best_covariance + sideband.covariance
        )


def test_side_bands_that_do_not_fit_are_refused():
    forest, sideband = small_survey.estimate(), small_survey.estimate(1)
    for first, second, message in (
        (forest, forest, "forest's own"),
        (forest, small_survey.estimate(1, z_bins={"first": 2.25, "width": 0.1, "count": 3}), "other bins"),
        (qmle.subtract_sideband(forest, sideband), sideband, "already"),
    ):
        with pytest.raises(qmle.QmleError, match=message):
            qmle.subtract_sideband(first, second)


def test_fit_prints_settings_that_give_back_the_power(tmp_path, capsys):
    result, truth = small_survey.estimate(), Fiducial(A=0.05, n=-2.8, alpha=-0.2, B=3, beta=0.1, k1=0.03)
    power = pd13_power(truth, result.k, result.z)
    qmle.write_result(replace(result, theta=power - result.p_fid), tmp_path / "power.fits")
    assert main(["fit", str(tmp_path)]) == 0
    (tmp_path / "fit.yaml").write_text(capsys.readouterr().out)
    fitted = read_settings(tmp_path / "fit.yaml").fiducial
    np.testing.assert_allclose(pd13_power(fitted, result.k, result.z), power, rtol=1e-3)


def test_a_closed_pipe_is_no_fault(tmp_path):
    command = [sys.executable, "-m", "qmle", "inspect", small_survey.write(tmp_path)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.close()
        assert process.stderr.read() == b""


def test_help_loads_no_numerics():
    code = "import sys, qmle.cli.main; print(sorted({'numpy', 'pydantic'} & sys.modules.keys()))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
