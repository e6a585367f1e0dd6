"""Small files in the layouts that qmle reads. astropy writes them, so the reader is not its own judge."""

import struct

import numpy as np
from astropy.io import fits

from qmle.records.tally import Tally
from qmle.settings import parse_settings
from qmle.spectra.reading import read_forests

PIXELS = 120
WAVELENGTH = 4000 + 0.8 * np.arange(PIXELS)
DELTA = 0.2 * np.sin(np.arange(PIXELS))
IVAR = 20.0 + np.arange(PIXELS)
CONT = np.linspace(2, 3, PIXELS)
RESOMAT = np.outer(1 + np.arange(PIXELS) / 1000, [0.1, 0.6, 0.3])
COLUMNS = {"LAMBDA": WAVELENGTH, "DELTA": DELTA, "IVAR": IVAR}
FIXED = {"source": "fixed", "sigma": 30}


def table(columns=COLUMNS, units=(), **cards):
    """A binary table of these columns, with `units` by column and `cards` in its header."""
    data = np.rec.fromarrays(
        list(columns.values()), dtype=[(name, v.dtype, v.shape[1:]) for name, v in columns.items()]
    )
    hdu = fits.BinTableHDU(data)
    for name, unit in dict(units).items():
        hdu.columns[name].unit = unit
    hdu.header.update(cards)
    return hdu


def forest_table(id_=1, columns=COLUMNS):
    """A table with the ID, the resolution and the redshift that picca writes for P1D."""
    return table(columns, TARGETID=id_, MEANRESO=50.0, Z=2.6)


def write_fits(path, *hdus):
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(path)
    return path


def write_forests(path, *ids):
    """Write a FITS file with one table per ID."""
    return write_fits(path, *map(forest_table, ids))


def write_text(path, columns, preamble=""):
    """Write a CSV file, with `preamble` above its header."""
    rows = (",".join(map(str, row)) for row in zip(*columns.values(), strict=True))
    path.write_text("\n".join([preamble + ",".join(columns), *rows]))
    return path


def write_binary(path, error=IVAR**-0.5, ra=0, dec=0):
    """Write a spectrum in lyspeq's binary format."""
    header = struct.pack("idddidddddd", PIXELS, 2.6, dec, ra, 3200, 1, 60, 0, 0, 0, 0)
    path.write_bytes(header + np.r_[WAVELENGTH, DELTA, error].tobytes())
    return path


def read(path, tally=None, **settings):
    return list(read_forests(path, parse_settings(settings), tally or Tally()))


def assert_clean(forest, rtol=1e-12):
    """Check that a forest has the wavelengths, δ and inverse variance of `COLUMNS`, as native floats."""
    for array, expected in ((forest.wavelength, WAVELENGTH), (forest.delta, DELTA), (forest.ivar, IVAR)):
        assert array.dtype == np.dtype(float)
        np.testing.assert_allclose(array, expected, rtol=rtol, atol=1e-14)
