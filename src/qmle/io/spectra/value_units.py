"""The units of the flux or δ, its noise and its continuum: use them, or refuse them."""

import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

from qmle.errors import QmleError
from qmle.io.spectra.columns import Roles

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
