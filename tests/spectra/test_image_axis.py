"""The wavelengths of images, against the formulae of the FITS standard."""

import subprocess
import sys

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from spectrum_files import DELTA, PIXELS, read, write_forests

from qmle.errors import QmleError
from qmle.tables.wavelengths import air_to_vacuum

pytestmark = pytest.mark.filterwarnings("error")

C_MS = 299792458.0
STEPS = np.arange(PIXELS)
LINEAR = 4000 + 0.8 * STEPS
LOGARITHMIC = 4000 * np.exp(2e-4 * STEPS)
EVEN_IN_FREQUENCY = 4000 / (1 - 2e-4 * STEPS)


@pytest.fixture
def wavelengths(tmp_path):
    def wavelengths(cards, **options):
        for half, values in (("f", 0.8 * (1 + DELTA)), ("e", np.full(PIXELS, 0.1))):
            fits.writeto(tmp_path / f"q_{half}.fits", values, fits.Header({"CRPIX1": 1, **cards}))
        return read(tmp_path / "q_f.fits", input={"mean_flux": 0.8, **options})[0].wavelength

    return wavelengths


@pytest.mark.parametrize("kind", ["", "LINEAR", "WAVE", "WAVE-WAV", "Wavelength"])
@pytest.mark.parametrize(
    "step",
    [
        {"CDELT1": 0.8},
        {"CD1_1": 0.8, "CDELT1": 1.0},
        {"PC1_1": 0.8, "CDELT1": 1.0},
        {"PC1_1": 0.8},
        {"PC1_1": 0.4, "CDELT1": 2.0},
        {"PC001001": 0.8, "CDELT1": 1.0},
        {"PC1_1": 0.8, "CDELT1": 1.0, "CD1_1": 0.8, "PC1_2": 0.0},
    ],
)
def test_every_way_to_state_the_step(wavelengths, kind, step):
    cards = {"CTYPE1": kind, "CRVAL1": 4008.0, "CRPIX1": 11} | step
    np.testing.assert_allclose(wavelengths(cards), LINEAR, rtol=1e-12)


@pytest.mark.parametrize(
    ("kind", "unit", "start", "step", "expected"),
    [
        ("WAVE", "m", 4e-7, 8e-11, LINEAR),
        ("WAVE", "Angstroms", 4000, 0.8, LINEAR),
        ("WAVE", "um", 1.2, 2.4e-4, 3 * LINEAR),
        ("AWAV", "nm", 400, 0.08, air_to_vacuum(LINEAR)),
        ("WAVE-LOG", "Angstrom", 4000, 0.8, LOGARITHMIC),
        ("AWAV-LOG", "m", 4e-7, 8e-11, air_to_vacuum(LOGARITHMIC)),
        ("WAVE-F2W", "nm", 400, 0.08, EVEN_IN_FREQUENCY),
        ("FREQ", "GHz", C_MS / 400, -2e-4 * C_MS / 400, EVEN_IN_FREQUENCY),
        ("WAVN", "cm-1", 25000, -5, EVEN_IN_FREQUENCY),
        ("VOPT", "km/s", C_MS / 1e3, 4e-4 * C_MS / 1e3, LINEAR),
        ("LINEAR", "", 3.6, 1e-4, 10 ** (3.6 + 1e-4 * STEPS)),
        ("WAVE-LOG", "Angstrom", 3.6, 1e-4, 10 ** (3.6 + 1e-4 * STEPS)),
    ],
)
def test_every_kind_of_axis(wavelengths, kind, unit, start, step, expected):
    cards = {"CTYPE1": kind, "CUNIT1": unit, "CRVAL1": start, "CDELT1": 1.0, "PC1_1": step, "RESTWAV": 2e-7}
    np.testing.assert_allclose(wavelengths(cards), expected, rtol=1e-11)


def test_a_header_that_astropy_rewrote(wavelengths):
    axis = WCS({"CTYPE1": "WAVE", "CUNIT1": "Angstrom", "CRVAL1": 4000.0, "CRPIX1": 1.0, "CD1_1": 0.8})
    np.testing.assert_allclose(wavelengths(dict(axis.to_header())), LINEAR, rtol=1e-12)


def test_the_setting_overrules_a_standard_unit(wavelengths):
    cards = {"CTYPE1": "WAVE", "CUNIT1": "Angstrom", "CRVAL1": 400.0, "CDELT1": 0.08}
    np.testing.assert_allclose(wavelengths(cards, wavelength_unit="nm"), LINEAR, rtol=1e-12)


@pytest.mark.parametrize(
    ("cards", "message"),
    [
        ({"CD1_1": 0.5, "PC1_1": 1.0}, "CD1_1 gives a step of 0.5, but PC1_1 times CDELT1 gives 0.8"),
        ({"PC1_1": "none"}, "needs numbers"),
        ({"PC1_1": 0.0}, "needs numbers"),
        ({"CD1_2": 0.1}, "CD1_2 = 0.1"),
        ({"CTYPE1": "WAVE-TAB"}, "CTYPE1 = WAVE-TAB"),
        ({"CTYPE1": "WAVE-WAV-PLY"}, "CTYPE1 = WAVE-WAV-PLY"),
        ({"CTYPE1": "MULTISPE"}, "CTYPE1 = MULTISPE"),
        ({"DC-FLAG": 2}, "DC-FLAG = 2"),
        ({"DC-FLAG": 1}, "mend one of them"),
        ({"CPDIS1": "Polynomial"}, "CPDIS1"),
        ({"CTYPE1": "VRAD", "CUNIT1": "km/s"}, "CTYPE1 = VRAD cannot be read"),
        ({"CTYPE1": "FREQ", "CUNIT1": "Angstrom"}, "CTYPE1 = FREQ cannot be read"),
        ({"CTYPE1": "FREQ"}, "CUNIT1"),
    ],
)
def test_an_axis_in_doubt_is_refused(wavelengths, cards, message):
    with pytest.raises(QmleError, match=rf"q_f.fits: .*{message}"):
        wavelengths({"CRVAL1": 4000.0, "CDELT1": 0.8} | cards)


def test_deltas_are_read_without_astropy(tmp_path):
    code = "import sys, qmle; list(qmle.read_spectra(sys.argv[1])); print('astropy.wcs' in sys.modules)"
    output = subprocess.check_output([sys.executable, "-c", code, write_forests(tmp_path / "a.fits", 1)])
    assert output.strip() == b"False"
