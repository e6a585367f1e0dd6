"""Files of other formats and pipelines are read, or are refused with what they are."""

import bz2
import gzip
import io
import lzma
import pickle
import sqlite3
import tarfile
import zipfile

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from spectrum_files import (
    COLUMNS,
    CONT,
    DELTA,
    IVAR,
    PIXELS,
    WAVELENGTH,
    assert_clean,
    read,
    table,
    write_binary,
    write_fits,
    write_forests,
    write_text,
)

from qmle.errors import QmleError
from qmle.files.text import read_text
from qmle.records.tally import Tally
from qmle.spectra import reader_findings
from qmle.spectra.finding import find_files

HDF5 = b"\x89HDF\r\n\x1a\n" + bytes(200)
GOOD = np.arange(PIXELS) % 10 != 3


def written_by(write):
    buffer = io.BytesIO()
    write(buffer)
    return buffer.getvalue()


def zipped(name):
    def write(buffer):
        with zipfile.ZipFile(buffer, "w") as archive:
            archive.writestr(zipfile.ZipInfo(name), "1 2 3")

    return written_by(write)


def tarred(buffer):
    with tarfile.open(fileobj=buffer, mode="w") as archive:
        archive.addfile(tarfile.TarInfo("delta.fits"))


def database():
    connection = sqlite3.connect(":memory:")
    connection.execute("create table spectra (flux)")
    content = connection.serialize()
    connection.close()
    return content


FOREIGN = [
    ("HDF5", HDF5),
    ("HDF5", bytes(512) + HDF5),
    ("HDF5", gzip.compress(HDF5)),
    ("Parquet", b"PAR1\x15\x04" + bytes(100)),
    ("Zstandard", b"\x28\xb5\x2f\xfd" + bytes(100)),
    ("npy", written_by(lambda file: np.save(file, DELTA))),
    ("npz", written_by(lambda file: np.savez(file, delta=DELTA))),
    ("pickle", pickle.dumps(COLUMNS)),
    ("zip archive", zipped("delta.fits")),
    ("spreadsheet", zipped("[Content_Types].xml")),
    ("tar archive", written_by(tarred)),
    ("tar archive", lzma.compress(written_by(tarred))),
    ("LZMA", lzma.compress(b"1 2 3", lzma.FORMAT_ALONE)),
    ("compressed twice", gzip.compress(gzip.compress(b"1 2 3"))),
    ("SQLite", database()),
    ("VOTable", written_by(lambda file: Table(COLUMNS).write(file, format="votable"))),
    ("web page", b"<!DOCTYPE html>\n<title>404</title>\n"),
    ("Git LFS", b"version https://git-lfs.github.com/spec/v1\noid sha256:12\nsize 34\n"),
]


@pytest.mark.parametrize(("name", "content"), FOREIGN, ids=[name for name, _ in FOREIGN])
def test_a_foreign_format_is_named(tmp_path, name, content):
    file = tmp_path / "data"
    file.write_bytes(content)
    for reading in (lambda: read(file), lambda: read_text(file), lambda: find_files([tmp_path], Tally())):
        with pytest.raises(QmleError, match=f"it is [^,]*{name}[^,]*, which qmle does not read"):
            reading()


def test_an_unknown_binary_file_is_not_called_truncated(tmp_path):
    np.linspace(-1e9, 0, 100).tofile(tmp_path / "data")
    with pytest.raises(QmleError, match="it is a binary file, but neither"):
        read(tmp_path / "data")


@pytest.mark.parametrize(
    "compress", [lzma.compress, *(lambda data, level=level: bz2.compress(data, level) for level in (1, 5, 9))]
)
@pytest.mark.parametrize(
    "write", [write_binary, lambda p: write_forests(p, 1), lambda p: write_text(p, COLUMNS)]
)
def test_every_compression_is_read_and_its_faults_are_told_apart(tmp_path, compress, write):
    file = write(tmp_path / "spectrum")
    packed = compress(file.read_bytes())
    file.write_bytes(packed)
    assert find_files([tmp_path], Tally()) == [file]
    assert_clean(read(file)[0])
    for content, fault in ((packed[:-30], "truncated"), (packed[:6] + bytes(9) + packed[15:], "damaged")):
        file.write_bytes(content)
        with pytest.raises(QmleError, match=f"the compressed file is {fault}"):
            read(file)


def test_a_list_of_compressed_files_needs_no_count(tmp_path):
    (tmp_path / "a.fits.bz2").write_bytes(bz2.compress(write_forests(tmp_path / "a.fits", 1).read_bytes(), 1))
    (tmp_path / "list.txt").write_text("a.fits.bz2\n")
    assert find_files([tmp_path / "list.txt"], Tally()) == [tmp_path / "a.fits.bz2"]


def images(*names):
    return [fits.ImageHDU(np.ones((2, 5)), name=name) for name in names]


