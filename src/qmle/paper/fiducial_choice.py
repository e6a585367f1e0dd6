"""Figure 7: χ² over the iterations for three fiducials (paper, section 4.3)."""

import numpy as np
from matplotlib.figure import Figure

from qmle.paper.claims import Claim
from qmle.paper.drawing import zero_line
from qmle.paper.statistics import chi2, chi2_of, degrees_of_freedom, fits_claim, true_power
from qmle.paper.study import Inputs, Numbers, Outcome
from qmle.plots.style import MARKERS, PAGE
from qmle.result import Result
from qmle.units import Array

_LABELS = {"true": "true fiducial", "refitted": "refitted fiducial", "none": "no fiducial"}


def study(inputs: Inputs, paper: Numbers) -> Outcome:
    runs = {name: _by_repeat(inputs.results(f"fiducial_{name}")) for name in _LABELS}
    # The first iteration around the true power has the true Fisher matrix.
    references = [repeat[0] for repeat in runs["true"]]
    truth, dof = true_power(references[0]), degrees_of_freedom(references[0])
    own = {name: np.array([[chi2_of(r) for r in repeat] for repeat in runs[name]]) for name in runs}
    common = {
        name: np.array(
            [
                [chi2(r.power - truth, reference.covariance) for r in repeat]
                for repeat, reference in zip(runs[name], references, strict=True)
            ]
        )
        for name in runs
    }

    count = len(references)
    claims = [
        fits_claim("mean chi2 of the true fiducial's first iteration", own["true"][:, 0].mean(), dof, count)
    ]
    for matrix, values in (("own", own), ("true", common)):
        for better, worse in (("true", "refitted"), ("refitted", "none")):
            wins = float(np.mean(values[better][:, -1] < values[worse][:, -1]))
            text = (
                f"share of runs in which {better} beats {worse} at the last iteration, {matrix} Fisher matrix"
            )
            claims.append(Claim(text, 1, wins, 0, "all runs"))
    for name, by_repeat in common.items():
        means = by_repeat.mean(axis=0)
        text = f"change of mean chi2 over the iterations, fiducial {name}, true Fisher matrix"
        claims.append(
            Claim(text, 0, np.ptp(means), np.sqrt(2 * dof), "constant: within the scatter of one run")
        )
    return Outcome(claims, _figure(own, common, dof, f"mean of {count} × {references[0].forests:,} spectra"))


def _by_repeat(results: list[Result]) -> list[list[Result]]:
    iterations = results[-1].iteration
    return [results[start : start + iterations] for start in range(0, len(results), iterations)]


def _figure(own: dict[str, Array], common: dict[str, Array], dof: int, sample: str) -> Figure:
    figure = Figure((PAGE, 2.9))
    panels = (("Each run's own Fisher matrix", own), ("The true Fisher matrix", common))
    for axes, (title, values) in zip(figure.subplots(1, 2), panels, strict=True):
        for series, (name, label) in enumerate(_LABELS.items()):
            iterations = 1 + np.arange(values[name].shape[1])
            axes.plot(iterations, values[name].T, color=f"C{series}", lw=0.4, alpha=0.35)
            axes.plot(
                iterations,
                values[name].mean(axis=0),
                f"-{MARKERS[series]}",
                color=f"C{series}",
                ms=4,
                label=label,
            )
        zero_line(axes, dof)
        wide = max(v.max() for v in values.values()) > 10 * dof
        axes.set(
            title=title,
            xlabel="iteration",
            ylabel=r"$\chi^2$",
            xticks=iterations,
            yscale="log" if wide else "linear",
        )
    title = f"{sample}; thin: single runs; dotted: {dof} bins"
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside lower center", ncols=3, title=title, title_fontsize=8
    )
    return figure
