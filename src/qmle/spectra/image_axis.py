"""The wavelengths of an image's pixels, from the cards that describe its first axis.

astropy reads the spectral axes of the FITS standard (Greisen et al. 2006). IRAF's axes, which KODIAQ and
UVES SQUAD use, are not among them: their values may be log₁₀ λ, whatever CTYPE1 says. Messages here do not
name the file: the caller adds that.
"""

import math
import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from qmle.errors import QmleError
from qmle.tables.keywords import as_number
from qmle.tables.wavelengths import wavelength_unit
from qmle.units import Array

# The matrix that scales CDELT1, in the standard's spelling and in those of its drafts.
_PC_KEYS = ("PC1_1", "PC01_01", "PC001001")
# What a grism, a velocity or a redshift needs to become a wavelength.
_PARAMETER_KEYS = ("RESTWAV", "RESTFRQ", "RESTFREQ", *(f"PV1_{number}" for number in range(7)))
_SKEW_KEYS = ("PC1_2", "CD1_2")
_DISTORTION_KEYS = ("CPDIS1", "CQDIS1")
AXIS_KEYS = frozenset(
    ("CRVAL1", "CDELT1", "CD1_1", "CRPIX1", "DC-FLAG", "CTYPE1", "CUNIT1", "WAT1_001")
).union(_PC_KEYS, _PARAMETER_KEYS, _SKEW_KEYS, _DISTORTION_KEYS)
"""The cards that `image_axis` reads."""

_STANDARD_TYPE = re.compile(r"(WAVE|AWAV|FREQ|ENER|WAVN|VRAD|VOPT|ZOPT|VELO|BETA)(?:-(.*))?")
# Some pipelines write a linear axis as WAVE-WAV or WAVE-LIN. The standard has no such algorithms.
_LINEAR_ALGORITHMS = ("WAV", "LIN")
_IRAF_LOGARITHMIC, _IRAF_NONLINEAR = 1, 2
# No wavelength in Å or nm is this small, and no log₁₀ λ is larger.
_LARGEST_LOGARITHM = 5.0
_MICRON = re.compile(r"(?i)\s*([uµμ]m|micro\w+)\s*")
_ANGSTROMS_PER_METRE = 1e10
# Two cards give the same step if they agree to this fraction. One may be written with fewer digits.
_SAME_STEP = 1e-5
_AS_A_TABLE = "save it as a table of wavelength, flux and error"


@dataclass(frozen=True, eq=False)
class ImageAxis:
    """The wavelength of each pixel, and its unit in words that `wavelength_unit` reads."""

    wavelength: Array
    unit: str


@dataclass(frozen=True)
class _LinearPart:
    """The value at the reference pixel, which is counted from 1, and the step from there to the next."""

    start: float
    step: float
    reference_pixel: float


def image_axis(cards: Mapping[str, str], pixels: int) -> ImageAxis:
    """The axis that the cards in `AXIS_KEYS` describe. One that is missing or in doubt raises `QmleError`."""
    _refuse_unsupported(cards)
    linear = _linear_part(cards)
    stated_by_iraf = re.search(r"units=(\w+)", cards.get("WAT1_001", ""))
    unit = cards.get("CUNIT1") or (stated_by_iraf[1] if stated_by_iraf else "")
    kind = cards.get("CTYPE1", "").upper()
    standard = _STANDARD_TYPE.fullmatch(kind)
    is_wavelength = standard is None or standard[1] in ("WAVE", "AWAV")

    values = linear.start + linear.step * (np.arange(1, pixels + 1) - linear.reference_pixel)
    if is_wavelength and _holds_logarithms(cards, linear.start, unit):
        with np.errstate(over="ignore"):
            values = 10**values
    elif standard is not None:
        algorithm = "" if standard[2] in (None, *_LINEAR_ALGORITHMS) else f"-{standard[2]}"
        values = _standard_axis(standard[1] + algorithm, linear, unit, cards, pixels)
    elif kind.endswith("-LOG"):
        values = _standard_axis("WAVE-LOG", linear, unit, cards, pixels)
    if not is_wavelength:
        return ImageAxis(values, "Angstrom")
    unit = _without_logarithm(unit)
    return ImageAxis(values, f"{unit} air" if kind.startswith("AWAV") else unit)


def _refuse_unsupported(cards: Mapping[str, str]) -> None:
    """Refuse an axis whose wavelengths depend on a table, a polynomial or the image's row."""
    kind = cards.get("CTYPE1", "").upper()
    culprits = [key for key in _DISTORTION_KEYS if cards.get(key)]
    culprits += [key for key in _SKEW_KEYS if as_number(cards.get(key, ""))]
    standard = _STANDARD_TYPE.fullmatch(kind)
    has_other_algorithm = standard is not None and not _is_readable(standard[1], standard[2] or "")
    if kind == "MULTISPE" or kind.endswith("-TAB") or has_other_algorithm:
        culprits.append("CTYPE1")
    if as_number(cards.get("DC-FLAG", "")) == _IRAF_NONLINEAR:
        culprits.append("DC-FLAG")
    if culprits:
        key = culprits[0]
        raise QmleError(
            f"the image has no wavelengths that qmle can read, since {key} = {cards[key]} says that they do "
            f"not follow from CRVAL1 and one step; {_AS_A_TABLE}"
        )


