"""Bring a wavelength column to observed Å in vacuum, and refuse one that cannot be that."""

import re
import warnings
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from qmle.errors import QmleError
from qmle.units import LYA_ANGSTROM, Array

LOG_WAVELENGTHS = ("loglam", "log_lambda", "loglambda", "log10_lambda", "log_wavelength", "logwave")
"""The names of columns that hold log₁₀ λ."""
UNIT_SUFFIXES = ("a", "aa", "å", "ang", "angstrom", "angstroms", "nm", "um", "micron")
"""The units with which a column's name may end, as in `wavelength_nm`."""

# This is Lyα at z = 15. Wavelengths in pm or in ln λ come out above it, and those in nm below LYA_ANGSTROM.
_LONGEST_ANGSTROM = 20_000.0
# The range of an observed Lyα wavelength in each unit that may have been mistaken for Å.
_RANGE_BY_UNIT = {"nm": (121, 1000), "log10": (3.08, 4.3), "micron": (0.12, 2), "m": (1.2e-7, 2e-6)}
_ANGSTROMS_PER_UNIT = (
    dict.fromkeys(("", "a", "aa", "å", "ang", "angs", "angstrom", "ångström", "angström", "angstroem"), 1.0)
    | dict.fromkeys(("nm", "nanometer", "nanometre"), 10.0)
    | dict.fromkeys(("um", "µm", "μm", "micron", "micrometer", "micrometre"), 1e4)
    | dict.fromkeys(("m", "meter", "metre"), 1e10)
    | {"cm": 1e8}
)
# Words that may stand with a unit and change nothing, and marks for no unit.
_PLAIN_WORDS = re.compile(
    r"\b(in|obs|observed|observer|frame|vac|vacuum|helio\w*|bary\w*|none|unknown)\b|^-+$"
)
_LOGARITHM = re.compile(r"\blog(_?10)?")
# Air absorbs light below this wavelength in Å, so a smaller value can only be padding.
_SHORTEST_IN_AIR = 2000.0


@dataclass(frozen=True)
class WavelengthUnit:
    """How the values of a wavelength column are meant."""

    angstroms: float
    """The unit's length in Å."""
    is_log: bool
    """Whether the values are log₁₀ λ."""
    in_air: bool

    def to_angstrom(self, values: Array) -> Array:
        """The column's values as wavelengths in Å in vacuum."""
        with np.errstate(over="ignore"):
            wavelength = self.angstroms * (10**values if self.is_log else values)
        return air_to_vacuum(wavelength) if self.in_air else wavelength


@lru_cache(maxsize=64)
def wavelength_unit(name: str, stated: str, chosen: str | None) -> WavelengthUnit:
    """The unit of a wavelength column, from its name and the unit that its file states. The default is Å.

    `chosen` is the setting `input.wavelength_unit`. It overrides the stated length, but not air or vacuum.
    """
    words = re.sub(r"[()\[\],;]", " ", stated.lower())
    name_parts = name.split("_")
    if re.search(r"\b(rest|restframe|rf)\b", words) or {"rest", "restframe", "rf"} & set(name_parts):
        raise QmleError(
            f"the column {name} is in the rest frame; multiply it by 1 + z, and label it observed"
        )
    in_air = "air" in words.split() or "air" in name_parts or name == "awav"
    # picca's images keep log10 λ under the name LAMBDA, and say so in the unit.
    is_log = name in LOG_WAVELENGTHS or _LOGARITHM.search(words if chosen is None else chosen) is not None
    if chosen is not None:
        return WavelengthUnit(_ANGSTROMS_PER_UNIT.get(chosen, 1.0), is_log, in_air)

    length = _length_in(words)
    if not length and name_parts[-1] in UNIT_SUFFIXES:
        length = name_parts[-1]
    angstroms = _angstroms_by_name(length) or _angstroms_by_astropy(stated) or _angstroms_by_astropy(length)
    if angstroms is None:
        raise QmleError(
            f"the column {name} is in {stated!r}, which is no length that qmle knows; set "
            "`input: {wavelength_unit: ...}` to angstrom, nm, micron, m or log10"
        )
    return WavelengthUnit(angstroms, is_log, in_air)


def _length_in(words: str) -> str:
    """What is left of a stated unit without the words for a logarithm, the medium and the frame."""
    words = _LOGARITHM.sub("", words)
    words = re.sub(r"\bair\b", "", words).strip()
    return _PLAIN_WORDS.sub("", words).strip(" -")


def _angstroms_by_name(unit: str) -> float | None:
    """The length in Å of a unit with a common name, in the singular or the plural. Any other gives None."""
    if unit in _ANGSTROMS_PER_UNIT:
        return _ANGSTROMS_PER_UNIT[unit]
    singular = unit.removesuffix("s")
    return _ANGSTROMS_PER_UNIT.get(singular) if singular else None


def _angstroms_by_astropy(unit: str) -> float | None:
    """The length in Å of a unit with a rarer spelling, such as `10**-10 m`. An unknown one gives None."""
    from astropy import units  # Slow to import, and few runs need it.

    for standard in ("generic", "cds"):
        try:
            with warnings.catch_warnings(action="ignore"):
                return float(units.Unit(unit, format=standard).to(units.AA))
        except (ValueError, TypeError):
            continue
    return None


def air_to_vacuum(wavelength: Array) -> Array:
    """Wavelengths in Å in vacuum, by the IAU's refractive index of standard air (Morton 2000, eq. 8)."""
    vacuum = wavelength
    # The index is a function of the vacuum wavelength, so this iterates. Each round gains five digits.
    for _ in range(2):
        wavenumber_squared = (1e4 / np.maximum(vacuum, _SHORTEST_IN_AIR)) ** 2
        resonances = 2.406147e-2 / (130 - wavenumber_squared) + 1.5998e-4 / (38.9 - wavenumber_squared)
        vacuum = wavelength * (1 + 8.34254e-5 + resonances)
    return vacuum


def check_range(wavelength: Array) -> None:
    """Refuse wavelengths in Å that cannot be observed Lyα, and suggest the unit that they may be in.

    Give it the unmasked pixels only, since padding may hold anything.
    """
    known = wavelength[~np.isnan(wavelength)]
    if not known.size:
        return
    low, high = known.min(), known.max()
    if high >= LYA_ANGSTROM and low <= _LONGEST_ANGSTROM:
        return
    guess = next((unit for unit, (least, most) in _RANGE_BY_UNIT.items() if least < low < most), None)
    if guess:
        cure = f"if the unit is {guess}, set `input: {{wavelength_unit: {guess}}}`"
    else:
        cure = "give observed, not rest-frame, wavelengths, and check `input.wavelength_unit`"
    raise QmleError(f"wavelengths of {low:.6g} to {high:.6g} Å cannot be observed Lyα; {cure}")


def check_one_spectrum(wavelength: Array) -> None:
    """Refuse wavelengths that turn back and overlap, as those of several spectra in one table do.

    Sorting would interleave such spectra, and the result would look plausible.
    """
    known = wavelength[np.isfinite(wavelength)]
    steps = np.diff(known)
    turns = min(np.count_nonzero(steps > 0), np.count_nonzero(steps < 0))
    if not turns:
        return
    # If rows are merely out of order, sorting separates a few neighbours per turn. An overlap separates many.
    order = np.argsort(known, kind="stable")
    separated = np.count_nonzero(abs(np.diff(order)) != 1)
    if separated > 5 * turns:
        raise QmleError(
            "the wavelengths turn back and overlap, as if the table held several spectra or orders; "
            "give each its own table, or tell quasars apart with a column TARGETID"
        )
