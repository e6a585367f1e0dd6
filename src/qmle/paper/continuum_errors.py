"""Figure 6: continuum errors, with and without marginalisation (paper, section 4.2)."""

from dataclasses import dataclass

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


@dataclass(frozen=True, eq=False)
class _Mean:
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
        return self.power - true_power(self.runs[0])


def study(inputs: Inputs, paper: Numbers) -> Outcome:
    plain = _Mean(inputs.results("continuum"))
    marginalised = _Mean(inputs.results("continuum_marginalized"))
    dof = int(np.isfinite(marginalised.power).sum())
    fit = chi2(marginalised.residual, marginalised.covariance)
    claims = [fits_claim("chi2 of the mean of the marginalised runs", fit, dof)]
    for z in _REDSHIFTS:
        claims += _claims_at(z, plain, marginalised, paper)
    return Outcome(claims, _figure(plain, marginalised))


def _claims_at(z: float, plain: _Mean, marginalised: _Mean, paper: Numbers) -> list[Claim]:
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


def _figure(plain: _Mean, marginalised: _Mean) -> Figure:
    run = plain.runs[0]
    shown = where_measured(run, true_power(run))
    fine_k = np.geomspace(4e-4, 0.05, 200)
    figure = Figure((COLUMN, 4.2))
    for axes, z in zip(figure.subplots(2, sharex=True), _REDSHIFTS, strict=True):
        row = at_z(run, z)
        k = run.k[row]
        axes.plot(fine_k, flux_power(fine_k, z), ":", color="k", label="true power")
        points(axes, 0, k, (shown * marginalised.power)[row], marginalised.error[row], label="marginalised")
        points(axes, 1, k, (shown * plain.power)[row], plain.error[row], label="not marginalised", mfc="none")
        axes.set(xscale="log", yscale="log", ylabel="$P(k)$ [km s$^{-1}$]")
        axes.text(0.05, 0.08, f"$z = {z}$", transform=axes.transAxes)
    axes.set_xlabel(K_LABEL)
    figure.axes[0].legend(title=f"mean of {len(plain.runs)} × {run.forests:,} spectra", title_fontsize=8)
    return figure
