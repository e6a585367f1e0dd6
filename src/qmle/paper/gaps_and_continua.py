"""Gaps in spectra and errors of the continuum: Figures 5 and 6 (paper, sections 4.1 and 4.2)."""

from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure

from qmle.paper.against_truth import (
    at_z,
    chi2,
    chi2_of,
    degrees_of_freedom,
    expected_chi2_check,
    same_chi2_claim,
    true_power,
)
from qmle.paper.drawing import RESIDUAL_LABEL, draw_points, draw_reference_line, legend_below
from qmle.paper.study import SIGMAS, Claim, Inputs, Numbers, Outcome
from qmle.report.style import COLUMN, K_LABEL
from qmle.result import Result
from qmle.theory.lognormal import flux_power
from qmle.units import Array

_FIGURE5_REDSHIFTS = (2.2, 3.0)
# The paper rounds the χ² without the correction to the nearest thousand, so it may be off by this much.
_FIGURE5_CHI2_ROUNDING = 500

_FIGURE6_REDSHIFTS = (2.2, 3.2)


def figure5(inputs: Inputs, paper: Numbers) -> Outcome:
    """Figure 5: gaps in spectra, with and without the correction (paper, section 4.1).

    The run "masked" has the correction: it removes the pixels of a gap. The run "gap" keeps them, with δ = 0.
    """
    masked, gap = inputs.result("masked"), inputs.result("gap")
    dof = degrees_of_freedom(masked)
    # A χ² of ν degrees of freedom with an excess λ has the variance 2 (ν + 2λ).
    excess = paper["chi2_gap"] - dof
    variance = 2 * (dof + 2 * excess)
    claims = [
        expected_chi2_check("chi2 with the correction, against its expectation", chi2_of(masked), dof),
        same_chi2_claim("chi2 with the correction", paper["chi2_masked"], chi2_of(masked), dof),
        Claim(
            "chi2 without the correction",
            paper=paper["chi2_gap"],
            ours=chi2_of(gap),
            tolerance=_FIGURE5_CHI2_ROUNDING + SIGMAS * np.sqrt(2 * variance),
            basis="rounding, plus 3 sigma of the difference of two draws",
        ),
    ]
    return Outcome(claims, _draw_figure5(masked, gap))


def _draw_figure5(masked: Result, gap: Result) -> Figure:
    truth = true_power(masked)
    to_percent = 100 / truth * _hide_noisy_bins(masked, largest_error=0.3)
    results = {"mask: pixels removed": masked, r"gap: $\delta = 0$": gap}
    ticks = [-100, -20, -5, 0, 5, 20]
    figure = Figure((COLUMN, 4.2))
    for axes, z in zip(figure.subplots(2, sharex=True), _FIGURE5_REDSHIFTS, strict=True):
        row = at_z(masked, z)
        for series, (name, result) in enumerate(results.items()):
            residual = to_percent * (result.power - truth)
            error = to_percent * result.error
            label = rf"{name}, $\chi^2 = {chi2_of(result):.0f}$ for {degrees_of_freedom(masked)} bins"
            draw_points(axes, series, masked.k[row], residual[row], error[row], label=label)
        draw_reference_line(axes)
        axes.set(xscale="log", ylabel=RESIDUAL_LABEL)
        axes.set_yscale("symlog", linthresh=5, linscale=1.2)
        axes.set_yticks(ticks, [f"${tick}$" for tick in ticks])
        axes.set_yticks([], minor=True)
        axes.set_ylim(-200, 50)
        axes.text(0.05, 0.08, f"$z = {z}$", transform=axes.transAxes)
    axes.set_xlabel(K_LABEL)
    legend_below(figure, entries_of=axes)
    return figure


@dataclass(frozen=True, eq=False)
class _MeanOfRuns:
    """The mean power of independent runs, and its covariance."""

    runs: list[Result]

    @property
    def power(self) -> Array:
        return np.mean([run.power for run in self.runs], axis=0)

    @property
    def covariance(self) -> Array:
        return np.mean([run.covariance for run in self.runs], axis=0) / len(self.runs)

    @property
    def error(self) -> Array:
        return np.sqrt(np.diag(self.covariance))

    @property
    def error_of_one_run(self) -> Array:
        return np.mean([run.error for run in self.runs], axis=0)

    @property
    def residual(self) -> Array:
        """The mean power less the true power, in km/s."""
        return self.power - true_power(self.runs[0])


