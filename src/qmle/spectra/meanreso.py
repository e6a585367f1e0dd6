"""Whether the keyword MEANRESO includes the width of the pixel, and taking that width out where it does.

The estimator's window is a Gaussian times the pixel's top hat, so a forest's σ must be the spectrograph's
alone. BOSS's and lyspeq's MEANRESO is that. For DESI, qsonic and picca measure it on the resolution matrix,
which includes the pixel. See "MEANRESO and the pixel" in docs/reference/input-formats.md.
"""

import math
from dataclasses import dataclass

import numpy as np

from qmle.errors import QmleError
from qmle.records.tally import Tally
from qmle.settings import Settings
from qmle.spectra import reader_findings
from qmle.spectra.columns import is_from_qsonic
from qmle.spectra.stored_spectrum import StoredSpectrum
from qmle.tables.keywords import ID_KEYS, UnreadableKeyword, as_number, comment_key, read_resolution
from qmle.units import C_KMS, DESI_PIXEL_ANGSTROM, Array, gaussian_width, median

# The variance of a top hat of unit width.
_TOP_HAT_VARIANCE = 1 / 12
# A matrix cannot show the pixel's share in a σ below this many pixels: aliasing takes half of that share.
_NARROWEST_SAMPLED_SIGMA = 0.4
# If a matrix is more than this many times wider than MEANRESO, a wrong unit is likelier than rebinning.
_MOST_MERGED_PIXELS = 8
# Two widths of a pixel are the same if they differ by less than this share.
_SAME_WIDTH = 0.01
# The IDs of DESI's targets are above this, and those of SDSS and of mocks far below it.
_LEAST_DESI_ID = 2**40


@dataclass(frozen=True)
class _Sampling:
    """The pixels of a forest, and its resolution matrix, at the wavelength to which MEANRESO refers."""

    pixel_kms: float
    desi_pixel_kms: float
    """The width of DESI's own pixels at that wavelength."""
    matrix_sigma: float | None
    """The σ of the matrix in steps between its diagonals, or None if there is no usable matrix."""


def spectrograph_sigma(
    sigma: float, spectrum: StoredSpectrum, wavelength: Array, ivar: Array, settings: Settings, tally: Tally
) -> float:
    """The Gaussian σ of the spectrograph alone in km/s, from the `sigma` that is stated for a spectrum."""
    choice = settings.input.meanreso
    is_from_desi = _is_from_desi_pipeline(spectrum)
    has_desi_id = _has_desi_id(spectrum)
    may_include_pixel = choice == "with_pixel" or is_from_desi or has_desi_id or _has_matrix(spectrum)
    if choice == "without_pixel" or not may_include_pixel or sigma != _own_meanreso(spectrum):
        return sigma
    sampling = _sampling(spectrum, wavelength, ivar)
    if sampling is None:
        return sigma

    native_kms = _native_pixel_kms(sigma, sampling, is_from_desi)
    if choice == "with_pixel":
        includes_pixel: bool | None = True
    else:
        includes_pixel = _matrix_shows_pixel(sigma / native_kms, sampling.matrix_sigma)
    if includes_pixel is None and is_from_desi:
        includes_pixel = True

    if _may_be_used(sampling, native_kms, settings):
        has_desi_grid = _is_same_width(sampling.pixel_kms, sampling.desi_pixel_kms)
        if includes_pixel:
            tally.add(reader_findings.PIXEL_TAKEN_OUT)
        elif includes_pixel is None and has_desi_id and has_desi_grid:
            tally.add(reader_findings.PIXEL_ASSUMED_OUT)
        if includes_pixel and sigma**2 <= _TOP_HAT_VARIANCE * native_kms**2:
            tally.add(reader_findings.NARROWER_THAN_PIXEL, example=spectrum.source)
    if not includes_pixel:
        return sigma
    return math.sqrt(max(sigma**2 - _TOP_HAT_VARIANCE * native_kms**2, 0.0))


def _own_meanreso(spectrum: StoredSpectrum) -> float | None:
    """The spectrum's own MEANRESO in km/s. A resolving power or a catalogue never includes the pixel."""
    keys = ("MEANRESO", comment_key("MEANRESO"))
    card = {key: spectrum.keywords[key] for key in keys if key in spectrum.keywords}
    try:
        return read_resolution(card, spectrum.units)
    except UnreadableKeyword:
        return None


def _is_from_desi_pipeline(spectrum: StoredSpectrum) -> bool:
    """Whether qsonic wrote the table, or picca did from DESI's spectra. picca gives BOSS's a THING_ID."""
    keywords = spectrum.keywords
    is_from_picca = not {"diff", "reso_pix"}.isdisjoint(spectrum.columns)
    is_of_desi = "TARGETID" in keywords and "THING_ID" not in keywords
    return is_from_qsonic(keywords) or (is_from_picca and is_of_desi)


def _has_desi_id(spectrum: StoredSpectrum) -> bool:
    ids = (as_number(spectrum.keywords[key]) for key in ID_KEYS if key in spectrum.keywords)
    return any(id_ is not None and id_ >= _LEAST_DESI_ID for id_ in ids)


def _has_matrix(spectrum: StoredSpectrum) -> bool:
    # Asking the mapping itself would parse the column of a text table.
    return "resomat" in list(spectrum.columns)


def _sampling(spectrum: StoredSpectrum, wavelength: Array, ivar: Array) -> _Sampling | None:
    """How a forest is sampled, or None if it has too few pixels to tell."""
    weight = (np.isfinite(wavelength) & (wavelength > 0)).astype(float)
    if is_from_qsonic(spectrum.keywords):
        # qsonic's MEANRESO is a weighted mean, and that of other writers a plain one.
        weight *= np.where(np.isfinite(ivar) & (ivar > 0), ivar, 0)
    known = weight > 0
    steps = np.diff(np.sort(wavelength[known]))
    if not (steps > 0).any():
        return None
    kms_per_angstrom = C_KMS * weight.sum() / (weight[known] @ wavelength[known])
    return _Sampling(
        pixel_kms=median(steps[steps > 0]) * kms_per_angstrom,
        desi_pixel_kms=DESI_PIXEL_ANGSTROM * kms_per_angstrom,
        matrix_sigma=_matrix_sigma(spectrum, weight),
    )


def _matrix_sigma(spectrum: StoredSpectrum, weight: Array) -> float | None:
    """The σ of the weighted mean row of RESOMAT in pixels, or None if the column is absent or unusable."""
    if not _has_matrix(spectrum) or as_number(spectrum.keywords.get("OVERSAMP") or 1) != 1:
        return None
    try:
        matrix = np.array(spectrum.columns["resomat"], dtype=float)
    except (ValueError, TypeError, QmleError):
        return None
    if matrix.ndim != 2 or len(matrix) != len(weight):
        return None
    with np.errstate(invalid="ignore", over="ignore"):
        totals = matrix @ np.ones(matrix.shape[1])
    usable = np.isfinite(totals) & (totals > 0) & (weight > 0)
    return gaussian_width(weight[usable] @ matrix[usable]) if usable.any() else None


def _native_pixel_kms(sigma: float, sampling: _Sampling, is_from_desi: bool) -> float:
    """The width of the pixels before any rebinning. Only these can be part of MEANRESO.

    picca keeps the matrix and MEANRESO as they were when it merges pixels. So the ratio of their widths
    gives the number of pixels that were merged.
    """
    if is_from_desi:
        return min(sampling.pixel_kms, sampling.desi_pixel_kms)
    merged = round((sampling.matrix_sigma or 0) * sampling.pixel_kms / sigma)
    return sampling.pixel_kms / merged if 1 < merged <= _MOST_MERGED_PIXELS else sampling.pixel_kms


def _matrix_shows_pixel(sigma: float, matrix_sigma: float | None) -> bool | None:
    """Whether `sigma` includes the pixel, or None if the matrix does not tell. Both widths are in pixels.

    A matrix always includes the pixel. So its variance equals σ² if σ does too, and else exceeds σ² by 1/12.
    """
    if matrix_sigma is None or sigma < _NARROWEST_SAMPLED_SIGMA:
        return None
    excess = (matrix_sigma**2 - sigma**2) / _TOP_HAT_VARIANCE
    if -1 < excess < 1 / 3:
        return True
    if 2 / 3 < excess < 2:
        return False
    return None


def _may_be_used(sampling: _Sampling, native_kms: float, settings: Settings) -> bool:
    """Whether the estimate may use σ. It does in place of a matrix that belongs to finer pixels, too."""
    source = settings.resolution.source
    if source in ("header", "fixed"):
        return source == "header"
    if sampling.matrix_sigma is None:
        return source == "auto"
    return not _is_same_width(native_kms, sampling.pixel_kms)


def _is_same_width(one: float, other: float) -> bool:
    return math.isclose(one, other, rel_tol=_SAME_WIDTH)
