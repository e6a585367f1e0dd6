"""Where the time goes: Figure 3, and what a Fisher matrix of few diagonals saves."""

import json

import numpy as np
from matplotlib.figure import Figure

from qmle.estimator.bands import Bands
from qmle.estimator.inverse_covariance import invert_covariance
from qmle.estimator.stopwatch import Stopwatch
from qmle.estimator.textbook import textbook_sums
from qmle.mocks.blocks import blocks
from qmle.mocks.delta_settings import MockSurvey
from qmle.mocks.delta_spectra import generate
from qmle.paper.against_truth import chi2_of, degrees_of_freedom, zero_line
from qmle.paper.study import Claim, Inputs, Numbers, Outcome
from qmle.preparation.prepare import prepare_groups
from qmle.records.tally import Tally
from qmle.report.style import K_LABEL, MARKERS, PAGE
from qmle.result import Result
from qmle.run.accumulate import accumulate
from qmle.settings import Settings

# MERGED: CPU time by step, for the paper's algorithm and for ours, on the same forests.


def time_algorithms(survey: MockSurvey, settings: Settings) -> dict[str, dict[str, float]]:
    """Seconds a forest, by algorithm and step."""
    stacks = [stack for block in blocks(survey) for stack in generate(survey, block)]
    fast = settings.model_copy(update={"fisher": "fast"})
    watches = {name: Stopwatch() for name in ("textbook", "textbook_tridiagonal", "fast")}
    textbook, tridiagonal = watches["textbook"], watches["textbook_tridiagonal"]
    accumulate(stacks, fast)  # Loads kernels and fills caches, which a long run does once.
    accumulate(stacks, fast, watch=watches["fast"])
    pieces = [piece for stack in stacks for group in prepare_groups(stack, fast, Tally()) for piece in group]
    for piece in pieces:
        bands = Bands.of(piece.geometry, settings.bins, settings.accuracy)
        bands.combination(np.zeros(bands.shape))  # Loads the one kernel that the fast mode has not used.
        covariance = invert_covariance(bands, settings, None, textbook, keep_signal=True)
        textbook_sums(bands, piece.deltas, covariance, textbook, tridiagonal=tridiagonal)
    # The two schemes differ in the Fisher step alone.
    tridiagonal.seconds = textbook.seconds | tridiagonal.seconds
    return {
        name: {step: seconds / survey.count for step, seconds in watch.seconds.items()}
        for name, watch in watches.items()
    }


# MERGED: Figure 3: where the time goes, in the paper's algorithm and in ours (paper, section 4).

_TITLES = {"textbook": "The paper's algorithm (exact)", "fast": "Ours (fast)"}
_FISHER_STEPS = ("Fisher traces", "frame and cores", "whitened frame", "frame product")


def figure3(inputs: Inputs, paper: Numbers) -> Outcome:
    timing = json.loads(inputs.path("timing").read_text())
    claim = Claim(
        "the Fisher step's share of the paper's algorithm",
        paper=paper["fisher_share"],
        ours=timing["textbook"]["Fisher traces"] / sum(timing["textbook"].values()),
        tolerance=0,
        basis="the paper's bound",
        relation="at least",
    )
    return Outcome([claim], _draw_figure3(timing))


def _draw_figure3(timing: dict[str, dict[str, float]]) -> Figure:
    figure = Figure((PAGE, 2.9))
    for axes, (name, title) in zip(figure.subplots(1, 2), _TITLES.items(), strict=True):
        total = sum(timing[name].values())
        shares = {step: 100 * seconds / total for step, seconds in timing[name].items()}
        colours = ["C1" if step in _FISHER_STEPS else "C0" for step in shares]
        bars = axes.barh(list(shares), list(shares.values()), color=colours)
        axes.bar_label(bars, fmt="%.1f", padding=2, fontsize=8)
        axes.set(title=f"{title}: {total:.2g} s a forest", xlabel="share of CPU time [%]", xlim=(0, 100))
        axes.invert_yaxis()
        axes.tick_params(axis="y", length=0)
    for colour, label in (("C1", "for the Fisher matrix alone"), ("C0", "other steps")):
        axes.fill_between([], [], color=colour, label=label)
    axes.legend(loc="upper right")
    return figure


# MERGED: A Fisher matrix of few diagonals: what it changes and what it saves (paper, section 4.4).


def tridiagonal_study(inputs: Inputs, paper: Numbers) -> Outcome:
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
    return Outcome(claims, _draw_tridiagonal(full, schemes))


def _savings(timing: dict[str, dict[str, float]], paper: Numbers) -> list[Claim]:
    before, after = timing["textbook"], timing["textbook_tridiagonal"]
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