def _is_readable(quantity: str, algorithm: str) -> bool:
    """Whether a standard axis gives wavelengths. astropy would take an unknown algorithm as linear."""
    if algorithm in ("", *_LINEAR_ALGORITHMS) or re.fullmatch(r"[FWAV]2[FWAV]", algorithm):
        return True
    return quantity in ("WAVE", "AWAV") and algorithm in ("LOG", "GRI", "GRA")


def _linear_part(cards: Mapping[str, str]) -> _LinearPart:
    start = as_number(cards.get("CRVAL1", ""))
    step = _step(cards)
    reference_pixel = as_number(cards.get("CRPIX1", "1"))
    if not start or not step or reference_pixel is None:
        raise QmleError(
            "the image has no wavelengths that qmle can read; it needs numbers in the cards CRVAL1, "
            f"CDELT1 and CRPIX1, or {_AS_A_TABLE}"
        )
    return _LinearPart(start, step, reference_pixel)


def _step(cards: Mapping[str, str]) -> float | None:
    """The step between pixels: CD1_1, or else CDELT1 times PC1_1. None if the cards give no number."""
    from_cd = as_number(cards.get("CD1_1", ""))
    pc_key = next((key for key in _PC_KEYS if key in cards), None)
    if pc_key is None:
        # Where both are there, the standard lets CD1_1 win; IRAF often leaves CDELT1 at 1.
        return from_cd or as_number(cards.get("CDELT1", ""))
    scale, increment = as_number(cards[pc_key]), as_number(cards.get("CDELT1", "1"))
    if scale is None or increment is None:
        return None
    from_pc = scale * increment
    if from_cd and not math.isclose(from_cd, from_pc, rel_tol=_SAME_STEP):
        raise QmleError(
            f"CD1_1 gives a step of {from_cd:g}, but {pc_key} times CDELT1 gives {from_pc:g}; "
            "remove the card that is out of date"
        )
    return from_cd or from_pc


def _holds_logarithms(cards: Mapping[str, str], start: float, unit: str) -> bool:
    """Whether the values along the axis are log₁₀ λ, as IRAF writes them."""
    is_flagged = as_number(cards.get("DC-FLAG", "")) == _IRAF_LOGARITHMIC
    # Below 1 the start is a wavelength in metres.
    if 1 < start < _LARGEST_LOGARITHM:
        return is_flagged or not _MICRON.fullmatch(unit)
    if is_flagged and not cards.get("CTYPE1", "").upper().endswith("-LOG"):
        raise QmleError(f"DC-FLAG = 1 says that CRVAL1 is log₁₀ λ, but it is {start:g}; mend one of them")
    return False


def _without_logarithm(unit: str) -> str:
    return re.sub(r"(?i)log(10)?", "", unit)


def _standard_axis(kind: str, linear: _LinearPart, unit: str, cards: Mapping[str, str], pixels: int) -> Array:
    """The wavelengths of a standard axis: in its own unit if it is one of wavelength, and else in Å.

    astropy gets only the numbers of this one axis, so the rest of a header need not follow the standard.
    """
    from astropy.wcs import WCS  # Slow to import, and only images with a standard axis need it.

    header: dict[str, str | float] = {"CTYPE1": kind, "CRPIX1": linear.reference_pixel}
    header |= {key: value for key in _PARAMETER_KEYS if (value := as_number(cards.get(key, ""))) is not None}
    is_wavelength = kind.startswith(("WAVE", "AWAV"))
    if not is_wavelength:
        if not unit and not kind.startswith(("ZOPT", "BETA")):
            raise QmleError(f"its axis CTYPE1 = {kind} has no unit; state one in CUNIT1")
        header["CUNIT1"] = unit
        scale = 1.0
    elif kind[4:] in ("", "-LOG"):
        # These axes are alike in every unit, so `input.wavelength_unit` can still overrule the header's.
        scale = 1.0
    else:
        scale = wavelength_unit("wavelength", _without_logarithm(unit), None).angstroms / _ANGSTROMS_PER_METRE
    header |= {"CRVAL1": scale * linear.start, "CDELT1": scale * linear.step}
    try:
        with warnings.catch_warnings(action="ignore"):
            axis = WCS(header)
            if not is_wavelength:
                axis.wcs.sptr("WAVE-???")
            values: Array = axis.wcs_pix2world(np.arange(pixels), 0)[0]
    except ValueError as error:
        reason = str(error).strip().split("\n")[-1].rstrip(".")
        raise QmleError(f"its axis CTYPE1 = {kind} cannot be read ({reason}); {_AS_A_TABLE}") from None
    return values / scale if is_wavelength else values * _ANGSTROMS_PER_METRE
