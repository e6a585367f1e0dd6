"""Each term of the error budget beside the statistical error."""

import numpy as np
from matplotlib.figure import Figure

from qmle.plots.panels import blinded_mark, panels_by_z
from qmle.records.budget import Budget
from qmle.result import Result
from qmle.units import Array

# Terms further below the statistical error than this are of no interest.
_LEAST_SHOWN = 1e-3


def budget_plot(result: Result, budget: Budget, smooth: Array) -> Figure:
    """Errors as fractions of the `smooth` power."""
    known = np.isfinite(result.power) & (smooth > 0)
    figure, panels = panels_by_z(result.z[known])
    curves = {"statistical": (result.best_error, {"color": "k", "lw": 1.6})}
    curves["all systematic"] = budget.error, {"color": "0.55", "lw": 2.4}
    for number, (name, term) in enumerate(budget.terms.items()):
        curves[name] = term.values, {"color": f"C{number % 6}", "ls": "-" if number < 6 else "-."}
    if budget.correction is not None:
        curves["correction"] = budget.correction.values, {"color": "k", "ls": ":"}
    for z, axes in panels.items():
        here = known & (result.z == z)
        marker = "o" if here.sum() == 1 else ""
        for label, (values, style) in curves.items():
            fraction = abs(values[here]) / smooth[here]
            axes.plot(
                result.k[here], np.where(fraction > 0, fraction, np.nan), marker=marker, label=label, **style
            )
        least = np.min(result.best_error[here] / smooth[here])
        typical = [np.median(abs(values[here]) / smooth[here]) for values, _ in curves.values()]
        axes.set_yscale("log")
        axes.set_ylim(max(min(typical) / 3, _LEAST_SHOWN * least), max(min(axes.get_ylim()[1], 3), 3 * least))
    lacking = ", ".join(budget.not_estimated)
    title = f"{blinded_mark(result.blinded)}The error budget"
    figure.suptitle(f"{title}\nNot estimated: {lacking}" if lacking else title, fontsize=8, wrap=True)
    figure.supylabel("|error| / smooth power", fontsize=9)
    if panels:
        figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure
