"""The units of a table's columns. One that is stated is used or refused, wherever the table states it."""

import re
from collections.abc import Callable, Hashable, Sequence

import numpy as np

from qmle.errors import QmleError
from qmle.quasar_index import angle_in_degrees
from qmle.tables import column_names
from qmle.tables.table import MISSING, Table
from qmle.tables.wavelengths import wavelength_unit
from qmle.units import C_KMS, LYA_ANGSTROM, Array

# How a remark leads from what it is about to a unit, as in "k is in s/km" or "wavelength [nm]".
_LEADS_TO_UNIT = r"[^,;\n]{0,40}?(?:\bin\s+(?:units\s+of\s+)?|\bare\s+|[\[(:=]\s*)"
_ANGSTROM = r"(?:å|a|aa|ang|angstroms?)"
_LENGTHS = r"nm|nanomet\w+|[uµμ]m|microns?|micromet\w+|å|aa|angstroms?"
_PER_VELOCITY = r"s/km|skm-1|km-1s|\(km/s\)-1|1/\(km/s\)"
_PER_ANGSTROM = rf"1/{_ANGSTROM}|{_ANGSTROM}-1"
_VELOCITY = r"km/s|kms-1|s-1km"
_PER_CENT = r"%|per ?cent"
_RELATIVE = r"relative|fraction\w*"
# `P(k)` is a name, although its bracket stands where a unit would.
_NO_UNIT = r"|k|k[, ]?z|z[, ]?k|-+"
# No forest has power beyond this in s/km, while tables in 1/Å or h/Mpc all pass it.
_LARGEST_K = 1.0
_DEGREES_PER_UNIT = {"deg": 1.0, "rad": 180 / np.pi, "hour": 15.0, "h": 15.0}


def stated_wavelength_unit(table: Table, name: str, *, is_about_all: bool = False) -> str:
    """A column's unit of wavelength with its medium, such as "nm air", from its header and the remarks.

    With `is_about_all` the table holds nothing but wavelengths, so a remark need not say that it means them.
    """
    subject = "" if is_about_all else r"\b(?:wave\w*|lambda|λ)\b.*?"
    own = f"{table.units.get(name, '')} {name.rpartition('_')[2]}".lower()
    # A length after a number or a slash belongs to that, as in "557.7 nm" or "erg/s/nm".
    length = rf"{subject}(?<![\d/])(?<!\d )(?<!per )\b({_LENGTHS})\b(?!\W?-1)"
    medium = rf"{subject}(?<!not )(?<!from )\b(air(?!\W*(?:glow|mass|to\b|->))|vac(?=uum\b(?!\W+to\b)))"
    own_length = re.search(rf"\b({_LENGTHS})\b", own)
    own_medium = re.search(r"\b(air|vac)", own)
    remarked_length = _remarked(table, name, length, own_length, lambda unit: wavelength_unit("", unit, None))
    remarked_medium = _remarked(table, name, medium, own_medium, str)
    return " ".join(filter(None, (table.units.get(name), remarked_length, remarked_medium)))


def wavelengths_in_angstrom(table: Table, name: str) -> Array:
    """A column of a table of wavelengths, in Å in vacuum. Whether they are observed is not asked here."""
    stated = stated_wavelength_unit(table, name, is_about_all=True)
    bare_name, bare_unit = (re.sub(r"rest(.?frame)?|\brf\b", "", text) for text in (name, stated))
    try:
        unit = wavelength_unit(bare_name, f"log {bare_unit}" if name.startswith("log") else bare_unit, None)
    except QmleError:
        raise QmleError(f"{table.path}: the column {name} is in {stated!r}; give it in Å") from None
    return unit.to_angstrom(table.numbers(name))


def k_scale(table: Table, name: str, z: Array, largest: float = _LARGEST_K) -> Array:
    """The factors that bring a column of k to s/km. Without a unit, it must not exceed `largest`."""
    unit = _k_unit(table, name)
    reach = table.numbers(name).max(initial=0)
    if _is(_PER_ANGSTROM, unit):
        return angstrom_per_velocity(z)
    if _is(_PER_VELOCITY, unit) or (_is(_NO_UNIT, unit) and reach <= largest):
        return np.ones(len(z))
    found = f"reaches {reach:.3g}" if _is(_NO_UNIT, unit) else f"is in {unit}"
    raise QmleError(f"{table.path}: k {found}; it must be in s/km, or in 1/Å under the header k[1/A]")


