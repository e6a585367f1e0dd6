"""SDSS's files spec-PLATE-MJD-FIBER.fits, each of which holds one object's spectrum from one plate.

HDU 1 is the coadded spectrum, and the one row of HDU 2 describes the object. HDU 3 lists emission lines, and
any further HDUs hold single exposures. See docs/reference/input-formats.md.
"""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from qmle.errors import QmleError
from qmle.files.text import bare_name, read_bytes
from qmle.quasar_index import position_in
from qmle.records.tally import Finding, Tally
from qmle.sdss_instrument import FIBERS_PER_PLATE, FIRST_BOSS_MJD, LOG_STEP, PIXEL_KMS, wdisp_correction
from qmle.settings import Settings
from qmle.spectra import reader_findings
from qmle.spectra.quasar_facts import identify_quasar, quasar_redshift
from qmle.spectra.stored_spectrum import StoredSpectrum
from qmle.tables.keywords import REDSHIFT_KEYS, as_number, as_text
from qmle.tables.small_fits import SmallHdu, split_hdus
from qmle.units import Array

SDSS_LAYOUT = "SDSS spec file"

_SPECTRUM_COLUMNS = frozenset(("flux", "loglam", "ivar", "and_mask", "wdisp"))
_OBJECT_KEYS = frozenset(("CLASS", "ZWARNING", "MJD", "FIBERID", "PLUG_RA", "PLUG_DEC"))
# In the primary header RA and DEC are where the telescope pointed, and NAME is the plate's.
_PLATE_KEYS = frozenset(("RA", "DEC", "NAME"))
_FIRST_EXPOSURE_HDU = 4

# Bits of ZWARNING: SKY, LITTLE_COVERAGE, UNPLUGGED, BAD_TARGET and NODATA.
_NO_SPECTRUM_BITS = sum(1 << bit for bit in (0, 1, 7, 8, 9))
# The bit MANY_OUTLIERS of ZWARNING mostly marks a high S/N, and casts no doubt on the redshift.
_MANY_OUTLIERS_BIT = 1 << 4
# Bits of AND_MASK that mark no fault: three about smear exposures, and NODATA, for which IVAR = 0 stands.
_HARMLESS_MASK_BITS = sum(1 << bit for bit in (10, 11, 12, 24))

# The pipeline writes a WDISP of zero where it has none. Real values lie between 0.6 and 2 pixels.
_LEAST_WDISP, _MOST_WDISP = 0.4, 4.0
# The resolution matrix reaches this many σ beyond half a pixel, which leaves out under 10⁻⁴ of the light.
_REACH_SIGMAS = 4.0
# LOGLAM is stored in single precision, which is good to this many decimals.
_LOGLAM_DECIMALS = 6
# The S/N of a spectrum is summed over this range in Å at rest. It spans the forest and the side band, so that
# both are measured in the same spectrum of a quasar.
_RANKED_REST_ANGSTROM = (1050.0, 1380.0)


def may_be_spec_file(head: bytes) -> bool:
    """Whether a file that begins with these bytes could be one of SDSS's spec files."""
    # A long primary header may push the names of the columns out of the file's head.
    return head.startswith(b"SIMPLE  =") and (b"PLATEID =" in head or b"'wdisp" in head.lower())


def read_spec_file(path: Path, head: bytes, keys: frozenset[str], tally: Tally) -> StoredSpectrum | None:
    """The spectrum in one of SDSS's spec files, with the cards in `keys`. Any other FITS file gives None."""
    if not may_be_spec_file(head):
        return None
    hdus = split_hdus(read_bytes(path), path, keys | _OBJECT_KEYS)
    if len(hdus) < 2 or not _SPECTRUM_COLUMNS.issubset(hdus[1].names):
        return None
    tally.add(reader_findings.SDSS_EXPOSURES, len(hdus[_FIRST_EXPOSURE_HDU:]))
    columns = hdus[1].columns(hdus[1].names)
    if any(columns[name].dtype.kind == "S" for name in _SPECTRUM_COLUMNS):
        raise QmleError(f"{path}: it has the columns of SDSS's spec files, but one of them holds text")
    columns["loglam"] = _checked_loglam(columns["loglam"], path)
    columns["and_mask"] = columns["and_mask"].astype(np.int64) & ~_HARMLESS_MASK_BITS
    keywords = _object_keywords(hdus, keys | _OBJECT_KEYS, path)
    position = position_in(keywords)
    return StoredSpectrum(
        source=str(path),
        layout=SDSS_LAYOUT,
        columns=columns,
        keywords=keywords,
        file_name=bare_name(path),
        # An object without a THING_ID is known by the place at which its fibre was plugged, to 0.36″.
        quasar_name="" if "THING_ID" in keywords or position is None else "{:.4f}{:+.4f}".format(*position),
        mask_marks_bad=True,
    )


