"""Where the time goes: Figure 3, and what a Fisher matrix of few diagonals saves."""

import json

from matplotlib.figure import Figure

from qmle.paper.against_truth import chi2_of, chi2_scatter, degrees_of_freedom
from qmle.paper.drawing import draw_reference_line, legend_below
from qmle.paper.study import Claim, Inputs, Numbers, Outcome
from qmle.paper.timing import Timings
from qmle.report.style import K_LABEL, MARKERS, PAGE
from qmle.result import Result

# Figure 3 has a panel for each of these algorithms.
_FIGURE3_TITLES = {"textbook": "The paper's algorithm (exact)", "fast": "Ours (fast)"}
# The steps of either algorithm that only the Fisher matrix needs.
_FISHER_STEPS = ("Fisher traces", "frame and cores", "whitened frame", "frame product")


def figure3(inputs: Inputs, paper: Numbers) -> Outcome:
    """Figure 3: each step's share of the time, in the paper's algorithm and in ours (paper, section 4)."""
    timings = _read_timings(inputs)
    claim = Claim(
        "the Fisher step's share of the paper's algorithm",
        paper=paper["fisher_share"],
        ours=timings["textbook"]["Fisher traces"] / sum(timings["textbook"].values()),
        tolerance=0,
        basis="the paper's bound",
        relation="at least",
    )
    return Outcome([claim], _draw_figure3(timings))


def _draw_figure3(timings: Timings) -> Figure:
    figure = Figure((PAGE, 2.9))
    for axes, (name, title) in zip(figure.subplots(1, 2), _FIGURE3_TITLES.items(), strict=True):
        total = sum(timings[name].values())
        shares = {step: 100 * seconds / total for step, seconds in timings[name].items()}
        colours = ["C1" if step in _FISHER_STEPS else "C0" for step in shares]
        bars = axes.barh(list(shares), list(shares.values()), color=colours)
        axes.bar_label(bars, fmt="%.1f", padding=2, fontsize=8)
        axes.set(title=f"{title}: {total:.2g} s a forest", xlabel="share of CPU time [%]", xlim=(0, 100))
        axes.invert_yaxis()
        axes.tick_params(axis="y", length=0)
    # These empty areas only give the legend its two entries.
    for colour, label in (("C1", "for the Fisher matrix alone"), ("C0", "other steps")):
        axes.fill_between([], [], color=colour, label=label)
    axes.legend(loc="upper right")
    return figure


def tridiagonal_study(inputs: Inputs, paper: Numbers) -> Outcome:
    """How a Fisher matrix of few diagonals changes the result, and the time it saves (paper, section 4.4)."""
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
            tolerance=chi2_scatter(degrees_of_freedom(full)),
            basis="unchanged: within the scatter of one run",
        )
        for name, result in schemes.items()
    ]
    claims += _time_saved_claims(_read_timings(inputs), paper)
    return Outcome(claims, _draw_tridiagonal(full, schemes))


def _time_saved_claims(timings: Timings, paper: Numbers) -> list[Claim]:
    """The claims on how much time a tridiagonal Fisher matrix saves in the paper's algorithm."""
    before, after = timings["textbook"], timings["textbook_tridiagonal"]
    in_all = 1 - sum(after.values()) / sum(before.values())
    in_fisher = 1 - after["Fisher traces"] / before["Fisher traces"]
    basis = "ten points, for another machine and language"
    return [
        Claim("share of all time saved in the paper's algorithm", paper["time_saved"], in_all, 0.1, basis),
        Claim("share of its Fisher step saved", paper["fisher_time_saved"], in_fisher, 0.1, basis),
    ]


def _draw_tridiagonal(full: Result, schemes: dict[str, Result]) -> Figure:
    figure = Figure((PAGE, 2.9))
    shifts, errors = figure.subplots(1, 2)
    for series, (name, result) in enumerate(schemes.items()):
        k = full.k * 1.04**series  # The shift keeps one series from hiding the other.
        style = {"ls": "", "marker": MARKERS[series], "ms": 2}
        label = rf"{name}: $\chi^2 = {chi2_of(result):.1f}$"
        shifts.plot(k, (result.power - full.power) / full.error, label=label, **style)
        errors.plot(k, 100 * (result.error / full.error - 1), **style)
    for axes, label in ((shifts, r"change of $P$ [$\sigma$]"), (errors, r"change of $\sigma$ [%]")):
        axes.set(xscale="log", xlabel=K_LABEL, ylabel=label)
        draw_reference_line(axes)
    title = rf"all $z$ bins, against the full Fisher matrix with $\chi^2 = {chi2_of(full):.1f}$"
    legend_below(figure, ncols=2, title=title, title_fontsize=8)
    return figure


def _read_timings(inputs: Inputs) -> Timings:
    timings: Timings = json.loads(inputs.path("timing").read_text())
    return timings