def power_scale(table: Table, name: str, z: Array, otherwise: Array, power: Array | None = None) -> Array:
    """The factors that bring a column of power, or of its error, to km/s.

    `otherwise` serves a column that states no unit. With `power`, the column may be relative to that.
    """
    subject = r"p|power|values?" if power is None else r"errors?|uncertaint\w+"
    lengths = rf"km ?/ ?s|km s\W*-1|{_ANGSTROM}(?=[\])]|\W*$)|\S*mpc\S*"
    unit = _stated(table, name, subject, f"{lengths}|{_PER_CENT}|{_RELATIVE}")
    if _is(_NO_UNIT, unit):
        return otherwise
    if _is(_ANGSTROM, unit):
        return 1 / angstrom_per_velocity(z)
    if _is(_VELOCITY, unit):
        return np.ones(len(z))
    if power is not None and _is(f"{_PER_CENT}|{_RELATIVE}", unit):
        return abs(power) / (100 if _is(_PER_CENT, unit) else 1)
    raise QmleError(f"{table.path}: the column {name} is in {unit}; it must be in km/s or Å")


def share_scale(table: Table, name: str) -> float:
    """The factor that brings a column of shares, which may be in per cent, to plain fractions."""
    unit = _stated(table, name, "values?", _PER_CENT)
    if _is(_PER_CENT, unit):
        return 0.01
    if _is(f"{_NO_UNIT}|{_RELATIVE}", unit):
        return 1.0
    raise QmleError(f"{table.path}: the column {name} is in {unit}; it must be a plain fraction, or in %")


def check_column_density_unit(table: Table, name: str) -> None:
    """Refuse a column density that is scaled, as in units of 10²⁰ cm⁻², or that is not per cm²."""
    scaled = r"\d+\s*(?:e|\^|\*\*)\s*\{?\+?\d\d|\bm\W{0,3}2"
    unit = _stated(table, name, r"n_?hi|n\(hi\)|column densit\w+", scaled)
    if re.search(scaled, unit):
        raise QmleError(f"{table.path}: the column {name} is in {unit!r}; give log₁₀ of N_HI in cm⁻²")


def resolution_unit(table: Table, name: str) -> str:
    """The unit that a catalogue states for a column of resolutions, in words for `read_resolution`."""
    units = rf"k?m ?/ ?s|{_LENGTHS}|{_ANGSTROM}(?=[\])])|pixels?|thousands|1000"
    return _stated(table, name, r"resolutions?|resolving powers?|widths?", rf"(?:{units})(?!\w)").strip("-")


def refuse_stray_units(table: Table, k: str, values: Sequence[str]) -> None:
    """Refuse a table of power if a remark speaks of a unit, and no column can be found that has it.

    `k` and `values` are the columns that are used.
    """
    stray = []
    if not any(name in column_names.DIMENSIONLESS_POWER for name in table.cells):
        stray.append(r"\bk\W{0,3}p(?:\(k\)|_?1d)?\s*/\s*(?:pi|π)")
    if _is(_NO_UNIT, _k_unit(table, k)):
        stray.append(rf"\b(?:[1h] ?/ ?mpc|mpc ?/ ?h|h mpc|1 ?/ ?{_ANGSTROM})\b")
    subjects = r"values?|errors?|uncertaint\w+"
    units = [*table.units.values(), *(_stated(table, name, subjects, _PER_CENT) for name in values)]
    if not any(_is(_PER_CENT, unit) for unit in units):
        # After a number, as in "68% intervals", it is no column's unit. A leading % only marks the remark.
        stray.append(r"(?<!\d)(?<!\d )(?:\bper ?cent(?:ages?)?\b|(?<=[ \[(])%(?=[\]),.]|\s*$))")
    for number, remark in table.remarks if stray else ():
        if found := re.search("|".join(stray), remark.lower()):
            raise QmleError(
                f"{table.path}, line {number}: this remark speaks of {found[0]}, but not of which column. "
                "State the unit in the header, as in error[%], k[1/A] or kP/pi, or remove the remark"
            )


