"""qsonic's command-line options: DR1's, and what a user changes in them."""

import re
import shlex
from collections.abc import Mapping
from typing import Any

from qmle.settings.section import as_switch, is_null, to_number

# True is a bare flag, False turns an option off, and a tuple holds the words after the flag.
Options = dict[str, bool | tuple[str, ...]]

# From the configs of DESI's DR1 runs, github.com/p-slash/desi-y1-p1d.
DR1_OPTIONS: Options = {
    "rfdwave": ("0.4",),
    "cont-order": ("1",),
    "coadd-arms": ("before",),
    "num-iterations": ("20",),
    "skip": ("0.2",),
    "var-fit-eta": True,
    "var-use-cov": True,
    "min-rsnr": ("1",),
    "min-forestsnr": ("0.3",),
    # DR1 ran qsonic 1.1, which did the following without being asked. Version 1.2 has other defaults.
    "stack-dA": ("8",),
    "dla-dont-mask-metals": True,
    "skip-min-pixels": ("0",),
}
# The options that name a file or folder. A change to it reruns the fit, as for the other inputs.
FILE_OPTIONS = ("fiducial-varlss", "flux-calibration", "noise-calibration", "input-continuum-dir")
# The options that the workflow sets itself, each with the key of `survey.raw` that decides it.
_RESERVED = {
    "input-dir": "spectra",
    "tile-format": "spectra",
    "mock-analysis": "spectra",
    "outdir": "spectra",
    "save-by-hpx": "spectra",
    "catalog": "quasars",
    "nside": "quasars",
    "keep-surveys": "surveys",
    "arms": "arms",
    "wave1": "observed",
    "wave2": "observed",
    "forest-w1": "rest_frame",
    "forest-w2": "rest_frame",
    "fiducial-meanflux": "mean_flux",
    "dla-mask": "dlas",
    "bal-mask": "bal",
    "bal-mask-catalog": "bal",
    "sky-mask": "sky_mask",
    "exposures": "exposures",
}


def parse_options(given: Any) -> Options:
    """The options that differ from DR1's. `given` is a mapping, or the words of a command line."""
    if is_null(given):
        return {}
    if not isinstance(given, Mapping):
        given = _from_words(given)
    options: Options = {}
    for key, value in given.items():
        name = _option_name(key)
        if name in options:
            raise ValueError(f"the option {name} is given twice")
        options[name] = _option_value(name, value)
    return {name: options[name] for name in sorted(options) if options[name] != DR1_OPTIONS.get(name)}


def option_words(options: Options) -> list[str]:
    """The options as words of a command. A lone value is joined to its flag, so it cannot pass for one."""
    words = []
    for name, value in options.items():
        if value is True:
            words.append(f"--{name}")
        elif value and len(value) == 1:
            words.append(f"--{name}={value[0]}")
        elif value:
            words += [f"--{name}", *value]
    return words


def _from_words(given: Any) -> dict[str, Any]:
    """A mapping of each flag in a command line to the words after it, or to True if there are none."""
    if isinstance(given, str):
        given = [given]
    if not isinstance(given, list | tuple):
        raise ValueError("must be a group of qsonic's options, as in {min-rsnr: 3}")
    values: dict[str, list[str]] = {}
    latest = None
    for word in shlex.split(" ".join(map(str, given))):
        if word.startswith("--"):
            name, _, value = word.partition("=")
            latest = [value] if value else []
            values[name] = latest
        elif latest is None:
            raise ValueError(f"{word!r} follows no option; write them as in {{min-rsnr: 3}}")
        else:
            latest.append(word)
    return {name: words or True for name, words in values.items()}


def _option_name(key: Any) -> str:
    """The option's name as qsonic spells it, without dashes in front. A reserved one is refused."""
    name = str(key).strip().lstrip("-").replace("_", "-")
    if not re.fullmatch(r"[a-zA-Z][a-zA-Z0-9-]*", name):
        raise ValueError(f"{key!r} is not the name of an option; write them as in {{min-rsnr: 3}}")
    # qsonic accepts abbreviations, so the beginning of a name counts as the whole.
    for whole, owner in _RESERVED.items():
        if whole.startswith(name):
            raise ValueError(f"the workflow sets --{whole} itself, from `{owner}`; remove it here")
    if name not in DR1_OPTIONS:
        for whole in (*DR1_OPTIONS, *FILE_OPTIONS):
            if whole.startswith(name) and whole != name:
                raise ValueError(f"write {name} in full, as {whole}")
    return name


def _option_value(name: str, value: Any) -> bool | tuple[str, ...]:
    """The option's value in the form that `Options` describes."""
    is_on = as_switch(value)
    if is_on is not None:
        return is_on
    if is_null(value):
        return False
    if isinstance(value, Mapping):
        raise ValueError(f"{name} takes a value, or true or false")
    items = value if isinstance(value, list | tuple) else [value]
    words = tuple(str(item) if name in FILE_OPTIONS else _as_word(item) for item in items)
    if len(words) > 1 and any(word.startswith("-") for word in words):
        raise ValueError(f"a value of {name} begins with a dash; give each option its own key")
    return words


def _as_word(item: Any) -> str:
    """A value as text. Each number has one spelling, so that 1, 1.0 and "1" make the same run."""
    try:
        return f"{to_number(item):.15g}"
    except (ValueError, TypeError):
        return str(item)
