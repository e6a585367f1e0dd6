"""Catalogues and masks as users have them, on their way to qsonic. The spectra here are empty."""

import gzip
import re
from pathlib import Path

import fitsio
import numpy as np
import pytest

from qmle.desi.coverage import check_calibration_file
from qmle.desi.desi_findings import tally_of_notes
from qmle.desi.qsonic_inputs import prepare_inputs
from qmle.desi.raw_config import RawConfig
from qmle.errors import QmleError
from qmle.records.tally import FindingKind

COUNT = 300
IDS = 39_627_000_000_000_001 + np.arange(COUNT)
QUASARS = {
    "TARGETID": IDS,
    "Z": np.linspace(2.3, 3.0, COUNT),
    "RA": np.full(COUNT, 10.0),
    "DEC": np.full(COUNT, 20.0),
    "SURVEY": np.full(COUNT, "main"),
    "LASTNIGHT": np.full(COUNT, 20210501),
    "HPXPIXEL": 1200 + np.arange(COUNT) % 2,
}


def write(path, columns, extension=None):
    fitsio.write(path, list(columns.values()), names=list(columns), extname=extension, clobber=True)
    return str(path)


def write_spectra(ids, pixel, kind="coadd", start=3600.0):
    path = Path(f"healpix/main/dark/{pixel // 100}/{pixel}/{kind}-main-dark-{pixel}.fits")
    path.parent.mkdir(parents=True, exist_ok=True)
    write(path, {"TARGETID": ids}, "FIBERMAP")
    with fitsio.FITS(path, "rw") as file:
        file.write(np.array([start, 5800.0]), extname="B_WAVELENGTH")
        for part in ("FLUX", "IVAR", "MASK", "RESOLUTION"):
            file.write(np.zeros(2), extname=f"B_{part}")
    return path


@pytest.fixture(autouse=True)
def survey(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("quasars.fits", QUASARS, "QSO_CAT")
    for odd in (0, 1):
        write_spectra(IDS[odd::2], 1200 + odd)


def prepare(**keys):
    raw = RawConfig(**{"spectra": "healpix", "quasars": "quasars.fits"} | keys)
    return prepare_inputs(raw, Path("out"), Path("calibration/attributes.fits"))


def refused(message, **keys):
    with pytest.raises(QmleError, match=re.escape(message)):
        prepare(**keys)


def text(content):
    Path("table.txt").write_text(content)
    return "table.txt"


def test_the_range_is_narrowed_to_the_spectra_and_what_is_left_out_is_counted():
    write_spectra(IDS[:-2:2], 1200)
    job = prepare(observed=[4000, 7000])
    too_near = int(np.sum(QUASARS["Z"] < 4000 / (1180 - 0.2 * 130) - 1))
    assert job.notes == {
        "quasars whose 1050 to 1180 Å lies outside the observed range": too_near,
        "quasars of the catalogue that are not in their file of spectra": 1,
    }
    assert job.quasars == COUNT - too_near - 1 == len(fitsio.read("out/inputs/quasars.fits"))
    assert {"--wave1=4000.0", "--wave2=4720.0", "--arms=B", "--save-by-hpx"} <= set(job.words)


def test_a_catalogue_in_a_spreadsheets_csv_gives_the_same_as_in_fits():
    prepare()
    expected = fitsio.read("out/inputs/quasars.fits")
    rows = [
        f"{i};{z!r};10;20; MAIN;20210501;{p}".replace(".", ",")
        for i, z, p in zip(IDS, QUASARS["Z"].tolist(), QUASARS["HPXPIXEL"], strict=True)
    ]
    lines = ["targetid;z;target_ra;target_dec;survey;coadd_lastnight;healpix", *rows]
    Path("q[1].csv").write_text("\r\n".join(lines), encoding="utf-16")
    prepare(quasars="q[1].csv")
    assert fitsio.read("out/inputs/quasars.fits").tolist() == expected.tolist()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"Z": None}, "needs the column Z"),
        ({"LASTNIGHT": None}, "blinded"),
        ({"LASTNIGHT": np.full(COUNT, 59335)}, "YYYYMMDD"),
        ({"Z": np.where(np.arange(COUNT) == 6, np.nan, 2.5)}, "row 7: Z must be between"),
        ({"Z": np.full(COUNT, 0.5)}, "only for z = 2.05 to"),
        ({"TARGETID": IDS.astype(float)}, "with all its digits"),
        ({"TARGETID": np.r_[IDS[0], IDS[:-1]]}, "row 2: this TARGETID stands in an earlier row"),
        ({"TARGETID": IDS + 1000}, "give the catalogue of these spectra"),
        ({"SURVEY": np.full(COUNT, "--outdir=/")}, "SURVEY must be a name"),
        ({"SURVEY": np.full(COUNT, "sv3")}, "coadd-sv3-dark-1200.fits: no such file (2 of the 2"),
    ],
)
def test_a_bad_catalogue_is_refused(changes, message):
    write("bad.fits", {name: column for name, column in (QUASARS | changes).items() if column is not None})
    refused(message, quasars="bad.fits")