def check_speed_unit(table: Table, name: str) -> None:
    """Refuse a column of speeds that states another unit than km/s."""
    unit = _stated(table, name, r"speeds?|velocit\w+", r"[ck]?m ?/ ?s")
    if not _is(f"{_NO_UNIT}|{_VELOCITY}", unit):
        raise QmleError(f"{table.path}: the column {name} is in {unit}; it must be in km/s")


def sky_positions(table: Table) -> tuple[Array, Array] | None:
    """Each row's RA and DEC, with NaN where it has none. None if the table lacks those columns.

    They are in degrees, unless they are radians and do not say so. `QuasarIndex` allows for that.
    """
    ra, dec = table.find(column_names.RA), table.find(column_names.DEC)
    if ra is None or dec is None:
        return None
    position = _angles(table, ra, is_ra=True), _angles(table, dec, is_ra=False)
    # Mocks and old catalogues have stand-ins such as −999 for a position that is not known.
    is_known = (abs(position[0]) <= 360) & (abs(position[1]) <= 90)
    return np.where(is_known, position[0], np.nan), np.where(is_known, position[1], np.nan)


def angstrom_per_velocity(z: Array) -> Array:
    """How many observed Å make one km/s at these redshifts."""
    return LYA_ANGSTROM * (1 + z) / C_KMS


def _k_unit(table: Table, name: str) -> str:
    units = rf"s ?/ ?km|s km\W*-1|1 ?/ ?{_ANGSTROM}\b|{_ANGSTROM}\W*-1|[\w/ ]*mpc[^\s,;]*"
    return _stated(table, name, r"k|wave ?numbers?", units)


def _angles(table: Table, name: str, *, is_ra: bool) -> Array:
    try:
        values = table.numbers(name)
    except QmleError:
        words = table.words(name)
        values = np.array([angle_in_degrees(word, is_ra=is_ra) for word in words])
        is_given = np.array([word.lower() not in {*MISSING, "nan"} for word in words])
        table.refuse_rows(is_given & np.isnan(values), f"{name.upper()} must be in degrees, or as 12:34:56.7")
        return values
    subject = r"ra|right ascension" if is_ra else "declination"
    unit = _stated(table, name, f"{subject}|positions?|coordinates", r"hour|radian|degree").lower().strip("-")
    if not unit or "2000" in unit:
        return values
    for start, degrees in _DEGREES_PER_UNIT.items():
        if unit.startswith(start) and ":" not in unit and unit != "hms":
            return degrees * values
    raise QmleError(f"{table.path}: the column {name} is in {unit!r}; give it in degrees")


def _stated(table: Table, name: str, subject: str, units: str) -> str:
    """A column's own unit, or else one of `units` that a remark gives to it or to the `subject`."""
    own = table.units.get(name, "")
    if not _is(_NO_UNIT, own):
        return own
    pattern = rf"(?<![\w(])(?:{subject}|{re.escape(name)})(?:\(k\))?(?!\w){_LEADS_TO_UNIT}({units})"
    return _remarked(table, name, pattern, None, lambda unit: re.sub(r"\W", "", unit))


def _remarked(
    table: Table, name: str, pattern: str, own: re.Match[str] | None, meaning: Callable[[str], Hashable]
) -> str:
    """The unit that the pattern's group finds in the remarks, unless the column states its `own`.

    All must have the same `meaning`. A remark among the rows may only repeat a unit that holds already.
    """
    unit = own[1] if own else ""
    first_row = table.lines[0] if table.lines else np.inf
    for number, remark in table.remarks:
        for found in re.findall(pattern, remark.lower()):
            is_default = found == "vac" or _is(_ANGSTROM + "|s/km|km/s", found)
            if not unit and (number < first_row or is_default):
                unit = found
            if not unit or meaning(found) != meaning(unit):
                raise QmleError(
                    f"{table.path}, line {number}: this remark speaks of {found}, and it is not clear "
                    f"whether all of the column {name} is in that. State one unit, in the header or above it"
                )
    return "" if own else unit


def _is(pattern: str, unit: str) -> bool:
    return re.fullmatch(pattern, re.sub(r"[\s^*.{}]", "", unit.lower())) is not None
