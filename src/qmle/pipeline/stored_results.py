"""The Python API's functions for results that exist already. See docs/error-budget.md."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from qmle.errors import QmleError
from qmle.inference.budget import compare as comparing
from qmle.inference.budget import systematics as budgeting
from qmle.io.config.settings_file import load_settings
from qmle.io.results.power_fits import read_result
from qmle.io.results.published import read_power
from qmle.records.measurement import Comparison
from qmle.result import Result
from qmle.settings.systematics import Systematics

ResultLike = Result | str | os.PathLike[str]


def compare(
    first: ResultLike,
    second: ResultLike,
    *,
    k_range: tuple[float, float] | None = None,
    z_range: tuple[float, float] | None = None,
    columns: Sequence[str] = (),
) -> Comparison:
    """The first power less the second, with its χ² and p-value. The errors allow for shared quasars.

    Args:
        first: a result, its file or folder, or a published table.
        second: the same.
        k_range: compare only bins from this k to that, in s/km.
        z_range: likewise.
        columns: the names of a text table's columns in order, in place of its header.
    """
    sides = [s if isinstance(s, Result) else read_power(Path(s), columns) for s in (first, second)]
    names = _name(first, "first"), _name(second, "second")
    return comparing.compare(*sides, names=names, k_range=k_range, z_range=z_range)


def _name(side: ResultLike, otherwise: str) -> str:
    return otherwise if isinstance(side, Result) else str(side)


def apply_systematics(
    result: Result,
    systematics: Mapping[str, Any] | Systematics | None = None,
    *,
    variants: Mapping[str, ResultLike] | None = None,
) -> Result:
    """The result with its error budget and its correction, in place of any that it has.

    Args:
        result: the measurement, after any side band has been subtracted.
        systematics: the setting of that name. None takes the result's own.
        variants: the results that its terms name, or their files or folders.
    """
    if systematics is None:
        systematics = result.settings.systematics
    elif not isinstance(systematics, Systematics):
        systematics = load_settings({"systematics": systematics}, Path()).systematics
    variants = variants or {}
    if unused := sorted(variants.keys() - set(systematics.variants)):
        named = ", ".join(systematics.variants) or "none"
        raise QmleError(
            f"no term of `systematics` needs the variant {unused[0]}; those that it names are: {named}"
        )
    results = {name: v if isinstance(v, Result) else read_result(Path(v)) for name, v in variants.items()}
    return budgeting.apply_systematics(result, systematics, results)