def test_files_on_which_qsonic_would_misplace_spectra_are_refused():
    write_spectra(np.repeat(IDS[1::2], 2), 1201)
    refused("coadd them first")
    path = write_spectra(IDS[1::2], 1201, start=3600.4)
    refused("other wavelengths")
    path.write_bytes(path.read_bytes()[:-100])
    refused("coadd-main-dark-1201.fits: the FITS file is truncated")


def test_a_wrong_folder_or_arm_is_refused_with_the_right_one():
    refused("give healpix", spectra=".")
    refused("set `survey.raw.arms` to [B]", arms=["B", "R"])


def test_exposures_are_counted_and_may_be_compressed():
    write("quasars.fits", QUASARS | {"PETAL_LOC": np.zeros(COUNT, int)})
    first, _ = (write_spectra(np.tile(IDS[odd::2], 3), 1200 + odd, "spectra") for odd in (0, 1))
    Path(f"{first}.gz").write_bytes(gzip.compress(first.read_bytes()))
    first.unlink()
    assert prepare(exposures=True).spectra == 3 * COUNT
    assert "PETAL_LOC" not in fitsio.read("out/inputs/quasars.fits").dtype.names


def test_too_few_quasars_are_refused_with_the_range_that_would_do():
    write("far.fits", QUASARS | {"Z": np.r_[np.full(COUNT - 3, 2.75), 2.0, 3.5, 4.0]})
    refused("narrow `survey.raw.observed` to [3938, 4425]", quasars="far.fits")


def test_the_real_tile_is_refused_as_too_few(shared):
    pytest.importorskip("healpy")
    tile = shared / "data/desi_tile"
    with pytest.raises(QmleError, match=r"too few quasars: \d+ spectra .* give a catalogue with more"):
        prepare(spectra=tile / "coadds", quasars=tile / "quasars.fits")


def test_a_calibration_must_cover_the_spectra():
    refused("give quasars from z = 1.12 to 1.78 in `calibration.quasars`", calibration=True)
    wavelength = 3660 + 120 * np.arange(10.0)
    errors = np.where(wavelength > 4000, 0.01, 0)
    write("attributes.fits", {"LAMBDA": wavelength, "ETA": np.ones(10), "E_VAR_LSS": errors}, "VAR_FUNC")
    check_calibration_file(Path("attributes.fits"), (3960, 4800), noise=True)
    with pytest.raises(QmleError, match="noise only from 3960 to 4800"):
        check_calibration_file(Path("attributes.fits"), (3600, 4800), noise=True)


def test_the_mean_flux_is_interpolated_and_extended_only_a_little():
    def mean_flux(z):
        return np.exp(-0.0025 * (1 + z) ** 3.7)

    table = text("z,mean_flux\n" + "".join(f"{z},{mean_flux(z)}\n" for z in np.arange(2.05, 3.1, 0.1)))
    prepare(mean_flux=table)
    stats = fitsio.read("out/inputs/mean_flux.fits", "STATS")
    assert stats["LAMBDA"][[0, -1]].tolist() == [3600, 4720]
    np.testing.assert_allclose(stats["MEANFLUX"], mean_flux(stats["LAMBDA"] / 1215.67 - 1), rtol=1e-3)

    Path("out/inputs/mean_flux.fits").rename("qsonics_own.fits")
    prepare(mean_flux="qsonics_own.fits")
    np.testing.assert_allclose(fitsio.read("out/inputs/mean_flux.fits")["MEANFLUX"], stats["MEANFLUX"])
    refused("extend the table", mean_flux=text("2.4 0.8\n3.0 0.7\n"))
    refused("table.txt: the mean flux is a share", mean_flux=text("1.9 80\n3.0 70\n"))


def test_dlas_take_their_own_redshift_and_a_logarithm_and_count_once():
    ids, z_qso = IDS[[5, 5, 9]], QUASARS["Z"][[5, 5, 9]]
    fits = write(
        "dlas.fits", {"TARGETID": ids, "Z": z_qso, "Z_DLA": np.full(3, 2.1), "NHI": np.full(3, 21.0)}
    )
    table = text("TARGETID z N_HI\n" + "".join(f"{i} 2.1 1e21\n" for i in (*ids, 7)))
    for file, rows in ((fits, 3), (table, 4)):
        assert prepare(dlas=file).notes == {
            "DLAs in survey.raw.dlas": rows,
            "DLAs within the core of another, and taken to be the same": 1,
            "DLAs masked": 2,
        }
        assert fitsio.read("out/inputs/dlas.fits", "DLACAT").tolist() == [(i, 2.1, 21.0) for i in ids[1:]]
    refused(
        "the quasars' own redshift",
        dlas=write("z.fits", {"TARGETID": ids, "Z": z_qso, "NHI": np.full(3, 21.0)}),
    )
    refused("would mask nothing", dlas=text("TARGETID Z_DLA NHI\n7 2.1 20.5\n"))
    refused(
        "line 2: z = 2.1 with N_HI = 2.5 is no absorber", dlas=text(f"TARGETID Z_DLA NHI\n{IDS[0]} 2.1 2.5\n")
    )


