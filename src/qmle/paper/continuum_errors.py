"""Figure 6: continuum errors, with and without marginalisation (paper, section 4.2)."""

import numpy as np
from matplotlib.figure import Figure

from qmle.paper.claims import SIGMAS, Claim
from qmle.paper.drawing import points, where_measured
from qmle.paper.statistics import at_z, chi2, fits_claim, true_power
from qmle.paper.study import Inputs, Numbers, Outcome
from qmle.plots.style import COLUMN, K_LABEL
from qmle.result import Result
from qmle.theory.lognormal import flux_power
from qmle.units import Array

_REDSHIFTS = (2.2, 3.2)


def study(inputs: Inputs, paper: Numbers) -> Outcome:
    plain, marginalised = inputs.results("continuum"), inputs.results("continuum_marginalized")
    first, truth = plain[0], true_power(plain[0])
    (biased, biased_covariance), (power, covariance) = _mean(plain), _mean(marginalised)
    biased_error, error = np.sqrt(np.diag(biased_covariance)), np.sqrt(np.diag(covariance))
    growth = np.mean([r.error for r in marginalised], axis=0) / np.mean([r.error for r in plain], axis=0) - 1

    low, high = paper["first_error_growth"]
    dof = int(np.isfinite(power).sum())
    claims = [fits_claim("chi2 of the mean of the marginalised runs", chi2(power - truth, covariance), dof)]
    for z in _REDSHIFTS:
        lowest, second = np.flatnonzero(at_z(first, z))[:2]
        before, after = ((biased - truth) / biased_error)[lowest], ((power - truth) / error)[lowest]
        claims += [
            Claim(
                f"first bin's bias in sigma at z = {z}, not marginalised",
                SIGMAS,
                before,
                0,
                "a big offset: 3 sigma",
                "at least",
            ),
            Claim(f"first bin's bias in sigma at z = {z}, marginalised", 0, after, SIGMAS, "3 sigma"),
            Claim(
                f"growth of the first bin's error at z = {z}",
                (low + high) / 2,
                growth[lowest],
                (high - low) / 2,
                "the paper's range",
            ),
            Claim(
                f"growth of the second bin's error at z = {z}",
                0,
                growth[second],
                0.05,
                "insignificant: a fifth of the first bin's least",
            ),
        ]

    figure = Figure((COLUMN, 4.2))
    shown = where_measured(first, truth)
    for axes, z in zip(figure.subplots(2, sharex=True), _REDSHIFTS, strict=True):
        row, k = at_z(first, z), np.geomspace(4e-4, 0.05, 200)
        axes.plot(k, flux_power(k, z), ":", color="k", label="true power")
        points(axes, 0, first.k[row], (shown * power)[row], error[row], label="marginalised")
        points(
            axes,
            1,
            first.k[row],
            (shown * biased)[row],
            biased_error[row],
            label="not marginalised",
            mfc="none",
        )
        axes.set(xscale="log", yscale="log", ylabel="$P(k)$ [km s$^{-1}$]")
        axes.text(0.05, 0.08, f"$z = {z}$", transform=axes.transAxes)
    axes.set_xlabel(K_LABEL)
    figure.axes[0].legend(title=f"mean of {len(plain)} × {first.forests:,} spectra", title_fontsize=8)
    return Outcome(claims, figure)


def _mean(results: list[Result]) -> tuple[Array, Array]:
    """The mean power of independent runs, and its covariance."""
    return np.mean([r.power for r in results], axis=0), np.mean(
        [r.covariance for r in results], axis=0
    ) / len(results)