def as_quasar_spectrum(spectrum: StoredSpectrum, settings: Settings, tally: Tally) -> StoredSpectrum | None:
    """A spectrum from `read_spec_file` with its resolution. None if it is skipped and counted.

    A redshift that SDSS's pipeline doubts is dropped, and only `input.catalogue` can then save the spectrum.
    """
    warning = _whole_number(spectrum.keywords.get("ZWARNING")) or 0
    if warning & _NO_SPECTRUM_BITS:
        tally.add(reader_findings.SDSS_NO_SPECTRUM)
        return None
    doubt = _doubt_about_redshift(spectrum.keywords, warning)
    if doubt is not None:
        keywords = {key: value for key, value in spectrum.keywords.items() if key not in REDSHIFT_KEYS}
        spectrum = replace(spectrum, keywords=keywords)
    try:
        # The conversion to a forest looks the quasar up again, and counts what it finds.
        z_qso = quasar_redshift(spectrum, identify_quasar(spectrum, settings, Tally()), settings, Tally())
    except QmleError as error:
        raise QmleError(f"{spectrum.source}: {error}") from None
    if z_qso is None:
        tally.add(doubt or reader_findings.SDSS_BAD_REDSHIFT)
        return None
    tally.add(reader_findings.SDSS_SAVED_BY_CATALOGUE, doubt is not None)
    tally.add(reader_findings.SDSS_NO_THING_ID, "THING_ID" not in spectrum.keywords)

    if settings.resolution.source == "fixed":
        return spectrum
    wavelength = 10 ** spectrum.columns["loglam"]
    return _with_resolution(spectrum, wavelength, settings.in_forest(wavelength, z_qso), settings, tally)


def _checked_loglam(loglam: Array, path: Path) -> Array:
    """LOGLAM without its rounding errors. Other pixels than SDSS's are refused."""
    loglam = np.round(loglam.astype(float), _LOGLAM_DECIMALS)
    step = np.median(abs(np.diff(loglam))) if len(loglam) > 1 else LOG_STEP
    if not abs(step / LOG_STEP - 1) < 0.02:
        raise QmleError(
            f"{path}: it has the columns of SDSS's spec files, but LOGLAM rises by {step:.3g} a pixel and "
            "not by 0.0001, so WDISP does not describe its pixels; give the file as SDSS released it"
        )
    return loglam


def _object_keywords(hdus: list[SmallHdu], keys: frozenset[str], path: Path) -> dict[str, Any]:
    """What the file says of its object: the row of HDU 2, and else the cards of the first two HDUs."""
    keywords: dict[str, Any] = {key: card for key, card in hdus[0].keywords.items() if key not in _PLATE_KEYS}
    keywords |= hdus[1].keywords
    columns = hdus[2].columns({key.lower() for key in keys}) if len(hdus) > 2 else {}
    for name, cells in columns.items():
        if len(cells) != 1:
            raise QmleError(f"{path}: HDU 2 has {len(cells)} rows, where SDSS's spec files have one")
        keywords[name.upper()] = cells[0].item()
    if "PLUG_RA" in keywords and "PLUG_DEC" in keywords:
        keywords |= {"RA": keywords["PLUG_RA"], "DEC": keywords["PLUG_DEC"]}
    # An object that SDSS's imaging does not have gets a THING_ID of −1 or 0.
    if (_whole_number(keywords.get("THING_ID")) or 0) <= 0:
        keywords.pop("THING_ID", None)
    return keywords


def _whole_number(value: Any) -> int | None:
    number = as_number(value)
    return int(number) if number is not None and number.is_integer() else None


