"""Which column of a spectrum holds what, and in which unit.

A column gets its role from `input.columns`, or else from its name. A unit that the file states for the flux,
δ, noise or continuum is either used or refused. Messages here do not name the file: the caller adds that.
"""

import re
import warnings
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from functools import lru_cache

from qmle.errors import QmleError
from qmle.settings.input import Columns
from qmle.tables.column_names import plain_name
from qmle.tables.keywords import QSONIC_KEYS
from qmle.tables.wavelengths import LOG_WAVELENGTHS, UNIT_SUFFIXES

_WAVELENGTHS = tuple(
    f"{word}{frame}{unit}"
    for word in ("lambda", "wavelength", "wave", "wavelengths", "wav", "wl", "lam", "λ")
    for frame in ("", "_obs", "_vac", "_air")
    for unit in ("", *(f"_{suffix}" for suffix in UNIT_SUFFIXES))
)


def _noise_names(*words: str) -> tuple[str, ...]:
    forms = ("{}", "flux_{}", "flux{}", "{}_flux", "delta_{}", "{}_delta")
    return tuple(form.format(word) for form in forms for word in words)


# The names by which a column is recognised, in order of preference. The roles are keys of `input.columns`.
_NAMES_BY_ROLE = {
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

# The many ways in which files say that a column has no unit.
_NO_UNIT = re.compile(
    r"\b(none|unitless|dimensionless|no units?|normali[sz]ed|norm|arb\w*|units?|abs|absolute|"
    r"1[ -]?(sigma|σ)|sigma|σ|rms|std|per pix\w*|f/c|f/fc|a\.?u\.?|continuum|unknown|n/a)(?!\w)"
    r"|[\s()\[\],]|^1$|^-+$"
)
_PER_CENT = re.compile(r"%|\b(per ?cent|pct)\b")
# Units such as magnitudes or S/N, in which a column is not simply the value or its absolute 1σ error.
_NOT_LINEAR = re.compile(r"\b(m?mag\w*|dex|log\w*|ln|db|s/?nr?|snr|ppm|per ?mille?|[2-9][ -]?(sigma|σ))\b|‰")
_RELATIVE = re.compile(r"\b(rel|relative|frac\w*)\b")
_HAS_WORDS = re.compile(r"[^\W\d_]{2}")


@dataclass(frozen=True)
class Roles:
    """The names of a spectrum's columns, by what they hold.

    `continuum` and `mask` are only guesses from a column's name, unless `input.columns` names them.
    """

    wavelength: str
    value: str
    value_kind: str
    """What the column `value` holds: "delta" or "flux"."""
    noise: str
    noise_kind: str
    """What the column `noise` holds: "ivar", "error" or "variance"."""
    continuum: str | None
    mask: str | None


@dataclass(frozen=True)
class Scales:
    """The factors by which the value, its error and the continuum are multiplied, to share one unit."""

    value: float = 1.0
    error: float = 1.0
    continuum: float = 1.0


@dataclass(frozen=True)
class _Candidate:
    """A column that could play a role."""

    name: str
    role: str


@lru_cache(maxsize=64)
def assign_roles(names: tuple[str, ...], named: Columns) -> Roles:
    """Decide which of a table's columns holds what. `named` is the setting `input.columns`.

    A column that is missing, or two that could play the same role, raise `QmleError`.
    """
    given = {role: _look_up(names, role, column) for role, column in named if column and role != "ignore"}
    ignored = {_name_of(column, names) for column in named.ignore}
    free = [name for name in names if name not in ignored and name not in given.values()]
    has_no_header = all(name.isdecimal() for name in names)
    if has_no_header and len(given) < 3 <= len(names):
        raise QmleError(
            "no header names each column, so they could be anything; add a line such as "
            "`wavelength flux error`, or set `input: {columns: {wavelength: 1, flux: 2, error: 3}}` "
            "(with `delta` for `flux`, or `ivar` for `error`, where that is what they hold)"
        )

    def candidates(*roles: str) -> list[_Candidate]:
        """The columns that the settings give these roles, or else those whose names fit, the best first."""
        if chosen := [_Candidate(given[role], role) for role in roles if role in given]:
            return chosen
        return [_Candidate(name, role) for role in roles for name in _NAMES_BY_ROLE[role] if name in free]

    listing = f"the columns are {', '.join(names)}"
    wavelengths = candidates("wavelength")
    if not wavelengths:
        raise QmleError(f"no wavelength column ({listing}); name it in `input.columns.wavelength`")
    values = candidates(*_VALUE_KINDS)
    if not values:
        raise QmleError(f"no delta or flux column ({listing}); name it in `input.columns.delta` or `.flux`")
    noises = candidates(*_NOISE_KINDS)
    if not noises and "weight" in names:
        raise QmleError(
            f"no noise column IVAR ({listing}). WEIGHT includes the forest's own variance and is not the "
            "noise. Run picca again with `analysis type = PK 1D` and `save format = BinTableHDU`, so that "
            "the deltas have IVAR"
        )
    if not noises:
        raise QmleError(f"no noise column ({listing}); name it in `input.columns.error` or `.ivar`")

    if values[0].name == "delta_blind":
        values = [column for column in values if column.name != "delta"]
    value = _only_one(values, "delta or flux")
    # An error beside an inverse variance says the same twice, so only noises of one kind are rivals.
    noise = _only_one([column for column in noises if column.role == noises[0].role], "noise")
    continua = candidates("continuum")
    masks = candidates("mask")
    return Roles(
        wavelength=wavelengths[0].name,
        value=value.name,
        value_kind=value.role,
        noise=noise.name,
        noise_kind=noise.role,
        continuum=continua[0].name if continua else None,
        mask=masks[0].name if masks else None,
    )


def _look_up(names: tuple[str, ...], role: str, column: int | str) -> str:
    """The name of the column that `input.columns` gives a role. It must exist, and be fit for the role."""
    name = _name_of(column, names)
    if name == "delta" and "delta_blind" in names:
        name = "delta_blind"
    if name is None or name not in names:
        raise QmleError(f"`input.columns.{role}` is {column}, but the columns are {', '.join(names)}")
    if name == "weight" and role in _NOISE_KINDS:
        raise QmleError("WEIGHT includes the forest's own variance, so it cannot serve as the noise")
    return name


def _name_of(column: int | str, names: tuple[str, ...]) -> str | None:
    """The plain name of a column that is given by name, or by number from 1. Too high a number gives None."""
    if isinstance(column, str):
        return plain_name(column)
    return names[column - 1] if 1 <= column <= len(names) else None


def _only_one(rivals: list[_Candidate], what: str) -> _Candidate:
    """The only candidate for a role. If there are more, the user has to choose."""
    best = rivals[0]
    if len(rivals) > 1:
        raise QmleError(
            f"{best.name} and {rivals[1].name} could each be the {what}; choose one, and the noise "
            f"that goes with it, as in `input: {{columns: {{{best.role}: {best.name}}}}}`"
        )
    return best


@lru_cache(maxsize=64)
def holds_spectrum(names: tuple[str, ...], named: Columns) -> bool:
    """Whether a table with these columns is meant as a spectrum: it has a wavelength, a δ or a flux.

    One of them is enough, since a spectrum that lacks a column must be refused and not passed over.
    """
    for role in ("wavelength", *_VALUE_KINDS):
        column = getattr(named, role)
        if set(names) & {*_NAMES_BY_ROLE[role], plain_name(str(column))}:
            return True
        if isinstance(column, int) and column <= len(names):
            return True
    return False


def has_wavelength_name(names: Iterable[str]) -> bool:
    """Whether any of these plain names is one by which a wavelength column is recognised."""
    return any(name in _NAMES_BY_ROLE["wavelength"] for name in names)


def has_value_name(names: Iterable[str]) -> bool:
    """Whether any of these plain names is one by which a column of δ or of flux is recognised."""
    return any(name in _NAMES_BY_ROLE[kind] for name in names for kind in _VALUE_KINDS)


def is_from_qsonic(keywords: Collection[str]) -> bool:
    """Whether a table of δ has a keyword that only qsonic writes."""
    return any(key in keywords for key in QSONIC_KEYS)


def is_for_p1d(names: Collection[str], keywords: Collection[str]) -> bool:
    """Whether a table of δ has a column or a keyword that picca writes only when it prepares for P1D."""
    return "diff" in names or "resomat" in names or "MEANRESO" in keywords


def known_names(named: Columns) -> set[str]:
    """Every name that gives a column a role, with those in `input.columns`. They mark a table's header."""
    recognised = {name for names in _NAMES_BY_ROLE.values() for name in names}
    given = {plain_name(column) for _, column in named if isinstance(column, str)}
    return recognised | given


def value_scales(roles: Roles, units: Mapping[str, str]) -> Scales:
    """The factors that bring the value, its error and the continuum to one unit. `units` are by column.

    A unit that could be meant in more than one way raises `QmleError`.
    """
    continuum_unit = units.get(roles.continuum or "", "") if roles.value_kind == "flux" else ""
    return _value_scales(roles, units.get(roles.value, ""), units.get(roles.noise, ""), continuum_unit)


@lru_cache(maxsize=64)
def _value_scales(roles: Roles, value_unit: str, noise_unit: str, continuum_unit: str) -> Scales:
    value_words = _unit_words(roles.value, value_unit)
    noise_words = _unit_words(roles.noise, noise_unit)
    if _PER_CENT.search(value_words) and _PER_CENT.search(noise_words) and roles.noise_kind == "error":
        return Scales(value=0.01, error=0.01, continuum=0.01 if _PER_CENT.search(continuum_unit) else 1.0)
    for name, unit, words in ((roles.value, value_unit, value_words), (roles.noise, noise_unit, noise_words)):
        is_relative = name == roles.noise and _RELATIVE.search(words) and not _RELATIVE.search(value_words)
        if _PER_CENT.search(words) or _NOT_LINEAR.search(words) or is_relative:
            raise _ambiguous_unit(name, unit, roles)

    # A bare factor such as 1e-3 may or may not be applied already. It is harmless only if a flux and its
    # noise share it.
    is_delta = roles.value_kind == "delta"
    if is_delta or _physical_unit(value_unit) != _physical_unit(noise_unit):
        for name, unit in ((roles.value, value_unit), (roles.noise, noise_unit)):
            if _is_bare_factor(unit):
                raise _ambiguous_unit(name, unit, roles)
    if is_delta:
        # picca gives δ's IVAR the unit of a flux, so a physical unit on the noise of δ says nothing.
        return Scales()
    error = _to_flux_unit(roles.noise, noise_unit, value_unit, roles) if roles.noise_kind == "error" else 1.0
    continuum = _to_flux_unit(roles.continuum or "", continuum_unit, value_unit, roles)
    return Scales(error=error, continuum=continuum)


def _unit_words(name: str, unit: str) -> str:
    """The text to search for a column's unit. Its name is included, since that may hold a unit too."""
    return f"{unit} {name.replace('_', ' ')}".lower()


def _physical_unit(unit: str) -> str:
    """The stated unit, or an empty text if it only says that there is no unit."""
    return unit.strip() if _NO_UNIT.sub("", unit.strip().lower()) else ""


def _is_bare_factor(unit: str) -> bool:
    physical = _physical_unit(unit)
    return bool(physical) and not _HAS_WORDS.search(physical)


def _to_flux_unit(name: str, unit: str, flux_unit: str, roles: Roles) -> float:
    """The factor that brings a column from its unit to the flux's. It is 1 if either has no unit."""
    unit = _physical_unit(unit)
    flux_unit = _physical_unit(flux_unit)
    is_same_unit = "".join(unit.lower().split()) == "".join(flux_unit.lower().split())
    if not unit or not flux_unit or is_same_unit:
        return 1.0
    from astropy import units  # Slow to import, and few runs need it.

    try:
        with warnings.catch_warnings(action="ignore"):
            return float(units.Unit(unit).to(units.Unit(flux_unit)))
    except (ValueError, TypeError):
        raise QmleError(
            f"the column {name} is in {unit!r}, but {roles.value} in {flux_unit!r}; give both in one unit"
        ) from None


def _ambiguous_unit(name: str, unit: str, roles: Roles) -> QmleError:
    stated = f"is in {unit!r}" if unit else "has a unit in its name"
    return QmleError(
        f"the column {name} {stated}, which could be meant in more than one way; give {roles.value} as a "
        "plain number, and its absolute 1σ error in the same unit"
    )
