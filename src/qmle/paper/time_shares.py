"""Figure 3: where the time goes, in the paper's algorithm and in ours (paper, section 4)."""

import json

from matplotlib.figure import Figure

from qmle.paper.claims import Claim
from qmle.paper.study import Inputs, Numbers, Outcome
from qmle.plots.style import PAGE

_TITLES = {"textbook": "The paper's algorithm (exact)", "fast": "Ours (fast)"}
_FISHER_STEPS = ("Fisher traces", "frame and cores", "whitened frame", "frame product")


def study(inputs: Inputs, paper: Numbers) -> Outcome:
    timing = json.loads(inputs.path("timing").read_text())
    claim = Claim(
        "the Fisher step's share of the paper's algorithm",
        paper=paper["fisher_share"],
        ours=timing["textbook"]["Fisher traces"] / sum(timing["textbook"].values()),
        tolerance=0,
        basis="the paper's bound",
        relation="at least",
    )
    return Outcome([claim], _figure(timing))


def _figure(timing: dict[str, dict[str, float]]) -> Figure:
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
