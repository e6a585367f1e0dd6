"""The quick reader of small FITS files gives what astropy wrote."""

import numpy as np
from astropy.io import fits

from qmle.tables.small_fits import split_hdus


def test_plain_columns_are_found_among_those_of_every_other_kind(tmp_path):
    columns = [
        fits.Column("FLAG", "L", array=[True, False]),
        fits.Column("BITS", "11X", array=np.ones((2, 11), bool)),
        fits.Column("RAGGED", "PE()", array=[[1.0], [2.0, 3.0]]),
        fits.Column("VECTOR", "3E", array=np.ones((2, 3))),
        fits.Column("COMPLEX", "M", array=[1j, 2j]),
        fits.Column("Class", "6A", array=["QSO", "GALAXY"]),
        fits.Column("UNSIGNED", "I", bzero=2**15, array=np.array([1, 65000], np.uint16)),
        fits.Column("ID", "K", array=[2**60 + 1, -1]),
        fits.Column("Z", "D", array=[2.5, 3.5]),
    ]
    table = fits.BinTableHDU.from_columns(columns)
    primary = fits.PrimaryHDU(np.ones((3, 500), np.int16), fits.Header({"MJD": 55500}))
    fits.HDUList([primary, table, table.copy()]).writeto(path := tmp_path / "a.fits")

    image, *tables = split_hdus(path.read_bytes(), path, frozenset({"MJD"}))
    assert (image.keywords["MJD"], image.names, len(tables)) == ("55500", (), 2)
    for hdu in tables:
        assert {name: cells.tolist() for name, cells in hdu.columns(hdu.names).items()} == {
            "class": [b"QSO", b"GALAXY"],
            "unsigned": [1, 65000],
            "id": [2**60 + 1, -1],
            "z": [2.5, 3.5],
        }
