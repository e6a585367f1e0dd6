"""The files of raw mocks, as astropy and qsonic read them."""

import numpy as np
import pytest
import yaml
from astropy.io import fits
from numpy.testing import assert_allclose

from qmle.cli.main import main
from qmle.desi.mock_config import suitable_config, well_covered_range
from qmle.mocks import raw_observing
from qmle.mocks.raw_files import CATALOGUE_FILES, piece_files
from qmle.mocks.raw_quasars import draw_quasars
from qmle.mocks.raw_settings import parse_raw_mocks
from qmle.mocks.raw_spectra import generate_piece
from qmle.settings import parse_settings

KEYS = {
    "kind": "desi_raw",
    "count": 6,
    "quasars_per_file": 3,
    "z_qso_min": 2.6,
    "z_qso_max": 3.5,
    "exposures": 2,
    "dlas": {"per_redshift": 4, "completeness": 0.5},
    "bal": {"probability": 1},
}
MOCKS = parse_raw_mocks(KEYS)


def write(folder, *options, **keys):
    config = folder.parent / "given.yaml"
    config.write_text(yaml.safe_dump(KEYS | keys))
    return main(["mock", "--output", str(folder), "--config", str(config), "--cores", "1", *options])


def files_in(folder):
    return {path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("raw") / "mocks"
    assert write(folder) == 0
    return folder


def test_the_files_are_those_announced(folder):
    of_pieces = {name for piece in range(2) for name in piece_files(MOCKS, piece).values()}
    assert files_in(folder) == {"mocks.yaml", "config.yaml", *CATALOGUE_FILES, *of_pieces}
    assert parse_raw_mocks(yaml.safe_load((folder / "mocks.yaml").read_text())) == MOCKS
    config = yaml.safe_load((folder / "config.yaml").read_text())
    assert parse_settings(config["survey"]["settings"]).bins.z_range[0] < 1050 * 3.6 / 1215.67 - 1


def test_the_config_keeps_to_wavelengths_with_forests_enough_for_qsonic(tmp_path):
    mocks = parse_raw_mocks({})
    z = np.array([quasar.z for piece in range(mocks.pieces) for quasar in draw_quasars(mocks, piece)])
    blue, red = suitable_config(mocks, tmp_path)["survey"]["raw"]["observed"]
    forests = [np.sum((1050 * (1 + z) <= at) & (at <= 1180 * (1 + z))) for at in (blue, red, red + 1)]
    assert min(forests[:2]) >= 200 > forests[2]
    assert well_covered_range(MOCKS) is None


def test_the_catalogue_lists_some_of_the_true_dlas(folder):
    listed, true = fits.getdata(folder / "dlas.fits", "DLACAT"), fits.getdata(folder / "truth/dlas.fits")
    assert 0 < len(listed) < len(true)
    assert np.array_equal(listed["Z_DLA"], true["Z_DLA"][true["LISTED"]])


def test_compression_loses_nothing(folder):
    piece = generate_piece(MOCKS, 1)
    with fits.open(folder / piece_files(MOCKS, 1)["coadd"]) as file:
        assert np.array_equal(file["R_MASK"].data > 0, piece.arms["R"].bad)
        for matrix, quasar in zip(file["R_RESOLUTION"].data, piece.quasars, strict=True):
            assert np.array_equal(
                matrix, raw_observing.reported_matrix(quasar.resolution)[:, raw_observing.ARMS["R"]]
            )


@pytest.mark.slow
@pytest.mark.parametrize("exposures", [False, True])
def test_qsonic_reads_the_spectra(folder, exposures):
    pytest.importorskip("qsonic")
    from qsonic.catalog import read_quasar_catalog
    from qsonic.io import get_spectra_reader_function

    catalogue = read_quasar_catalog(str(folder / "quasars.fits"), keep_surveys=["main"])
    read = get_spectra_reader_function(
        str(folder / "healpix"), ["B", "R"], False, False, False, False, exposures
    )
    spectra, piece = read(catalogue[:3]), generate_piece(MOCKS, 0)
    arm = piece.arms["B"] if exposures else piece.arms["B"].coadd()
    expected = (arm.flux * ~arm.bad).swapaxes(0, 1).reshape(-1, 2751)
    assert np.array_equal([spectrum.flux["B"] for spectrum in spectra], expected)
    assert_allclose(spectra[0].reso["B"].sum(axis=0), 1, atol=0.02)
    if exposures:
        assert [spectrum.catrow["NIGHT"] for spectrum in spectra[:2]] == [20210101, 20210102]


@pytest.mark.slow
def test_qsonic_masks_what_the_truth_masks(folder):
    pytest.importorskip("qsonic")
    from qsonic.catalog import read_quasar_catalog
    from qsonic.io import read_onehealpix_file_data_coadd
    from qsonic.masks import BALMask, DLAMask, SkyMask

    catalogue = read_quasar_catalog(str(folder / "quasars.fits"), keep_surveys=["main"])
    masks = [
        SkyMask(str(folder / "sky_mask.txt")),
        BALMask([catalogue]),
        DLAMask(str(folder / "truth/dlas.fits"), no_mask_associated_metals=True),
    ]
    assert len(masks[0].mask_obs_frame) == 8
    for spectrum in read_onehealpix_file_data_coadd(catalogue[:3], str(folder / "healpix"), ["B", "R"], True):
        spectrum.set_forest_region(3600, 7000, 1050, 1180)
        for mask in masks:
            mask.apply(spectrum)
        true = fits.getdata(folder / piece_files(MOCKS, 0)["deltas"], str(spectrum.targetid))
        ours = true["IVAR"][: len(spectrum.forestivar["B"])] == 0
        # Its list of BAL lines is longer than ours, and rounded.
        assert np.mean(spectrum.forestivar["B"][ours] == 0) > 0.97


def test_only_earlier_mocks_are_replaced(tmp_path, capsys):
    folder, small = tmp_path / "my mocks [1]", {"arms": ["B"], "dlas": False, "exposures": None}
    assert write(folder, **small, count=2, quasars_per_file=1) == 0
    (folder / "truth/notes.txt").write_text("precious")
    assert write(folder, "--overwrite", **small) != 0
    assert "notes.txt" in capsys.readouterr().err
    (folder / "truth/notes.txt").rename(folder / "notes.txt")
    assert main(["mock", "--output", str(folder), "--count", "1", "--overwrite"]) == 0
    assert files_in(folder) == {"delta-0.fits", "mocks.yaml", "settings.yaml", "notes.txt"}