@pytest.mark.parametrize(
    ("names", "what"),
    [
        (("B_WAVELENGTH", "B_FLUX", "B_IVAR"), "a DESI coadd or spectra file"),
        (("BRZ_WAVELENGTH", "BRZ_FLUX"), "a DESI coadd or spectra file"),
        (("FLUX", "IVAR", "WAVELENGTH", "RESOLUTION"), "a DESI frame"),
        (("REDSHIFTS",), "a file of DESI's redshifts"),
    ],
)
def test_desi_raw_files_point_to_the_workflow(tmp_path, names, what):
    fibermap = table({"TARGETID": np.arange(2)}, EXTNAME="FIBERMAP")
    with pytest.raises(QmleError, match=rf"it is {what}.*`survey.raw`"):
        read(write_fits(tmp_path / "a.fits", fibermap, *images(*names)))


def test_a_real_desi_coadd_points_to_the_workflow(shared):
    with pytest.raises(QmleError, match=r"DESI coadd.*`survey.raw`"):
        read(next((shared / "data/desi_tile/coadds").rglob("coadd-*.fits")))


def write_pypeit(path, *hdus):
    primary = fits.PrimaryHDU()
    primary.header.update(PYP_SPEC="keck_hires", PYPELINE="Echelle", TARGET="J0100+2802")
    fits.HDUList([primary, *hdus]).writeto(path)
    return path


def spec1d_table():
    columns = {"OPT_WAVE": WAVELENGTH, "OPT_FLAM": 0.8 * (1 + DELTA), "OPT_FLAM_IVAR": IVAR / 0.64}
    return table(columns | {"OPT_MASK": GOOD}, DMODCLS="SpecObj", EXTNAME="SPAT0176-SLIT0185-DET01")


@pytest.mark.parametrize(
    ("hdus", "what"),
    [
        ([spec1d_table(), table({"gain": IVAR}, DMODCLS="DetectorContainer")], "spec1d"),
        (images("DET01-SCIIMG", "DET01-IVARRAW"), "spec2d"),
        ([table({"wave_stack": WAVELENGTH}, DMODCLS="OrderStack")], "OrderStack"),
    ],
)
def test_pypeit_other_files_point_to_onespec(tmp_path, hdus, what):
    with pytest.raises(QmleError, match=f"it is a PypeIt {what} file.*pypeit_coadd_1dspec"):
        read(write_pypeit(tmp_path / "a.fits", *hdus))


def assert_good_pixels_kept(forest):
    np.testing.assert_allclose([forest.wavelength, forest.delta], [WAVELENGTH, DELTA], atol=1e-12)
    np.testing.assert_allclose(forest.ivar, IVAR * GOOD)


def test_a_named_mask_of_spec1d_marks_good_pixels(tmp_path):
    columns = {"wavelength": "OPT_WAVE", "flux": "OPT_FLAM", "ivar": "OPT_FLAM_IVAR", "mask": "OPT_MASK"}
    (forest,) = read(
        write_pypeit(tmp_path / "a.fits", spec1d_table()), input={"mean_flux": 0.8, "columns": columns}
    )
    assert_good_pixels_kept(forest)


def onespec(continuum=1.0):
    """The columns of a OneSpec. As in PypeIt, a pixel without data has a wavelength of zero."""
    ivar = IVAR / (0.8 * continuum) ** 2
    return {
        "wave": WAVELENGTH * GOOD,
        "wave_grid_mid": WAVELENGTH + 0.1 * GOOD,
        "flux": 0.8 * (1 + DELTA) * continuum,
        "ivar": ivar,
        "sigma": ivar**-0.5,
        "mask": GOOD.astype(int),
    }


@pytest.mark.parametrize("named", [{}, {"mask": "mask"}])
@pytest.mark.parametrize("is_one_row", [False, True])
def test_a_onespec_keeps_the_pixels_whose_mask_is_one(tmp_path, named, is_one_row):
    columns = {name: values[None] if is_one_row else values for name, values in onespec().items()}
    file = write_pypeit(tmp_path / "a.fits", table(columns, DMODCLS="OneSpec", EXTNAME="SPECTRUM"))
    (forest,) = read(file, tally := Tally(), input={"mean_flux": 0.8, "columns": named})
    assert_good_pixels_kept(forest)
    assert tally.counts == {reader_findings.MASK_COLUMN: 12, reader_findings.TAKEN_AS_NORMALISED: 1}


def test_a_onespec_is_known_by_its_cards_or_by_its_columns(tmp_path):
    old = {name: values for name, values in onespec().items() if name != "wave_grid_mid"} | {
        "wave": WAVELENGTH
    }
    for file in (
        write_pypeit(tmp_path / "a.fits", table(old)),
        write_fits(tmp_path / "b.fits", table(onespec())),
    ):
        assert_good_pixels_kept(read(file, input={"mean_flux": 0.8})[0])


def test_a_onespec_needs_a_continuum(tmp_path):
    file = write_pypeit(tmp_path / "a.fits", table(onespec(9 * CONT) | {"obj_model": 9 * CONT}))
    with pytest.raises(QmleError, match="not divided by the continuum"):
        read(file, input={"mean_flux": 0.8})
    assert_good_pixels_kept(read(file, input={"mean_flux": 0.8, "columns": {"continuum": "obj_model"}})[0])
