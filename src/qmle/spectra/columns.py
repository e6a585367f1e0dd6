"""Which column of a spectrum holds what, and in which unit."""

import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

from qmle.errors import QmleError
from qmle.settings.input import Columns
from qmle.tables.text_table import plain_name
from qmle.tables.wavelengths import LOG_WAVELENGTHS, UNIT_SUFFIXES

# MERGED: Decide which column holds what, from the names and from `input.columns`.
_WAVELENGTHS = tuple(
    f"{word}{frame}{unit}"
    for word in ("lambda", "wavelength", "wave", "wavelengths", "wav", "wl", "lam", "λ")
    for frame in ("", "_obs", "_vac", "_air")
    for unit in ("", *(f"_{suffix}" for suffix in UNIT_SUFFIXES))
)


def _noise_names(*words: str) -> tuple[str, ...]:
    forms = ("{}", "flux_{}", "flux{}", "{}_flux", "delta_{}", "{}_delta")
    return tuple(form.format(word) for form in forms for word in words)


_NAMES = {
    "wavelength": (*_WAVELENGTHS, "awav", *LOG_WAVELENGTHS),
    "delta": ("delta_blind", "delta", "delta_f", "deltaf", "delta_flux", "δ"),
    "flux": ("flux", "norm_flux", "flux_norm", "normalized_flux", "normalised_flux", "transmission"),
    "ivar": _noise_names("ivar", "invvar", "inverse_variance"),
    "error": (*_noise_names("error", "err", "errors", "sigma", "sig", "noise", "uncertainty"), "e_flux", "σ"),
    "variance": _noise_names("variance", "var"),
    "continuum": ("cont", "continuum"),
    "mask": ("mask", "flag", "flags", "qual", "quality", "status", "and_mask", "bad", "good"),
}
_VALUE_KINDS = ("delta", "flux")
_NOISE_KINDS = ("ivar", "error", "variance")


@dataclass(frozen=True)
class Roles:
    """Column names by what they hold. `continuum` and `mask` are guesses unless the settings name them."""

    wavelength: str
    value: str
    value_kind: str
    noise: str
    noise_kind: str
    continuum: str | None
    mask: str | None


def names_wavelength(word: str) -> bool:
    return word in _NAMES["wavelength"]


def names_values(word: str) -> bool:
    return any(word in _NAMES[kind] for kind in _VALUE_KINDS)


def known_names(named: Columns) -> set[str]:
    given = (plain_name(column) for _, column in named if isinstance(column, str))
    return {name for names in _NAMES.values() for name in names}.union(given)


@lru_cache(maxsize=64)
def holds_spectrum(names: tuple[str, ...], named: Columns) -> bool:
    """True also for a spectrum that lacks a column, which must be refused and not passed over."""
    for role in ("wavelength", *_VALUE_KINDS):
        column = getattr(named, role)
        if set(names) & {*_NAMES[role], plain_name(str(column))}:
            return True
        if isinstance(column, int) and column <= len(names):
            return True
    return False


@lru_cache(maxsize=64)
def assign_roles(names: tuple[str, ...], named: Columns) -> Roles:
    """Raises `QmleError` without the source, which the caller adds."""
    given = {role: _look_up(names, role, column) for role, column in named if column and role != "ignore"}
    ignored = {
        plain_name(c) if isinstance(c, str) else dict(enumerate(names, 1)).get(c) for c in named.ignore
    }
    free = [name for name in names if name not in ignored and name not in given.values()]
    listing = f"the columns are {', '.join(names)}"
    if all(name.isdecimal() for name in names) and len(given) < 3 <= len(names):
        raise QmleError(
            "no header names each column, so they could be anything; add a line such as "
            "`wavelength flux error`, or set `input: {columns: {wavelength: 1, flux: 2, error: 3}}` "
            "(with `delta` for `flux`, or `ivar` for `error`, where that is what they hold)"
        )

    def find(*roles: str) -> list[tuple[str, str]]:
        chosen = [(given[role], role) for role in roles if role in given]
        return chosen or [(name, role) for role in roles for name in _NAMES[role] if name in free]

    wavelengths, values, noises = find("wavelength"), find(*_VALUE_KINDS), find(*_NOISE_KINDS)
    if not wavelengths:
        raise QmleError(f"no wavelength column ({listing}); name it in `input.columns.wavelength`")
    if not values:
        raise QmleError(f"no delta or flux column ({listing}); name it in `input.columns.delta` or `.flux`")
    if not noises and "weight" in names:
        raise QmleError(
            f"no noise column IVAR ({listing}). WEIGHT includes the forest's own variance and is not the "
            "noise. Run picca again with `analysis type = PK 1D` and `save format = BinTableHDU`, so that "
            "the deltas have IVAR"
        )
    if not noises:
        raise QmleError(f"no noise column ({listing}); name it in `input.columns.error` or `.ivar`")
    if values[0][0] == "delta_blind":
        values = [value for value in values if value[0] != "delta"]
    # An error beside an inverse variance says the same twice. Two errors, or δ beside flux, do not.
    for rivals, what in ((values, "delta or flux"), ([n for n in noises if n[1] == noises[0][1]], "noise")):
        if len(rivals) > 1:
            raise QmleError(
                f"{rivals[0][0]} and {rivals[1][0]} could each be the {what}; choose one, and the noise "
                f"that goes with it, as in `input: {{columns: {{{rivals[0][1]}: {rivals[0][0]}}}}}`"
            )
    continuum, mask = (next((name for name, _ in find(role)), None) for role in ("continuum", "mask"))
    return Roles(wavelengths[0][0], *values[0], *noises[0], continuum, mask)


