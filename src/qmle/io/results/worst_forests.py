"""The table of the forests that fit worst, in a form that `cuts.exclude_ids` reads."""

from pathlib import Path

from qmle.io.text import printable
from qmle.records.diagnostics import MOST_SUSPECTS, Diagnostics, Rating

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
