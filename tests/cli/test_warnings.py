"""Doubts about the data reach every output."""

from dataclasses import replace

import desi_forests
import pytest
import small_survey

import qmle
from qmle.cli.main import main
from qmle.mocks.delta_files import write_picca


@pytest.fixture
def spiked(tmp_path):
    """Quasar 4 has a spike, and a second file repeats two forests."""
    forests = desi_forests.sample(8)
    forests[3] = replace(forests[3], delta=forests[3].delta + 40 * (forests[3].wavelength == 4180))
    write_picca(tmp_path / "deltas/a.fits", forests)
    write_picca(tmp_path / "deltas/b.fits", forests[:2])
    return [
        str(tmp_path / "deltas"),
        "--config",
        str(small_survey.write_yaml(tmp_path / "s.yaml", desi_forests.KEYS)),
    ]


def warning_lines(text):
    return [line.removeprefix("Warning: ") for line in text.splitlines() if line.startswith("Warning:")]


def test_from_the_warning_to_its_cure(spiked, tmp_path, capsys):
    output = tmp_path / "out"
    (output / ".partial-a1b2c3d4").mkdir(parents=True)
    assert main(["estimate", *spiked, "--output", str(output), "--cores", "1"]) == 0
    printed, result = capsys.readouterr(), qmle.read_result(output)
    assert "cuts.outlier_sigma" in result.warnings[0]
    assert warning_lines(printed.out) == list(result.warnings)
    assert warning_lines((output / "summary.txt").read_text()) == list(result.warnings)
    assert "0/10 [00:00<?" in printed.err
    assert (output / "diagnostics.png").read_bytes().startswith(b"\x89PNG")
    assert not list(output.glob(".*"))

    cured = qmle.estimate(
        spiked[0], desi_forests.KEYS | {"cuts": {"exclude_ids": output / "worst_forests.txt"}}
    )
    assert (result.forests, cured.forests, cured.warnings) == (8, 7, ())


def test_inspect_gives_those_that_need_no_estimate(spiked, capsys):
    assert main(["inspect", *spiked]) == 0
    printed = capsys.readouterr().out
    assert "10, of which 8 would be used" in printed
    (warning,) = warning_lines(printed)
    assert "a.fits, HDU 4 (ID 4)" in warning


def test_a_side_bands_warnings_are_kept():
    forest = qmle.estimate(desi_forests.sample(3), desi_forests.KEYS)
    flux = [replace(f, delta=f.delta + 1) for f in desi_forests.sample(3, seed=1)]
    (warning,) = qmle.subtract_sideband(forest, qmle.estimate(flux, desi_forests.KEYS)).warnings
    assert warning.startswith("In the side band: The mean of δ")


def test_write_result_takes_a_new_folder_and_compresses(tmp_path):
    result = qmle.estimate(desi_forests.sample(3), desi_forests.KEYS)
    qmle.write_result(result, f"{tmp_path}/new/")
    qmle.write_result(result, tmp_path / "power.fits.gz")
    assert (tmp_path / "power.fits.gz").read_bytes()[:2] == b"\x1f\x8b"
    for path in ("new/power.fits", "power.fits.gz"):
        small_survey.assert_same(qmle.read_result(tmp_path / path), result)