def test_dlas_that_dr1_would_have_cut_are_counted():
    notes = prepare(dlas=text(f"TARGETID Z_DLA NHI\n{IDS[0]} 2.1 20.1\n{IDS[1]} 2.1 20.4\n")).notes
    assert notes["DLAs masked"] == 2
    assert notes["of the masked DLAs have log N_HI below 20.3, which DR1 left unmasked"] == 1


def test_a_mask_that_meets_no_chosen_quasar_is_noted_as_zero():
    job = prepare(observed=[4000, 7000], dlas=text(f"TARGETID Z_DLA NHI\n{IDS[0]} 2.1 21\n"))
    assert job.notes["DLAs masked"] == 0
    assert not any(word.startswith("--dla-mask") for word in job.words)


def test_troughs_come_from_desis_columns_or_from_rows():
    columns = {
        f"{end}_CIV_{width}": np.full((COUNT, 3), -1.0) for end in ("VMIN", "VMAX") for width in (450, 2000)
    }
    columns["VMIN_CIV_450"][4, 1], columns["VMAX_CIV_450"][4, 1] = 1000, 1600
    columns["VMIN_CIV_2000"][4, 0], columns["VMAX_CIV_2000"][4, 0] = 5000, 9000
    refused("needs the column VMIN_CIV_450", bal=True)
    write("quasars.fits", QUASARS | columns)
    for source in (True, text(f"TARGETID,VMIN,VMAX\n{IDS[4]},1000,1600\n{IDS[4]},5000,9000\n")):
        assert "--bal-mask-catalog=inputs/bal.fits" in prepare(bal=source).words
        (row,) = fitsio.read("out/inputs/bal.fits")
        assert row["TARGETID"] == IDS[4]
        assert (row["VMIN_CIV_450"].tolist(), row["VMAX_CIV_450"].tolist()) == ([1000, 5000], [1600, 9000])
    refused("thousands separators", bal=text('TARGETID,VMIN,VMAX\n"39,627,000","1,000.5","1,600.5"\n'))
    refused("outflow speeds", bal=text(f"TARGETID,VMIN,VMAX\n{IDS[4]},-1600,-1000\n"))


@pytest.mark.parametrize(
    "content",
    [
        "# type wave_min wave_max frame\nCaK 3930.0 3938.5 OBS\nHg 4356 4362 OBS\n",
        "CaK 3930.0 3938.5 obs\nHg 4356 4362 obs\n",
        "CaK 3930.0 3938.5\nHg 4356 4362\n",
        "3930.0 3938.5\n4356 4362\n",
        "wave_min [nm],wave_max [nm]\n393,393.85\n435.6,436.2\n",
    ],
)
def test_sky_masks_in_several_forms(content):
    prepare(sky_mask=text(content))
    rows = [line.split() for line in Path("out/inputs/sky_mask.txt").read_text().splitlines()[1:]]
    np.testing.assert_allclose([list(map(float, row[1:3])) for row in rows], [[3930, 3938.5], [4356, 4362]])
    assert [row[3] for row in rows] == ["OBS", "OBS"]


@pytest.mark.parametrize(
    ("content", "message"),
    [("a 3930 3938 RF_DLA\n", "OBS or RF"), ("3938 3930\n", "the lower one first"), ("393 394\n", "in Å")],
)
def test_a_sky_mask_that_would_mask_nothing_is_refused(content, message):
    refused(message, sky_mask=text(content))


def test_the_masks_tables_mean_here_what_they_mean_under_masks():
    job = prepare(sky_mask=text("# in air\n4358.335 4360\n9000 9010\n"))
    (_, low, _, _) = Path("out/inputs/sky_mask.txt").read_text().splitlines()[1].split()
    assert float(low) == pytest.approx(4359.560, abs=2e-3)  # The mercury line, in vacuum.
    assert list(job.notes.values()) == [2, 1]

    write("quasars.fits", QUASARS | {"RA": 10 + np.arange(COUNT) / 100})
    prepare(dlas=text('QSO,RA,Dec,zabs,logN\n[HB89] 0040+197,10.0503,20.0002,"2.1,2.2,","21,20.5,"\n'))
    assert fitsio.read("out/inputs/dlas.fits").tolist() == [(IDS[5], 2.1, 21), (IDS[5], 2.2, 20.5)]


@pytest.mark.parametrize(
    ("key", "content", "code"),
    [
        ("sky_mask", "1060 1066\n", "sky_wrong_frame"),
        ("sky_mask", "# 4356 4362\n", "sky_mask_empty"),
        ("dlas", "TARGETID Z_DLA NHI\n", "no_dla_masked"),
        ("bal", "TARGETID VMIN VMAX\n", "no_bal_masked"),
    ],
)
def test_a_mask_that_does_nothing_warns(key, content, code):
    tally = tally_of_notes(prepare(**{key: text(content)}).notes)
    assert [finding.code for finding in tally.of_kind(FindingKind.DOUBT)] == [code]
