"""A Fisher matrix of few diagonals: what it changes and what it saves (paper, section 4.4)."""

import json

import numpy as np
from matplotlib.figure import Figure

from qmle.paper.claims import Claim
from qmle.paper.drawing import zero_line
from qmle.paper.statistics import chi2_of, degrees_of_freedom
from qmle.paper.study import Inputs, Numbers, Outcome
from qmle.plots.style import K_LABEL, MARKERS, PAGE
from qmle.result import Result


def study(inputs: Inputs, paper: Numbers) -> Outcome:
    full, threshold = inputs.result("desi_lite"), inputs.result("threshold")
    schemes = {
        "tridiagonal": inputs.result("tridiagonal"),
        f"filled to a threshold of {threshold.settings.fisher_threshold}": threshold,
    }
    claims = [
        Claim(
            f"change of chi2, {name}",
            paper=0,
            ours=chi2_of(result) - chi2_of(full),
            tolerance=np.sqrt(2 * degrees_of_freedom(full)),
            basis="unchanged: within the scatter of one run",
        )
        for name, result in schemes.items()
    ]
    claims += _savings(json.loads(inputs.path("timing").read_text()), paper)
    return Outcome(claims, _figure(full, schemes))


def _savings(timing: dict[str, dict[str, float]], paper: Numbers) -> list[Claim]:
    before, after = timing["textbook"], timing["textbook_tridiagonal"]
    in_all = 1 - sum(after.values()) / sum(before.values())
    in_fisher = 1 - after["Fisher traces"] / before["Fisher traces"]
    basis = "ten points, for another machine and language"
    return [
        Claim("share of all time saved in the paper's algorithm", paper["time_saved"], in_all, 0.1, basis),
        Claim("share of its Fisher step saved", paper["fisher_time_saved"], in_fisher, 0.1, basis),
    ]


def _figure(full: Result, schemes: dict[str, Result]) -> Figure:
    figure = Figure((PAGE, 2.9))
    shifts, errors = figure.subplots(1, 2)
    for series, (name, result) in enumerate(schemes.items()):
        k = full.k * 1.04**series
        style = {"ls": "", "marker": MARKERS[series], "ms": 2}
        label = rf"{name}: $\chi^2 = {chi2_of(result):.1f}$"
        shifts.plot(k, (result.power - full.power) / full.error, label=label, **style)
        errors.plot(k, 100 * (result.error / full.error - 1), **style)
    for axes, label in ((shifts, r"change of $P$ [$\sigma$]"), (errors, r"change of $\sigma$ [%]")):
        axes.set(xscale="log", xlabel=K_LABEL, ylabel=label)
        zero_line(axes)
    title = rf"all $z$ bins, against the full Fisher matrix with $\chi^2 = {chi2_of(full):.1f}$"
    figure.legend(loc="outside lower center", ncols=2, title=title, title_fontsize=8)
    return figure