def _doubt_about_redshift(keywords: Mapping[str, Any], warning: int) -> Finding | None:
    """The reason not to believe the file's own redshift, if there is one."""
    if as_text(keywords.get("CLASS", "QSO")).upper() != "QSO":
        return reader_findings.SDSS_NOT_A_QUASAR
    if warning & ~_MANY_OUTLIERS_BIT:
        return reader_findings.SDSS_BAD_REDSHIFT
    return None


def summed_snr(spectrum: StoredSpectrum, z_qso: float) -> float:
    """The sum of flux √ivar over the unmasked pixels of the forest and the side band."""
    flux, ivar, mask = (spectrum.columns[name] for name in ("flux", "ivar", "and_mask"))
    rest_wavelength = 10 ** spectrum.columns["loglam"] / (1 + z_qso)
    low, high = _RANKED_REST_ANGSTROM
    used = (rest_wavelength > low) & (rest_wavelength < high) & (mask == 0)
    used &= (ivar > 0) & np.isfinite(ivar) & np.isfinite(flux)
    return float(np.sum(flux[used].astype(float) * np.sqrt(ivar[used].astype(float))))


def _with_resolution(
    spectrum: StoredSpectrum, wavelength: Array, in_forest: Array, settings: Settings, tally: Tally
) -> StoredSpectrum:
    """Add the corrected WDISP as a matrix, or for `resolution: header` as its mean over the forest.

    A pixel without a WDISP is masked. A spectrum without any is returned as it is, with no resolution.
    """
    wdisp, ivar = spectrum.columns["wdisp"], spectrum.columns["ivar"]
    known = (wdisp > _LEAST_WDISP) & (wdisp < _MOST_WDISP)
    if not known.any():
        return spectrum
    tally.add(reader_findings.SDSS_NO_WDISP, np.count_nonzero(~known & (ivar > 0)))
    columns = {**spectrum.columns, "ivar": np.where(known, ivar, 0)}
    sigma_pixels = np.interp(np.arange(len(wdisp)), np.flatnonzero(known), wdisp[known])
    sigma_pixels *= _correction(spectrum, wavelength, tally)
    used = in_forest & (columns["ivar"] > 0)
    along_forest = sigma_pixels[used] if used.any() else sigma_pixels
    if settings.resolution.source == "header":
        keywords = {**spectrum.keywords, "MEANRESO": PIXEL_KMS * along_forest.mean()}
        return replace(spectrum, columns=columns, keywords=keywords)
    reach = int(np.ceil(_REACH_SIGMAS * along_forest.max()))
    return replace(spectrum, columns=columns | {"resomat": _resolution_matrix(sigma_pixels, reach)})


def _correction(spectrum: StoredSpectrum, wavelength: Array, tally: Tally) -> Array | float:
    """The factor on WDISP. It was measured for the fibres of BOSS, and is 1 for any other spectrum."""
    mjd, fiber = (_whole_number(spectrum.keywords.get(key)) for key in ("MJD", "FIBERID"))
    if mjd is None or mjd < FIRST_BOSS_MJD or fiber is None or not 1 <= fiber <= FIBERS_PER_PLATE:
        tally.add(reader_findings.SDSS_NOT_CORRECTED, example=spectrum.source)
        return 1.0
    tally.add(reader_findings.SDSS_CORRECTED)
    return wdisp_correction(wavelength, fiber)


def _resolution_matrix(sigma_pixels: Array, reach: int) -> Array:
    """The share of the light of pixel j that falls in each pixel from j − `reach` to j + `reach`.

    The line-spread function is a Gaussian convolved with the pixel, as in the window of
    Palanque-Delabrouille et al. (2013). The shape is (pixels, 2 reach + 1).
    """
    from scipy.special import ndtr  # Slow to import, and only SDSS's files need it here.

    # The share of a Gaussian that lies beyond the far edge of the pixels at offsets 0, 1, 2 ...
    beyond = ndtr(-(np.arange(reach + 1) + 0.5) / sigma_pixels[:, None])
    wing = beyond[:, :-1] - beyond[:, 1:]
    shares = np.hstack([wing[:, ::-1], 1 - 2 * beyond[:, :1], wing])
    return shares / (1 - 2 * beyond[:, -1:])
