"""DESI's releases as they come: DR1's public catalogues, DR3's folders, and quickquasars' files."""

import re
import shutil
from functools import partial
from pathlib import Path

import fitsio
import numpy as np
import pytest

import qmle
from qmle.desi import qsonic_main, sample
from qmle.desi.qsonic_inputs import prepare_inputs
from qmle.desi.qsonic_job import fit_continua
from qmle.desi.raw_config import RawConfig
from qmle.errors import QmleError
from qmle.mocks.raw_files import write_catalogues, write_piece
from qmle.mocks.raw_quasars import draw_quasars
from qmle.mocks.raw_settings import parse_raw_mocks
from qmle.records.tally import Tally

qsonic_io = pytest.importorskip("qsonic.io")

MOCKS = parse_raw_mocks(
    {
        "count": 500,
        "quasars_per_file": 250,
        "z_qso_min": 1.0,
        "z_qso_max": 2.9,
        "arms": ["B"],
        "exposures": 2,
        "true_deltas": False,
        "catalogues": "dr1",
    }
)
PUBLIC = {
    "spectra": "desi/healpix",
    "quasars": "desi/quasars.fits",
    "surveys": ["main"],
    "observed": [3690, 4290],
    "dlas": "desi/dlas.fits",
    "bal": True,
    "calibration": {"quasars": "desi/tile_quasars.fits"},
}


def write_mocks(mocks, folder):
    for piece in range(mocks.pieces):
        write_piece(mocks, piece, folder)
    write_catalogues(mocks, folder)
    return folder


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    return write_mocks(MOCKS, tmp_path_factory.mktemp("dr1"))


