"""Splits and comparisons as ECSV tables. See docs/error-budget.md."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table

from qmle.records.differences import Difference
from qmle.records.measurement import Comparison
from qmle.result import Result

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
