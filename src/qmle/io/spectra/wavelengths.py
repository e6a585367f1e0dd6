"""Bring a wavelength column to observed Å, and refuse one that cannot be that."""

import re

import numpy as np

from qmle.errors import QmleError
from qmle.io.spectra.columns import LOG_WAVELENGTHS, UNIT_SUFFIXES
from qmle.units import LYA_ANGSTROM, Array

# Lyα at z = 15. Spectra in nm fall below LYA_ANGSTROM, and those in pm or in ln λ above this.
_LONGEST_ANGSTROM = 20_000.0
_ANGSTROMS_IN = (
    dict.fromkeys(("nm", "nanometer", "nanometre"), 10.0)
    | dict.fromkeys(("um", "µm", "μm", "micron", "micrometer", "micrometre"), 1e4)
    | {"m": 1e10, "cm": 1e8}
)


def to_angstrom(values: Array, name: str, stated_unit: str, chosen_unit: str | None) -> Array:
    """`chosen_unit`, from the settings, overrides what the file states. The default is Å."""
    suffix = name.rpartition("_")[2]
    unit = chosen_unit or stated_unit.lower() or (suffix if suffix in UNIT_SUFFIXES else "")
    # picca's images keep log10 λ under the name LAMBDA, and say so in the unit.
    if name in LOG_WAVELENGTHS or unit.startswith("log"):
        with np.errstate(over="ignore"):
            values = 10**values
    return values * _ANGSTROMS_IN.get(re.sub(r"^log(10)?|[\s()]|s$", "", unit), 1.0)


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