def _look_up(names: tuple[str, ...], role: str, column: int | str) -> str:
    name = plain_name(column) if isinstance(column, str) else dict(enumerate(names, 1)).get(column)
    if name == "delta" and "delta_blind" in names:
        name = "delta_blind"
    if name is None or name not in names:
        raise QmleError(f"`input.columns.{role}` is {column}, but the columns are {', '.join(names)}")
    if name == "weight" and role in _NOISE_KINDS:
        raise QmleError("WEIGHT includes the forest's own variance, so it cannot serve as the noise")
    return name


# MERGED: The units of the flux or δ, its noise and its continuum: use them, or refuse them.

_NO_UNIT = re.compile(
    r"\b(none|unitless|dimensionless|no units?|normali[sz]ed|norm|arb\w*|units?|abs|absolute|"
    r"1[ -]?(sigma|σ)|sigma|σ|rms|std|per pix\w*|f/c|f/fc|a\.?u\.?|continuum|unknown|n/a)(?!\w)"
    r"|[\s()\[\],]|^1$|^-+$"
)
_PER_CENT = re.compile(r"%|\b(per ?cent|pct)\b")
# Units of a noise that is no multiple of the absolute one.
_NOT_LINEAR = re.compile(r"\b(m?mag\w*|dex|log\w*|ln|db|s/?nr?|snr|ppm|per ?mille?|[2-9][ -]?(sigma|σ))\b|‰")
_RELATIVE = re.compile(r"\b(rel|relative|frac\w*)\b")
_HAS_WORDS = re.compile(r"[^\W\d_]{2}")


@dataclass(frozen=True)
class Scales:
    """What each column is multiplied by, so that they share one unit."""

    value: float = 1.0
    error: float = 1.0
    continuum: float = 1.0


def value_scales(roles: Roles, units: Mapping[str, str]) -> Scales:
    continuum_unit = units.get(roles.continuum or "", "") if roles.value_kind == "flux" else ""
    return _value_scales(roles, units.get(roles.value, ""), units.get(roles.noise, ""), continuum_unit)


@lru_cache(maxsize=64)
def _value_scales(roles: Roles, value_unit: str, noise_unit: str, continuum_unit: str) -> Scales:
    value_words, noise_words = (
        f"{unit} {name.replace('_', ' ')}".lower()
        for name, unit in ((roles.value, value_unit), (roles.noise, noise_unit))
    )
    if _PER_CENT.search(value_words) and _PER_CENT.search(noise_words) and roles.noise_kind == "error":
        return Scales(value=0.01, error=0.01, continuum=0.01 if _PER_CENT.search(continuum_unit) else 1.0)
    for name, unit, words in ((roles.value, value_unit, value_words), (roles.noise, noise_unit, noise_words)):
        is_relative = name == roles.noise and _RELATIVE.search(words) and not _RELATIVE.search(value_words)
        if _PER_CENT.search(words) or _NOT_LINEAR.search(words) or is_relative:
            raise _refusal(name, unit, roles)

    # picca gives δ's IVAR the unit of a flux, so a physical unit on the noise of δ says nothing.
    is_delta = roles.value_kind == "delta"
    value, noise, continuum = (_physical(unit) for unit in (value_unit, noise_unit, continuum_unit))
    for name, unit, stated in ((roles.value, value, value_unit), (roles.noise, noise, noise_unit)):
        is_bare_factor = unit and not _HAS_WORDS.search(unit)
        if is_bare_factor and (is_delta or value != noise):
            raise _refusal(name, stated, roles)
    if is_delta:
        return Scales()
    noise_scale = _ratio(noise, value, roles.noise, roles) if roles.noise_kind == "error" else 1.0
    return Scales(error=noise_scale, continuum=_ratio(continuum, value, roles.continuum or "", roles))


def _physical(unit: str) -> str:
    """Empty for the many ways to say that there is no unit."""
    return unit.strip() if _NO_UNIT.sub("", unit.strip().lower()) else ""


def _ratio(unit: str, value_unit: str, name: str, roles: Roles) -> float:
    """A column without a unit is taken to have the flux's."""
    if not unit or not value_unit or "".join(unit.lower().split()) == "".join(value_unit.lower().split()):
        return 1.0
    from astropy import units  # Slow to import, and few runs need it.

    try:
        with warnings.catch_warnings(action="ignore"):
            return float(units.Unit(unit).to(units.Unit(value_unit)))
    except (ValueError, TypeError):
        raise QmleError(
            f"the column {name} is in {unit!r}, but {roles.value} in {value_unit!r}; give both in one unit"
        ) from None


def _refusal(name: str, unit: str, roles: Roles) -> QmleError:
    stated = f"is in {unit!r}" if unit else "has a unit in its name"
    return QmleError(
        f"the column {name} {stated}, which could be meant in more than one way; give {roles.value} as a "
        "plain number, and its absolute 1σ error in the same unit"
    )
