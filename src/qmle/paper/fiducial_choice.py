"""Figure 7: χ² over the iterations for three fiducials (paper, section 4.3)."""

import numpy as np
from matplotlib.figure import Figure

from qmle.paper.claims import Check, Claim
from qmle.paper.drawing import zero_line
from qmle.paper.statistics import chi2, chi2_of, degrees_of_freedom, fits_claim, true_power
from qmle.paper.study import Inputs, Numbers, Outcome
from qmle.plots.style import MARKERS, PAGE
from qmle.result import Result
from qmle.units import Array

_LABELS = {"true": "true fiducial", "refitted": "refitted fiducial", "none": "no fiducial"}

Chi2Tables = dict[str, Array]
"""For each fiducial, χ² of shape (repeats, iterations)."""


def study(inputs: Inputs, paper: Numbers) -> Outcome:
    runs = {name: _by_repeat(inputs.results(f"fiducial_{name}")) for name in _LABELS}
    # The first iteration around the true power has the true Fisher matrix.
    references = [iterations[0] for iterations in runs["true"]]
    dof = degrees_of_freedom(references[0])
    own = {name: _with_own_fisher(repeats) for name, repeats in runs.items()}
    common = {name: _with_true_fisher(repeats, references) for name, repeats in runs.items()}

    first_chi2 = own["true"][:, 0].mean()
    claims = [
        fits_claim("mean chi2 of the true fiducial's first iteration", first_chi2, dof, len(references)),
        *_rankings(Claim, own, "own Fisher matrix"),
        *_rankings(Check, common, "true Fisher matrix"),
        *(_steadiness(name, values, dof) for name, values in common.items()),
    ]
    sample = f"mean of {len(references)} × {references[0].forests:,} spectra"
    return Outcome(claims, _figure(own, common, dof, sample))


def _with_own_fisher(repeats: list[list[Result]]) -> Array:
    return np.array([[chi2_of(result) for result in iterations] for iterations in repeats])


def _with_true_fisher(repeats: list[list[Result]], references: list[Result]) -> Array:
    truth = true_power(references[0])
    table = []
    for iterations, reference in zip(repeats, references, strict=True):
        table.append([chi2(result.power - truth, reference.covariance) for result in iterations])
    return np.array(table)


def _rankings(kind: type[Claim], tables: Chi2Tables, matrix: str) -> list[Claim]:
    """That a better fiducial gives a lower χ² in every repeat."""
    claims = []
    for better, worse in (("true", "refitted"), ("refitted", "none")):
        wins = float(np.mean(tables[better][:, -1] < tables[worse][:, -1]))
        text = f"share of runs in which {better} beats {worse} at the last iteration, {matrix}"
        claims.append(kind(text, paper=1, ours=wins, tolerance=0, basis="all runs"))
    return claims


def _steadiness(name: str, values: Array, dof: int) -> Claim:
    return Claim(
        f"change of mean chi2 over the iterations, fiducial {name}, true Fisher matrix",
        paper=0,
        ours=np.ptp(values.mean(axis=0)),
        tolerance=np.sqrt(2 * dof),
        basis="constant: within the scatter of one run",
    )


def _by_repeat(results: list[Result]) -> list[list[Result]]:
    iterations = results[-1].iteration
    return [results[start : start + iterations] for start in range(0, len(results), iterations)]


def _figure(own: Chi2Tables, common: Chi2Tables, dof: int, sample: str) -> Figure:
    figure = Figure((PAGE, 2.9))
    panels = (("Each run's own Fisher matrix", own), ("The true Fisher matrix", common))
    for axes, (title, values) in zip(figure.subplots(1, 2), panels, strict=True):
        for series, (name, label) in enumerate(_LABELS.items()):
            iterations = 1 + np.arange(values[name].shape[1])
            axes.plot(iterations, values[name].T, color=f"C{series}", lw=0.4, alpha=0.35)
            mean = values[name].mean(axis=0)
            axes.plot(iterations, mean, f"-{MARKERS[series]}", color=f"C{series}", ms=4, label=label)
        zero_line(axes, dof)
        largest = max(table.max() for table in values.values())
        scale = "log" if largest > 10 * dof else "linear"
        axes.set(title=title, xlabel="iteration", ylabel=r"$\chi^2$", xticks=iterations, yscale=scale)
    title = f"{sample}; thin: single runs; dotted: {dof} bins"
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside lower center", ncols=3, title=title, title_fontsize=8
    )
    return figure
