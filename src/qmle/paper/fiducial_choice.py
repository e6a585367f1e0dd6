"""How the estimate depends on the fiducial: Figure 7, and the continuum limit."""

import numpy as np
from matplotlib.figure import Figure

from qmle.mocks.instrument import VALIDATION_PIXEL_KMS, VALIDATION_RESOLVING_POWER
from qmle.paper.against_truth import (
    chi2,
    chi2_of,
    chi2_scatter,
    degrees_of_freedom,
    expected_chi2_check,
    true_power,
)
from qmle.paper.drawing import draw_points, draw_reference_line, legend_below
from qmle.paper.study import Check, Claim, Inputs, Numbers, Outcome
from qmle.report.style import COLUMN, K_LABEL, MARKERS, PAGE
from qmle.result import Result
from qmle.theory.continuum_limit import band_response
from qmle.theory.fiducial import fiducial_power
from qmle.theory.lognormal import flux_power, mean_flux
from qmle.units import Array, resolution_sigma, spectrograph_window

# Figure 7 compares the true power as fiducial, no fiducial, and one fitted to the result without a fiducial.
_FIGURE7_LABELS = {"true": "true fiducial", "refitted": "refitted fiducial", "none": "no fiducial"}

# The continuum limit is compared between these k in s/km. Below them a band has too few Fourier modes, and
# above them power is aliased.
_LIMIT_LOWEST_K = 0.005
_LIMIT_HIGHEST_K = 0.5 * np.pi / VALIDATION_PIXEL_KMS

_Chi2ByFiducial = dict[str, Array]
"""The χ² against the truth for each fiducial of Figure 7, shape (repeats, iterations)."""


def figure7(inputs: Inputs, paper: Numbers) -> Outcome:
    """Figure 7: χ² against the truth over the iterations, for three fiducials (paper, section 4.3)."""
    runs = {name: _by_repeat(inputs.results(f"fiducial_{name}")) for name in _FIGURE7_LABELS}
    # The first iteration around the true power has the true Fisher matrix.
    references = [iterations[0] for iterations in runs["true"]]
    dof = degrees_of_freedom(references[0])
    own = {name: _chi2_with_own_fisher(repeats) for name, repeats in runs.items()}
    common = {name: _chi2_with_true_fisher(repeats, references) for name, repeats in runs.items()}

    first_chi2 = own["true"][:, 0].mean()
    repeat_count = len(references)
    claims = [
        expected_chi2_check(
            "mean chi2 of the true fiducial's first iteration", first_chi2, dof, repeat_count
        ),
        *_ranking_claims(Claim, own, "own Fisher matrix"),
        *_ranking_claims(Check, common, "true Fisher matrix"),
        *(_steadiness_claim(name, values, dof) for name, values in common.items()),
    ]
    sample = f"mean of {repeat_count} × {references[0].forests:,} spectra"
    return Outcome(claims, _draw_figure7(own, common, dof, sample))


def _by_repeat(results: list[Result]) -> list[list[Result]]:
    """Split a run's results, which list all iterations of one repeat after another, into their repeats."""
    iterations = results[-1].iteration
    return [results[start : start + iterations] for start in range(0, len(results), iterations)]


def _chi2_with_own_fisher(repeats: list[list[Result]]) -> Array:
    """The χ² of each result with its own Fisher matrix, shape (repeats, iterations)."""
    return np.array([[chi2_of(result) for result in iterations] for iterations in repeats])


def _chi2_with_true_fisher(repeats: list[list[Result]], references: list[Result]) -> Array:
    """The χ² of each result with the Fisher matrix of its repeat's reference, shape (repeats, iterations)."""
    truth = true_power(references[0])
    table = []
    for iterations, reference in zip(repeats, references, strict=True):
        table.append([chi2(result.power - truth, reference.covariance) for result in iterations])
    return np.array(table)


def _ranking_claims(kind: type[Claim], tables: _Chi2ByFiducial, matrix: str) -> list[Claim]:
    """The claims that a better fiducial ends with a lower χ² in every repeat. `matrix` names the F used."""
    claims = []
    for better, worse in (("true", "refitted"), ("refitted", "none")):
        wins = float(np.mean(tables[better][:, -1] < tables[worse][:, -1]))
        text = f"share of runs in which {better} beats {worse} at the last iteration, {matrix}"
        claims.append(kind(text, paper=1, ours=wins, tolerance=0, basis="all runs"))
    return claims


