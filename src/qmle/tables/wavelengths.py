"""Bring a wavelength column to observed Å in vacuum, and refuse one that cannot be that."""

import re
import warnings
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from qmle.errors import QmleError
from qmle.units import LYA_ANGSTROM, Array

LOG_WAVELENGTHS = ("loglam", "log_lambda", "loglambda", "log10_lambda", "log_wavelength", "logwave")
UNIT_SUFFIXES = ("a", "aa", "å", "ang", "angstrom", "angstroms", "nm", "um", "micron")


# Lyα at z = 15. Spectra in nm fall below LYA_ANGSTROM, and those in pm or in ln λ above this.
_LONGEST_ANGSTROM = 20_000.0
_ANGSTROMS_IN = (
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
# Air absorbs below this, so such a wavelength is padding.
_SHORTEST_IN_AIR = 2000.0


@dataclass(frozen=True)
class WavelengthUnit:
    angstroms: float
    is_log: bool
    in_air: bool

    def to_angstrom(self, values: Array) -> Array:
        with np.errstate(over="ignore"):
            wavelength = self.angstroms * (10**values if self.is_log else values)
        return air_to_vacuum(wavelength) if self.in_air else wavelength


@lru_cache(maxsize=64)
def wavelength_unit(name: str, stated: str, chosen: str | None) -> WavelengthUnit:
    """From a column's name and unit. `chosen`, from the settings, overrides the length. The default is Å."""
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
        return WavelengthUnit(_ANGSTROMS_IN.get(chosen, 1.0), is_log, in_air)
    length = _PLAIN_WORDS.sub("", re.sub(r"\bair\b", "", _LOGARITHM.sub("", words)).strip()).strip(" -")
    if not length and name_parts[-1] in UNIT_SUFFIXES:
        length = name_parts[-1]
    angstroms = _ANGSTROMS_IN.get(length) or _ANGSTROMS_IN.get(length.removesuffix("s") or "?")
    angstroms = angstroms or _by_astropy(stated) or _by_astropy(length)
    if angstroms is None:
        raise QmleError(
            f"the column {name} is in {stated!r}, which is no length that qmle knows; set "
            "`input: {wavelength_unit: ...}` to angstrom, nm, micron, m or log10"
        )
    return WavelengthUnit(angstroms, is_log, in_air)


def _by_astropy(unit: str) -> float | None:
    """For the rarer spellings, such as `10**-10 m` and `0.1nm`."""
    from astropy import units  # Slow to import, and few runs need it.

    for standard in ("generic", "cds"):
        try:
            with warnings.catch_warnings(action="ignore"):
                return float(units.Unit(unit, format=standard).to(units.AA))
        except (ValueError, TypeError):
            continue
    return None


def air_to_vacuum(wavelength: Array) -> Array:
    """In Å, by the IAU's refractive index of standard air (Morton 2000, equation 8)."""
    vacuum = wavelength
    # The index is a function of the vacuum wavelength. Each round gains five digits.
    for _ in range(2):
        wavenumber_squared = (1e4 / np.maximum(vacuum, _SHORTEST_IN_AIR)) ** 2
        resonances = 2.406147e-2 / (130 - wavenumber_squared) + 1.5998e-4 / (38.9 - wavenumber_squared)
        vacuum = wavelength * (1 + 8.34254e-5 + resonances)
    return vacuum


def check_range(wavelength: Array) -> None:
    """Takes the unmasked pixels only, since padding may hold anything."""
    known = wavelength[~np.isnan(wavelength)]
    if not known.size:
        return
    low, high = known.min(), known.max()
    if high >= LYA_ANGSTROM and low <= _LONGEST_ANGSTROM:
        return
    guesses = {"nm": (121, 1000), "log10": (3.08, 4.3), "micron": (0.12, 2), "m": (1.2e-7, 2e-6)}
    guess = next((unit for unit, (least, most) in guesses.items() if least < low < most), None)
    cure = (
        f"if the unit is {guess}, set `input: {{wavelength_unit: {guess}}}`"
        if guess
        else "give observed, not rest-frame, wavelengths, and check `input.wavelength_unit`"
    )
    raise QmleError(f"wavelengths of {low:.6g} to {high:.6g} Å cannot be observed Lyα; {cure}")


def check_one_spectrum(wavelength: Array) -> None:
    """Sorting would interleave spectra that follow each other in one table, and the result look plausible."""
    known = wavelength[np.isfinite(wavelength)]
    steps = np.diff(known)
    turns = min(np.count_nonzero(steps > 0), np.count_nonzero(steps < 0))
    if not turns:
        return
    # Sorting rows that are merely out of order parts a few neighbours at each turn. Overlaps part many.
    parted = np.count_nonzero(abs(np.diff(np.argsort(known, kind="stable"))) != 1)
    if parted > 5 * turns:
        raise QmleError(
            "the wavelengths turn back and overlap, as if the table held several spectra or orders; "
            "give each its own table, or tell quasars apart with a column TARGETID"
        )
