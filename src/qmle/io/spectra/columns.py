"""Decide which column holds what, from the names and from `input.columns`."""

from dataclasses import dataclass
from functools import lru_cache

from qmle.errors import QmleError
from qmle.io.text_table import plain_name
from qmle.settings.input import Columns

LOG_WAVELENGTHS = ("loglam", "log_lambda", "loglambda", "log10_lambda", "log_wavelength", "logwave")
UNIT_SUFFIXES = ("a", "aa", "å", "ang", "angstrom", "angstroms", "nm", "um", "micron")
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
