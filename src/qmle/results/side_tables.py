"""The tables beside a result: its splits, a comparison, and the forests that fit worst."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table

from qmle.files.text import printable
from qmle.records.diagnostics import MOST_SUSPECTS, Diagnostics, Rating
from qmle.records.differences import Comparison, Difference
from qmle.result import Result

# MERGED: Splits and comparisons as ECSV tables. See docs/error-budget.md.

_K_UNIT, _POWER_UNIT = "s km-1", "km s-1"


def write_splits_table(result: Result, path: Path) -> None:
    """A row for each bin in which a group has a power."""
    powers = ("P", "ERROR", "DIFFERENCE", "DIFFERENCE_ERROR")
    rows = [
        (split.name, group.label, *values)
        for split in result.splits
        for group in split.groups
        for values in zip(
            result.z,
            result.k,
            group.power,
            group.error,
            group.difference.values,
            group.difference.error,
            group.difference.used,
            strict=True,
        )
        if np.isfinite(values[2])
    ]
    tests = [
        {"split": split.name, "group": group.label, "forests": group.forests, **_test(group.difference)}
        for split in result.splits
        for group in split.groups
    ]
    Table(
        rows=rows or None,
        names=("SPLIT", "GROUP", "Z", "K", *powers, "USED"),
        units={"K": _K_UNIT} | dict.fromkeys(powers, _POWER_UNIT),
        meta={"blinded": result.blinded, "tests": tests},
    ).write(path, format="ascii.ecsv", overwrite=True)


def write_comparison_table(comparison: Comparison, path: Path) -> None:
    first, second, difference = comparison.first, comparison.second, comparison.difference
    bands = {"K": first.k, "K_LOW": first.k_low, "K_HIGH": first.k_high}
    powers = {
        "P_FIRST": first.power,
        "ERROR_FIRST": first.error,
        "P_SECOND": second.power,
        "ERROR_SECOND": second.error,
        "DIFFERENCE": difference.values,
        "DIFFERENCE_ERROR": difference.error,
    }
    meta = {"first": comparison.names[0], "second": comparison.names[1], "blinded": comparison.blinded}
    Table(
        {"Z": first.z, **bands, **powers, "USED": difference.used},
        units=dict.fromkeys(bands, _K_UNIT) | dict.fromkeys(powers, _POWER_UNIT),
        meta=meta | _test(difference) | {"notes": list(comparison.notes)},
    ).write(path, format="ascii.ecsv", overwrite=True)


def _test(difference: Difference) -> dict[str, Any]:
    test: dict[str, Any] = {"chi2": difference.chi2, "bins": difference.bins, "p_value": difference.p_value}
    test["errors"] = "quasars' scatter" if difference.resampled else "independent"
    return test | {name: asdict(offset) for name, offset in difference.offsets.items()}


# MERGED: The table of the forests that fit worst, in a form that `cuts.exclude_ids` reads.

_PREAMBLE = f"""\
# The forests that the checks suspect, worst first, and at most {MOST_SUSPECTS}.
# To leave their quasars out, copy this file and name the copy in cuts.exclude_ids.
# chi2 is for one degree of freedom. peak is the largest |delta| over the scatter that is expected.
ID chi2 peak
"""


def write_worst_forests(diagnostics: Diagnostics | None, path: Path) -> None:
    ratings = () if diagnostics is None else diagnostics.worst
    lines = [_row(rating) for rating in ratings if rating.fault]
    others = [f"# {_row(rating)}" for rating in ratings if not rating.fault]
    if others:
        lines += ["# The worst of the others, which pass every check:", *others]
    path.write_text(_PREAMBLE + "".join(f"{line}\n" for line in lines), encoding="utf-8")


def _row(rating: Rating) -> str:
    # A line break in a file's name must not start a row.
    source = printable(rating.source)
    remark = f"{rating.fault}: {source}" if rating.fault else source
    return f"{rating.id} {rating.chi2:.3g} {rating.peak:.3g}  # {remark}"
