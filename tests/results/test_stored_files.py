"""Accumulation files and power.fits: whole when read back, and refused when they should be."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import small_survey
from astropy.io import fits
from small_survey import KEYS

import qmle
from qmle import QmleError
from qmle.files.atomic import atomic_path
from qmle.inference.covariance.bootstrap import with_bootstrap
from qmle.records.tally import Tally, note
from qmle.results import accumulation, power_fits
from qmle.results.accumulation import Origin, read_accumulation, read_terms, total_of, write_accumulation
from qmle.run.accumulate import accumulate
from qmle.run.iteration import solve_files
from qmle.settings import parse_settings

SETTINGS = parse_settings(KEYS)
VERSION_3 = Path(__file__).parents[1] / "formats/v3"
VERSION_2 = Path(__file__).parents[1] / "formats/v2"
VERSION_1 = Path(__file__).parents[1] / "formats/v1"


def write_batch(path, batch, settings=SETTINGS, **origin):
    origin = Origin(**{"batch": batch, "spectra": f"files {batch}", "weights": ""} | origin)
    write_accumulation(path, accumulate(small_survey.forests(2, batch), settings), settings, origin)
    return path


@pytest.fixture
def batches(tmp_path):
    return [write_batch(tmp_path / f"batch{n}.npz", n) for n in range(2)]


def test_batches_add_up(batches):
    whole = accumulate(small_survey.forests(2, 0) + small_survey.forests(2, 1), SETTINGS)
    total = total_of(batches, parse_settings(KEYS | {"iterations": 3}), "")
    for name in ("d", "b", "t", "fisher", "forests", "chunks_by_z"):
        np.testing.assert_allclose(getattr(total, name), getattr(whole, name), rtol=1e-12)


def flip_a_bit(path, at=None):
    content = bytearray(path.read_bytes())
    content[at or len(content) // 2] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (Path.unlink, "missing"),
        (lambda path: path.write_bytes(b""), "damaged"),
        (lambda path: path.write_bytes(path.read_bytes()[:-40]), "damaged"),
        (flip_a_bit, "damaged"),
        (lambda path: np.savez(path, header=np.array([{}], dtype=object)), "damaged"),
        (lambda path: write_batch(path, 0), "repeats the batch in .*batch0"),
        (lambda path: write_batch(path, 2), "holds batch 2"),
        (lambda path: write_batch(path, 1, spectra="others"), "other spectra"),
        (lambda path: write_batch(path, 1, weights="later"), "another iteration"),
        (
            lambda path: write_batch(path, 1, parse_settings(KEYS | {"marginalize": 0})),
            r"other settings \(marginalize\)",
        ),
    ],
)
def test_a_file_that_does_not_belong_is_refused_by_name(batches, spoil, message):
    spoil(batches[1])
    with pytest.raises(QmleError, match=f"batch1.npz: .*{message}"):
        total_of(batches, SETTINGS, "", ["files 0", "files 1"])


def test_a_result_comes_back_whole(tmp_path):
    keys = {
        "bootstrap": 50,
        "window_subdivisions": 2,
        "iterations": 2,
        "fiducial": {"k1": float("inf"), "alpha": -0.5},
    }
    result = qmle.subtract_sideband(small_survey.estimate(**keys), small_survey.estimate(1))
    result.sums.tally.add(note("odd", 'files passed over (it\'s "Å" & $x.txt)'), 2)
    result = replace(result, sums=replace(result.sums, blinded=True))
    qmle.write_result(result, tmp_path / "power.fits")
    read = qmle.read_result(tmp_path)
    assert read.settings == result.settings
    assert read.sums.tally.to_json() == result.sums.tally.to_json()
    with_parts = {"settings", "sums", "bootstrap", "window", "quasar_shifts"}
    # The file keeps F and the warnings' sentences, but neither the inverse nor the codes.
    plain = vars(result).keys() - with_parts - {"kept_inverse", "warning_codes"}
    for name in plain | {"fisher", "blinded", "forests", "warnings"}:
        np.testing.assert_array_equal(getattr(read, name), getattr(result, name))
    for name in ("bootstrap", "window", "quasar_shifts"):
        np.testing.assert_equal(vars(getattr(read, name)), vars(getattr(result, name)))
    with fits.open(tmp_path / "power.fits") as file:
        in_the_data = file["FISHER"].fileinfo()["datLoc"]
    flip_a_bit(tmp_path / "power.fits", in_the_data)
    with pytest.raises(QmleError, match="damaged"):
        qmle.read_result(tmp_path)


def test_newer_versions_are_refused(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        for module in (accumulation, power_fits):
            patch.setattr(module, "FORMAT_VERSION", module.FORMAT_VERSION + 1)
        write_batch(tmp_path / "batch.npz", 0)
        qmle.write_result(small_survey.estimate(), tmp_path / "power.fits")
    for read, name in ((read_accumulation, "batch.npz"), (qmle.read_result, "power.fits")):
        with pytest.raises(QmleError, match=f"{name}: format version .* is newer .* upgrade qmle"):
            read(tmp_path / name)


def assert_within(stored, today):
    """Every stored key keeps its value. A section may have gained keys since."""
    for key, value in stored.items():
        if isinstance(value, dict):
            assert_within(value, today[key])
        else:
            assert today[key] == value, key


def test_files_of_version_1_still_open():
    """Never write these files anew: they stand for what users have stored."""
    result = qmle.read_result(VERSION_1 / "power.fits")
    with fits.open(VERSION_1 / "power.fits") as file:
        table = file["POWER"].data
        assert file["POWER"].header["FORMAT"] == 1
        np.testing.assert_array_equal(
            [result.power, result.error, result.sideband_power],
            [table["P"], table["ERROR"], table["P_SIDEBAND"]],
        )
        np.testing.assert_array_equal(result.best_covariance, file["COVARIANCE_BOOTSTRAP"].data)
        stored = json.loads(file["SETTINGS"].data["JSON"][0])
    assert_within(stored, json.loads(result.settings.model_dump_json()))
    assert qmle.estimate(small_survey.forests(), VERSION_1 / "settings.yaml").settings == result.settings

    batch = VERSION_1 / "batch0.npz"
    again = with_bootstrap(solve_files([batch], result.settings, None, Tally()), [read_terms(batch)])
    assert again.forests == result.forests == 24
    np.testing.assert_allclose(again.theta, result.theta, rtol=1e-8)
    np.testing.assert_allclose(again.window.matrix, result.window.matrix, atol=1e-8)
    assert np.isfinite(again.bootstrap.raw_error).sum() == 12


def test_files_of_version_2_still_open():
    """Never write these anew either."""
    result = qmle.read_result(VERSION_2)
    with fits.open(VERSION_2 / "power.fits") as file:
        table = file["POWER"].data
        assert file["POWER"].header["FORMAT"] == 2
        np.testing.assert_array_equal([result.power, result.correction], [table["P"], table["P_CORRECTION"]])
        np.testing.assert_array_equal(result.best_covariance, file["COVARIANCE_BOOTSTRAP"].data)
        np.testing.assert_array_equal(result.systematics.covariance, file["COVARIANCE_SYST"].data)
        np.testing.assert_array_equal(result.quasar_shifts.shifts, file["QUASAR_SHIFTS"].data)
        assert_within(
            json.loads(file["SETTINGS"].data["JSON"][0]), json.loads(result.settings.model_dump_json())
        )
    assert (result.blinding, result.sums.diagnostics.worst[0].fault) == ("desi_y3", "spikes")
    assert "cuts.outlier_sigma" in result.warnings[0]

    today = qmle.estimate(small_survey.forests(), VERSION_2 / "settings.yaml")
    assert today.settings == result.settings
    # The same quasars must fall in the same groups, or stored results could not be compared with new ones.
    filled, filled_today = (r.quasar_shifts.shifts.any(axis=1) for r in (result, today))
    assert filled_today.any()
    assert filled[filled_today].all()

    again = solve_files([VERSION_2 / "batch0.npz"], result.settings, None, Tally())
    np.testing.assert_allclose(again.theta, result.theta, rtol=1e-8)
    for found, stored in zip(again.splits[0].groups, result.splits[0].groups, strict=True):
        np.testing.assert_allclose(found.power, stored.power, rtol=1e-6)


def test_files_of_version_3_still_open():
    """Never write these anew either."""
    result = qmle.read_result(VERSION_3)
    with fits.open(VERSION_3 / "power.fits") as file:
        assert file["POWER"].header["FORMAT"] == 3
        np.testing.assert_array_equal(result.power, file["POWER"].data["P"])
        np.testing.assert_array_equal(result.systematics.covariance, file["COVARIANCE_SYST"].data)
        assert_within(
            json.loads(file["SETTINGS"].data["JSON"][0]), json.loads(result.settings.model_dump_json())
        )
    # The forests were on a logarithmic grid of 60 km/s, with σ = 35 km/s.
    np.testing.assert_allclose([result.pixel_widths[0], result.resolution_widths[0]], [60, 35])
    assert qmle.estimate(small_survey.forests(), VERSION_3 / "settings.yaml").settings == result.settings

    again = solve_files([VERSION_3 / "batch0.npz"], result.settings, None, Tally())
    np.testing.assert_allclose(again.theta, result.theta, rtol=1e-8)
    np.testing.assert_allclose(again.resolution_widths, result.resolution_widths)


def test_a_failed_write_keeps_the_old_file_and_the_next_clears_what_a_kill_left(tmp_path):
    path = tmp_path / "a [1].txt"
    path.write_text("old")
    (tmp_path / ".partial-0123abcd-a [1].txt").write_text("half")
    with pytest.raises(QmleError, match="No space"), atomic_path(path) as partial:
        partial.write_text("ne")
        raise OSError(28, "No space left on device")
    assert {file.name: file.read_text() for file in tmp_path.iterdir()} == {path.name: "old"}
