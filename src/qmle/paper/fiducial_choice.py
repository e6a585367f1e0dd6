"""How the estimate depends on the fiducial: Figure 7, and the continuum limit."""

import numpy as np
from matplotlib.figure import Figure

from qmle.mocks.instrument import VALIDATION_PIXEL_KMS, VALIDATION_RESOLVING_POWER
from qmle.paper.against_truth import (
    chi2,
    chi2_of,
    degrees_of_freedom,
    fits_claim,
    points,
    true_power,
    zero_line,
)
from qmle.paper.study import Check, Claim, Inputs, Numbers, Outcome
from qmle.report.style import COLUMN, K_LABEL, MARKERS, PAGE
from qmle.result import Result
from qmle.theory.continuum_limit import band_response
from qmle.theory.fiducial import fiducial_power
from qmle.theory.lognormal import flux_power, mean_flux
from qmle.units import Array, resolution_sigma, spectrograph_window

# MERGED: Figure 7: χ² over the iterations for three fiducials (paper, section 4.3).

_LABELS = {"true": "true fiducial", "refitted": "refitted fiducial", "none": "no fiducial"}

Chi2Tables = dict[str, Array]
"""For each fiducial, χ² of shape (repeats, iterations)."""


def figure7(inputs: Inputs, paper: Numbers) -> Outcome:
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
    return Outcome(claims, _draw_figure7(own, common, dof, sample))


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


def _draw_figure7(own: Chi2Tables, common: Chi2Tables, dof: int, sample: str) -> Figure:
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


# MERGED: The estimator's response to a wrong fiducial, against the continuum limit (paper, section 2.2).

# The limit needs many Fourier modes in a band, and no aliases.
_LOWEST_K = 0.005
_HIGHEST_K = 0.5 * np.pi / VALIDATION_PIXEL_KMS


def continuum_limit_study(inputs: Inputs, paper: Numbers) -> Outcome:
    result = inputs.result("wrong_fiducial")
    formula = _theta_in_the_limit(result, inputs.mocks("wrong_fiducial").noise)
    misfit = (result.theta - formula) / true_power(result)
    compared = (result.k > _LOWEST_K) & (result.k < _HIGHEST_K)
    check = Check(
        "rms of (theta - formula) / P, from k = 0.005 s/km to half of Nyquist",
        paper=0,
        ours=np.sqrt(np.mean(misfit[compared] ** 2)),
        tolerance=0.01,
        basis="theory, to the 1% accuracy of the validation",
    )
    return Outcome([check], _draw_continuum_limit(result, formula))


def _theta_in_the_limit(result: Result, flux_noise: float) -> Array:
    """Each band's weighted mean of P − P_fid, for the run's one redshift."""
    z = result.bins.z_centres[:1]
    noise_power = (flux_noise / mean_flux(z)) ** 2 * VALIDATION_PIXEL_KMS

    def truth(k: Array) -> Array:
        return flux_power(k, z)[0]

    def fiducial(k: Array) -> Array:
        return fiducial_power(result.settings.fiducial, k, z)[0]

    def in_covariance(k: Array) -> Array:
        window = spectrograph_window(k, resolution_sigma(VALIDATION_RESOLVING_POWER), VALIDATION_PIXEL_KMS)
        return fiducial(k) + noise_power / window**2

    return band_response(result.bins.k_edges, truth, fiducial, in_covariance)


def _draw_continuum_limit(result: Result, formula: Array) -> Figure:
    truth = true_power(result)
    percent = 100 / truth
    error = percent * result.best_error
    figure = Figure((COLUMN, 4.0))
    upper, lower = figure.subplots(2, sharex=True, height_ratios=(3, 2))
    points(upper, 0, result.k, percent * result.theta, error, label="estimator")
    curves = [(formula, "-", "continuum limit"), (truth - result.p_fid, "--", "at the band's centre")]
    for series, (theta, line, label) in enumerate(curves, start=1):
        upper.plot(result.k, percent * theta, line, color=f"C{series}", label=label)
        points(lower, series, result.k, percent * (result.theta - theta), error)
    for axes in (upper, lower):
        axes.axvspan(_LOWEST_K, _HIGHEST_K, color="0.94", lw=0, zorder=0, label="compared")
        zero_line(axes)
    upper.set(xscale="log", ylabel=r"$\theta / P_\mathrm{true}$ [%]")
    figure.legend(*upper.get_legend_handles_labels(), loc="outside lower center", ncols=2)
    lower.set(xlabel=K_LABEL, ylabel="estimator $-$ curve [%]", ylim=(-4, 8))
    return figure