@pytest.fixture(autouse=True)
def in_a_new_folder(release, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("desi").symlink_to(release)


def prepare(raw):
    job = prepare_inputs(raw, Path("out"), Path("calibration/attributes.fits"))
    return job, fitsio.read("out/inputs/quasars.fits")


def write(path, columns, extension=None):
    fitsio.write(path, list(columns.values()), names=list(columns), extname=extension, clobber=True)
    return str(path)


def columns_of(path, *names):
    table = fitsio.read(path)
    return {name: table[name] for name in names}


def true_redshifts(ids):
    z = {quasar.id: quasar.z for piece in range(MOCKS.pieces) for quasar in draw_quasars(MOCKS, piece)}
    return [z[id_] for id_ in ids.tolist()]


def test_the_mocks_have_the_faults_of_the_public_catalogues():
    zlya, tiles = fitsio.read("desi/quasars.fits"), fitsio.read("desi/tile_quasars.fits")
    assert zlya["Z"].min() > 1.6 and tiles["Z"].min() < 1.05
    assert not any("NIGHT" in name for name in zlya.dtype.names)
    assert {"VMIN_CIV_450", "HPXPIXEL"}.isdisjoint(tiles.dtype.names)
    # By DESI's data model, the real file holds 2,182,309 rows in 778 MiB.
    assert fitsio.read_header("desi/tile_quasars.fits", 1)["NAXIS1"] == round(778 * 2**20 / 2_182_309)
    assert len(tiles) == 2 * MOCKS.count + 100


@pytest.mark.parametrize("exposures", [False, True])
def test_the_forests_catalogue_takes_its_nights_from_the_spectra(exposures):
    job, quasars = prepare(RawConfig(**PUBLIC, exposures=exposures))
    assert set(quasars["LASTNIGHT"]) == {20220102}
    assert job.notes["DLAs masked"] > 0 < job.notes["quasars whose BAL troughs were masked"]
    files = list(Path("desi/healpix").rglob("spectra-*" if exposures else "coadd-*"))
    assert (job.files, job.file_bytes) == (2, sum(file.stat().st_size for file in files))


def test_the_cure_for_a_calibration_without_near_quasars_works():
    with pytest.raises(QmleError, match=r"`calibration.quasars` \(DR1 has them in QSO_cat_iron_cumulative"):
        prepare(RawConfig(**PUBLIC | {"calibration": True}))
    job, quasars = prepare(RawConfig(**PUBLIC).calibration_run)
    assert job.observed == (3690, 4290)
    assert len(set(quasars["TARGETID"])) == len(quasars) > 100
    assert quasars["Z"].tolist() == true_redshifts(quasars["TARGETID"])  # Those of the deepest tile.
    assert set(quasars["LASTNIGHT"]) == {20220102}
    assert {"TILEID", "PETAL_LOC"}.isdisjoint(quasars.dtype.names)
    assert list(job.notes.items())[:3] == [
        ("quasars of other surveys", 50),
        ("rows of the catalogue whose program is not dark", 50),
        ("rows of the catalogue that repeat a quasar under another tile or survey", MOCKS.count),
    ]


def test_the_far_ends_of_the_public_redshifts_need_no_spectra():
    tiles = fitsio.read("desi/tile_quasars.fits")
    ends = tiles[-3:].copy()
    ends["TARGETID"], ends["Z"], ends["TARGET_DEC"] = [1, 2, 3], [-0.004, 0.05, 6.9], 80
    fitsio.write("wide.fits", np.concatenate([tiles, ends]), extname="QSO_CAT")
    _, expected = prepare(RawConfig(**PUBLIC).calibration_run)
    _, quasars = prepare(RawConfig(**PUBLIC | {"calibration": {"quasars": "wide.fits"}}).calibration_run)
    assert quasars.tolist() == expected.tolist()


def test_a_quasar_of_two_surveys_is_taken_from_the_main_one():
    names = ("TARGETID", "Z", "TARGET_RA", "TARGET_DEC")
    twice = {name: np.tile(column, 2) for name, column in columns_of("desi/quasars.fits", *names).items()}
    twice["SURVEY"] = np.repeat(["sv3", "main"], len(twice["Z"]) // 2)
    _, expected = prepare(RawConfig(**PUBLIC))
    for surveys in (["main"], None):
        keys = {"quasars": write("twice.fits", twice), "surveys": surveys, "bal": False}
        assert prepare(RawConfig(**PUBLIC | keys))[1].tolist() == expected.tolist()


def test_the_shared_catalogue_of_several_surveys_is_read(shared):
    path = shared / "data/catalogues/QSO_cat_fuji_dark_healpix.fits.gz"
    raw = RawConfig(spectra="desi/healpix", quasars=path, rest_frame=[800, 11000])
    assert len(sample.catalogue_coverage(raw).blue) == len(set(fitsio.read(path)["TARGETID"]))


def assert_qsonic_reads_the_same(raw, read):
    """What `read` gets from the catalogue that qsonic is given equals the mocks' own files, row for row."""
    from qsonic.catalog import read_quasar_catalog

    job, _ = prepare(raw)
    catalogue = read_quasar_catalog("out/inputs/quasars.fits", is_mock="--mock-analysis" in job.words)
    spectra = [
        spectrum
        for pixel in np.unique(catalogue["HPXPIXEL"])
        for spectrum in read(catalogue[catalogue["HPXPIXEL"] == pixel])
    ]
    assert len(spectra) == job.spectra == prepare(RawConfig(**PUBLIC))[0].spectra
    parts = ("FIBERMAP", "B_FLUX", "B_MASK", "B_RESOLUTION")
    ids, flux, mask, matrices = (np.concatenate([fitsio.read(f, p) for f in coadds()]) for p in parts)
    rows = [ids["TARGETID"].tolist().index(spectrum.targetid) for spectrum in spectra]
    assert np.array_equal([spectrum.flux["B"] for spectrum in spectra], (flux * (mask == 0))[rows])
    return np.array([spectrum.reso["B"] for spectrum in spectra]), matrices[rows]


def coadds():
    return sorted(Path("desi/healpix").rglob("coadd-*"))


def copy(source, name):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    return Path(shutil.copy(source, name))


def write_dr3(pixels_from):
    """The mocks in DR3's layout, with a catalogue that still has the HPXPIXEL of nside 64."""

    def unique(pixel):
        return pixel + 4 * 64**2

    unique_pixels = np.full(12 * 128**2, -1)
    for file in coadds():
        pixel = int(file.parent.name)
        u = unique(pixel)
        copy(file, f"dr3/spectra/main/dark/{u // 100}/{u}/coadd-main-dark-{u}.fits")
        unique_pixels[4 * pixel : 4 * pixel + 4] = u
    columns = columns_of("desi/quasars.fits", "TARGETID", "Z", "TARGET_RA", "TARGET_DEC", "HPXPIXEL")
    if pixels_from == "column":
        columns["UNIQPIX"] = unique(columns["HPXPIXEL"])
    else:
        fitsio.write("dr3/spectra/main/dark/hpix2upix-main-dark.fits", unique_pixels, extname="HPIX2UPIX")
    return RawConfig(spectra="dr3/spectra", quasars=write("dr3.fits", columns), observed=PUBLIC["observed"])


@pytest.mark.parametrize("pixels_from", ["column", "map"])
def test_dr3s_pixels_come_from_the_catalogue_or_from_the_releases_map(pixels_from):
    raw = write_dr3(pixels_from)
    with pytest.raises(QmleError, match="give dr3/spectra"):
        prepare(raw.model_copy(update={"spectra": "dr3"}))
    read = qsonic_io.get_spectra_reader_function(raw.spectra, ["B"], False, False, False, False, False)
    assert np.array_equal(*assert_qsonic_reads_the_same(raw, read))


def write_quickquasars(nside, matrices_in):
    """The mocks in quickquasars' layout. At an nside below 64 they all fall in one pixel."""
    folder = Path(f"spectra-{nside}")
    by_pixel = {}
    for file in coadds():
        by_pixel.setdefault(int(file.parent.name) // (64 // nside) ** 2, []).append(file)
    for pixel, files in by_pixel.items():
        leaf = folder / f"{pixel // 100}/{pixel}"
        leaf.mkdir(parents=True)
        with fitsio.FITS(leaf / f"spectra-{nside}-{pixel}.fits", "rw") as spectra:
            spectra.write(fitsio.read(files[0], "B_WAVELENGTH"), extname="B_WAVELENGTH")
            for part in ("FIBERMAP", "B_FLUX", "B_IVAR", "B_MASK", "B_RESOLUTION"):
                rows = np.concatenate([fitsio.read(file, part) for file in files])[::-1].copy()
                if part != "B_RESOLUTION" or matrices_in == "spectra":
                    spectra.write(rows, extname=part)
        name = "B_RESOLUTION" if matrices_in == "truth" else "TRUTH"
        fitsio.write(leaf / f"truth-{nside}-{pixel}.fits", np.full((11, 2751), 0.25, "f4"), extname=name)
    quasars = write("zcat.fits", columns_of("desi/quasars.fits", "TARGETID", "Z", "TARGET_RA", "TARGET_DEC"))
    return RawConfig(spectra=folder, quasars=quasars, observed=PUBLIC["observed"])


@pytest.mark.parametrize(("nside", "matrices_in"), [(8, "spectra"), (16, "truth"), (64, "truth")])
def test_quickquasars_at_any_nside_and_with_its_matrices_in_either_place(nside, matrices_in):
    raw = write_quickquasars(nside, matrices_in)
    read = partial(
        qsonic_main.read_quickquasars,
        qsonic_io.read_onehealpix_file_mock,
        input_dir=raw.spectra,
        arms_to_keep=["B"],
        skip_resomat=False,
        read_true_continuum=False,
    )
    matrices, of_each_quasar = assert_qsonic_reads_the_same(raw, read)
    assert np.all(matrices == (of_each_quasar if matrices_in == "spectra" else 0.25))


def test_quickquasars_without_matrices_or_of_two_nsides_is_refused():
    raw = write_quickquasars(16, "neither")
    with pytest.raises(QmleError, match="B_RESOLUTION"):
        sample.choose_sample(raw, Tally())
    copy(next(Path("spectra-16").rglob("spectra-*")), "spectra-16/0/7/spectra-8-7.fits")
    with pytest.raises(QmleError, match=re.escape("nside 16 and 8")):
        sample.choose_sample(raw, Tally())


@pytest.mark.slow
def test_qsonic_makes_the_same_deltas_from_every_layout():
    # The other tests' mocks have too few forests for qsonic's fit of the variance.
    Path("desi").unlink()
    write_mocks(MOCKS.model_copy(update={"count": 750, "z_qso_min": 2.2, "exposures": None}), Path("desi"))

    def deltas(name, raw):
        prepare_inputs(RawConfig(**raw.model_dump() | {"options": {"num-iterations": 1}}), Path(name))
        fit_continua(Path(name), Path(name, "deltas"), cores=1)
        return sorted(qmle.read_spectra(Path(name, "deltas")), key=lambda forest: forest.id)

    dr1 = RawConfig(**{key: PUBLIC[key] for key in ("spectra", "quasars", "observed")})
    expected = deltas("of_dr1", dr1)
    assert len(expected) > 500
    for name, raw in (("of_dr3", write_dr3("column")), ("of_mocks", write_quickquasars(8, "spectra"))):
        for forest, same in zip(deltas(name, raw), expected, strict=True):
            assert forest.id == same.id
            assert np.allclose(forest.delta, same.delta, rtol=0, atol=1e-6)
            assert np.array_equal(forest.resolution_matrix, same.resolution_matrix)
            assert forest.blinded == (name == "of_dr3")
