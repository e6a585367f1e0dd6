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
from qmle.results.hdus import K_UNIT, POWER_UNIT

_WORST_FORESTS_HEADER = f"""\
# The forests that the checks suspect, worst first, and at most {MOST_SUSPECTS}.
# To leave their quasars out, copy this file and name the copy in cuts.exclude_ids.
# chi2 is for one degree of freedom. peak is the largest |delta| over the scatter that is expected.
ID chi2 peak
"""


def write_splits_table(result: Result, path: Path) -> None:
    """Write an ECSV table with a row for each bin in which a group has a power. Its header has the tests."""
    rows = []
    tests = []
    for split in result.splits:
        for group in split.groups:
            difference = group.difference
            columns = (
                result.z,
                result.k,
                group.power,
                group.error,
                difference.values,
                difference.error,
                difference.used,
            )
            for index in np.flatnonzero(np.isfinite(group.power)):
                rows.append((split.name, group.label, *(column[index] for column in columns)))
            about_group = {"split": split.name, "group": group.label, "forests": group.forests}
            tests.append(about_group | _test_metadata(difference))
    powers = ("P", "ERROR", "DIFFERENCE", "DIFFERENCE_ERROR")
    Table(
        rows=rows or None,
        names=("SPLIT", "GROUP", "Z", "K", *powers, "USED"),
        units={"K": K_UNIT} | dict.fromkeys(powers, POWER_UNIT),
        meta={"blinded": result.blinded, "tests": tests},
    ).write(path, format="ascii.ecsv", overwrite=True)


def write_comparison_table(comparison: Comparison, path: Path) -> None:
    """Write both powers and their difference as an ECSV table. Its header has the test and the notes."""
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
        units=dict.fromkeys(bands, K_UNIT) | dict.fromkeys(powers, POWER_UNIT),
        meta=meta | _test_metadata(difference) | {"notes": list(comparison.notes)},
    ).write(path, format="ascii.ecsv", overwrite=True)


def write_worst_forests(diagnostics: Diagnostics | None, path: Path) -> None:
    """Write the forests that fit worst, in a form that `cuts.exclude_ids` reads.

    Only the suspects are rows. The others are comments, so that the file does not exclude them.
    """
    ratings = () if diagnostics is None else diagnostics.worst
    lines = [_rating_line(rating) for rating in ratings if rating.fault]
    others = [f"# {_rating_line(rating)}" for rating in ratings if not rating.fault]
    if others:
        lines += ["# The worst of the others, which pass every check:", *others]
    path.write_text(_WORST_FORESTS_HEADER + "".join(f"{line}\n" for line in lines), encoding="utf-8")


def _test_metadata(difference: Difference) -> dict[str, Any]:
    """The test of a difference, and the offsets that were fitted to it, for a table's header."""
    test: dict[str, Any] = {"chi2": difference.chi2, "bins": difference.bins, "p_value": difference.p_value}
    test["errors"] = "quasars' scatter" if difference.resampled else "independent"
    return test | {name: asdict(offset) for name, offset in difference.offsets.items()}


def _rating_line(rating: Rating) -> str:
    # A line break in a file's name must not start a row.
    source = printable(rating.source)
    remark = f"{rating.fault}: {source}" if rating.fault else source
    return f"{rating.id} {rating.chi2:.3g} {rating.peak:.3g}  # {remark}"
