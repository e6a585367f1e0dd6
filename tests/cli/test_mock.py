"""`qmle mock` and the picca files that it writes."""

import argparse

import numpy as np
import pytest
import yaml
from astropy.io import fits
from numpy.testing import assert_allclose

from qmle.cli.mock_command import add_mock_arguments, mock
from qmle.errors import QmleError
from qmle.mocks.blocks import blocks
from qmle.mocks.delta_settings import parse_survey
from qmle.mocks.delta_spectra import generate
from qmle.settings import parse_settings


def run(folder, *options):
    parser = argparse.ArgumentParser()
    add_mock_arguments(parser)
    return mock(parser.parse_args(["--output", str(folder), *map(str, options)]))


@pytest.mark.parametrize("kind", ["desi_like", "desi_lite"])
def test_files_hold_the_mocks(tmp_path, kind):
    folder = tmp_path / "my mocks [1] (a)"
    assert run(folder, "--kind", kind, "--count", 5, "--seed", 3, "--forests-per-file", 2) == 0
    survey = parse_survey({"kind": kind, "count": 5, "seed": 3})
    assert parse_survey(yaml.safe_load((folder / "mocks.yaml").read_text())) == survey
    low, high = parse_settings(yaml.safe_load((folder / "settings.yaml").read_text())).bins.z_range

    forests = [f for block in blocks(survey) for stack in generate(survey, block) for f in stack.forests()]
    tables = []
    for path in sorted(folder.glob("*.fits")):
        with fits.open(path) as file:
            file.verify("exception")
            tables += [hdu.copy() for hdu in file[1:]]
    for table, forest in zip(tables, forests, strict=True):
        data, header = table.data, table.header
        wavelength = data["LAMBDA"] if kind == "desi_like" else 10 ** data["LOGLAM"]
        assert_allclose(wavelength, forest.wavelength, rtol=1e-14)
        assert low <= wavelength[0] / 1215.67 - 1 < wavelength[-1] / 1215.67 - 1 <= high
        assert np.array_equal(data["DELTA"], forest.delta)
        assert np.array_equal(data["IVAR"], forest.ivar)
        assert header["TARGETID"] == forest.id
        assert_allclose(
            [header["Z"], header["MEANRESO"]], [forest.z_qso, forest.resolution_sigma], rtol=1e-13
        )
        assert {"RA", "DEC", "MEANSNR"} <= set(header)
        if kind == "desi_like":
            assert np.array_equal(data["RESOMAT"], forest.resolution_matrix)


def test_runs_are_never_mixed(tmp_path):
    run(tmp_path, "--count", 3, "--forests-per-file", 1)
    with pytest.raises(QmleError, match="--overwrite"):
        run(tmp_path, "--count", 1)
    run(tmp_path, "--count", 1, "--overwrite")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["delta-0.fits", "mocks.yaml", "settings.yaml"]


@pytest.mark.parametrize("name", ["delta-0.fits", "delta-7.fits.gz", "settings.yaml", "mocks.yaml"])
def test_other_files_are_never_replaced(tmp_path, name):
    (tmp_path / name).write_text("precious")
    with pytest.raises(QmleError, match=name):
        run(tmp_path, "--count", 1, "--overwrite")
    assert (tmp_path / name).read_text() == "precious"


def test_options_override_the_config(tmp_path):
    (tmp_path / "in.yaml").write_text("count: 9\nnoise: 1e-3\n")
    run(tmp_path / "out", "--config", tmp_path / "in.yaml", "--count", 1)
    record = yaml.safe_load((tmp_path / "out/mocks.yaml").read_text())
    assert (record["count"], record["noise"]) == (1, 0.001)


@pytest.mark.parametrize(
    ("option", "value"), [("count", 0), ("forests-per-file", 0), ("config", "no-config")]
)
def test_bad_option_writes_nothing(tmp_path, option, value):
    with pytest.raises(QmleError, match=option):
        run(tmp_path / "out", f"--{option}", value)
    assert not (tmp_path / "out").exists()


def test_record_makes_the_same_spectra_again(tmp_path):
    run(tmp_path / "a", "--count", 2, "--seed", 7, "--kind", "desi_lite", "--varied")
    run(tmp_path / "b", "--config", tmp_path / "a/mocks.yaml")
    assert (tmp_path / "a/delta-0.fits").read_bytes() == (tmp_path / "b/delta-0.fits").read_bytes()


def test_a_quasars_exposures_lie_in_one_file_with_their_cards(tmp_path):
    (tmp_path / "in.yaml").write_text("exposures: {per_night: 2}\npetals: true\n")
    options = ["--count", 3, "--exposures", 3, "--forests-per-file", 2]
    run(tmp_path / "out", "--config", tmp_path / "in.yaml", *options)
    for number, quasars in enumerate((2, 1)):
        with fits.open(tmp_path / f"out/delta-{number}.fits") as file:
            headers = [hdu.header for hdu in file[1:]]
        assert [header["NIGHT"] for header in headers] == [20210101, 20210101, 20210102] * quasars
        assert len({header["TARGETID"] for header in headers}) == quasars
        assert len({(header["TARGETID"], header["EXPID"]) for header in headers}) == 3 * quasars
        assert all(header["FIBER"] // 500 == header["PETAL_LOC"] for header in headers)


def test_only_extracted_mocks_record_that_setting(tmp_path):
    run(tmp_path / "plain", "--count", 1)
    assert "extracted" not in (tmp_path / "plain/mocks.yaml").read_text()
    run(tmp_path / "extracted", "--count", 1, "--extracted")
    run(tmp_path / "again", "--config", tmp_path / "extracted/mocks.yaml")
    plain, extracted, again = (
        (tmp_path / name / "delta-0.fits").read_bytes() for name in ("plain", "extracted", "again")
    )
    assert plain != extracted == again