def figure6(inputs: Inputs, paper: Numbers) -> Outcome:
    """Figure 6: errors of the continuum, with and without marginalising over them (paper, section 4.2)."""
    plain = _MeanOfRuns(inputs.results("continuum"))
    marginalised = _MeanOfRuns(inputs.results("continuum_marginalized"))
    dof = int(np.isfinite(marginalised.power).sum())
    fit = chi2(marginalised.residual, marginalised.covariance)
    claims = [expected_chi2_check("chi2 of the mean of the marginalised runs", fit, dof)]
    for z in _FIGURE6_REDSHIFTS:
        claims += _figure6_claims_at(z, plain, marginalised, paper)
    return Outcome(claims, _draw_figure6(plain, marginalised))


def _figure6_claims_at(
    z: float, plain: _MeanOfRuns, marginalised: _MeanOfRuns, paper: Numbers
) -> list[Claim]:
    """The claims that marginalising removes the bias of the first k bin, and enlarges only its error."""
    first, second = np.flatnonzero(at_z(plain.runs[0], z))[:2]
    growth = marginalised.error_of_one_run / plain.error_of_one_run - 1
    least, most = paper["first_error_growth"]
    return [
        Claim(
            f"first bin's bias in sigma at z = {z}, not marginalised",
            paper=SIGMAS,
            ours=plain.residual[first] / plain.error[first],
            tolerance=0,
            basis="a big offset: 3 sigma",
            relation="at least",
        ),
        Claim(
            f"first bin's bias in sigma at z = {z}, marginalised",
            paper=0,
            ours=marginalised.residual[first] / marginalised.error[first],
            tolerance=SIGMAS,
            basis="3 sigma",
        ),
        Claim(
            f"growth of the first bin's error at z = {z}",
            paper=(least + most) / 2,
            ours=growth[first],
            tolerance=(most - least) / 2,
            basis="the paper's range",
        ),
        Claim(
            f"growth of the second bin's error at z = {z}",
            paper=0,
            ours=growth[second],
            tolerance=0.05,
            basis="insignificant: a fifth of the first bin's least",
        ),
    ]


def _draw_figure6(plain: _MeanOfRuns, marginalised: _MeanOfRuns) -> Figure:
    run = plain.runs[0]
    shown = _hide_noisy_bins(run, largest_error=0.5)
    marginalised_power, plain_power = shown * marginalised.power, shown * plain.power
    fine_k = np.geomspace(4e-4, 0.05, 200)
    figure = Figure((COLUMN, 4.2))
    for axes, z in zip(figure.subplots(2, sharex=True), _FIGURE6_REDSHIFTS, strict=True):
        row = at_z(run, z)
        k = run.k[row]
        axes.plot(fine_k, flux_power(fine_k, z), ":", color="k", label="true power")
        draw_points(axes, 0, k, marginalised_power[row], marginalised.error[row], label="marginalised")
        draw_points(axes, 1, k, plain_power[row], plain.error[row], label="not marginalised", mfc="none")
        axes.set(xscale="log", yscale="log", ylabel="$P(k)$ [km s$^{-1}$]")
        axes.text(0.05, 0.08, f"$z = {z}$", transform=axes.transAxes)
    axes.set_xlabel(K_LABEL)
    figure.axes[0].legend(title=f"mean of {len(plain.runs)} × {run.forests:,} spectra", title_fontsize=8)
    return figure


def _hide_noisy_bins(result: Result, largest_error: float) -> Array:
    """A factor for each bin: NaN if its error reaches this share of the true power, and otherwise 1.

    Points that are NaN are not drawn. Their long error bars would hide the others.
    """
    return np.where(result.error < largest_error * true_power(result), 1, np.nan)