def _steadiness_claim(name: str, values: Array, dof: int) -> Claim:
    """The claim that the mean χ² of one fiducial does not change from iteration to iteration."""
    return Claim(
        f"change of mean chi2 over the iterations, fiducial {name}, true Fisher matrix",
        paper=0,
        ours=np.ptp(values.mean(axis=0)),
        tolerance=chi2_scatter(dof),
        basis="constant: within the scatter of one run",
    )


def _draw_figure7(own: _Chi2ByFiducial, common: _Chi2ByFiducial, dof: int, sample: str) -> Figure:
    figure = Figure((PAGE, 2.9))
    panels = (("Each run's own Fisher matrix", own), ("The true Fisher matrix", common))
    for axes, (title, values) in zip(figure.subplots(1, 2), panels, strict=True):
        for series, (name, label) in enumerate(_FIGURE7_LABELS.items()):
            iterations = 1 + np.arange(values[name].shape[1])
            axes.plot(iterations, values[name].T, color=f"C{series}", lw=0.4, alpha=0.35)
            mean = values[name].mean(axis=0)
            axes.plot(iterations, mean, f"-{MARKERS[series]}", color=f"C{series}", ms=4, label=label)
        draw_reference_line(axes, dof)
        largest = max(table.max() for table in values.values())
        scale = "log" if largest > 10 * dof else "linear"
        axes.set(title=title, xlabel="iteration", ylabel=r"$\chi^2$", xticks=iterations, yscale=scale)
    title = f"{sample}; thin: single runs; dotted: {dof} bins"
    legend_below(figure, entries_of=axes, ncols=3, title=title, title_fontsize=8)
    return figure


def continuum_limit_study(inputs: Inputs, paper: Numbers) -> Outcome:
    """The estimator's response to a wrong fiducial, against the continuum limit (paper, section 2.2).

    In the limit of long, finely sampled spectra, the estimate θ of a band is a weighted mean of P − P_fid.
    """
    result = inputs.result("wrong_fiducial")
    formula = _theta_in_the_limit(result, inputs.mocks("wrong_fiducial").noise)
    misfit = (result.theta - formula) / true_power(result)
    compared = (result.k > _LIMIT_LOWEST_K) & (result.k < _LIMIT_HIGHEST_K)
    check = Check(
        "rms of (theta - formula) / P, from k = 0.005 s/km to half of Nyquist",
        paper=0,
        ours=np.sqrt(np.mean(misfit[compared] ** 2)),
        tolerance=0.01,
        basis="theory, to the 1% accuracy of the validation",
    )
    return Outcome([check], _draw_continuum_limit(result, formula))


def _theta_in_the_limit(result: Result, flux_noise: float) -> Array:
    """Each band's weighted mean of P − P_fid in km/s, at the run's single redshift."""
    z = result.bins.z_centres[:1]
    noise_power = (flux_noise / mean_flux(z)) ** 2 * VALIDATION_PIXEL_KMS

    def truth(k: Array) -> Array:
        return flux_power(k, z)[0]

    def fiducial(k: Array) -> Array:
        return fiducial_power(result.settings.fiducial, k, z)[0]

    def power_in_covariance(k: Array) -> Array:
        window = spectrograph_window(k, resolution_sigma(VALIDATION_RESOLVING_POWER), VALIDATION_PIXEL_KMS)
        return fiducial(k) + noise_power / window**2

    return band_response(result.bins.k_edges, truth, fiducial, power_in_covariance)


def _draw_continuum_limit(result: Result, formula: Array) -> Figure:
    truth = true_power(result)
    to_percent = 100 / truth
    error = to_percent * result.best_error
    figure = Figure((COLUMN, 4.0))
    upper, lower = figure.subplots(2, sharex=True, height_ratios=(3, 2))
    draw_points(upper, 0, result.k, to_percent * result.theta, error, label="estimator")
    curves = [(formula, "-", "continuum limit"), (truth - result.p_fid, "--", "at the band's centre")]
    for series, (theta, line, label) in enumerate(curves, start=1):
        upper.plot(result.k, to_percent * theta, line, color=f"C{series}", label=label)
        draw_points(lower, series, result.k, to_percent * (result.theta - theta), error)
    for axes in (upper, lower):
        axes.axvspan(_LIMIT_LOWEST_K, _LIMIT_HIGHEST_K, color="0.94", lw=0, zorder=0, label="compared")
        draw_reference_line(axes)
    upper.set(xscale="log", ylabel=r"$\theta / P_\mathrm{true}$ [%]")
    legend_below(figure, entries_of=upper, ncols=2)
    lower.set(xlabel=K_LABEL, ylabel="estimator $-$ curve [%]", ylim=(-4, 8))
    return figure
