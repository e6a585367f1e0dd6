"""Raw mocks through qsonic to the final table, and what each step does to the power. See docs/desi.md."""

from dataclasses import dataclass

import numpy as np
from astropy.table import Table
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qmle.inference.comparison import gap_between, measurement_of
from qmle.mocks.contaminants import Metals, true_power
from qmle.mocks.raw_observing import PIXEL_ANGSTROM
from qmle.paper.against_truth import RESIDUAL_LABEL, chi2, fits_claim, points, zero_line
from qmle.paper.study import Check, Claim, Inputs, Outcome
from qmle.report.style import K_LABEL, PAGE
from qmle.result import Result
from qmle.units import C_KMS, LYA_ANGSTROM, Array

LOWEST_K = 0.001
AMPLITUDE_TOLERANCE = 0.01
# Each step is the first of two variants less the second.
STEPS = {
    "continuum fit": ("fitted_continuum", "true_continuum"),
    "DLA mask": ("subset", "no_dla_mask"),
    "BAL and sky masks": ("subset", "no_bal_or_sky_mask"),
    "missed DLAs": ("subset", "all_dlas_masked"),
}


@dataclass(frozen=True, eq=False)
class StepChange:
    """As a share of the true power and averaged over z, with shape (bands,)."""

    values: Array
    error: Array


def raw_study(inputs: Inputs, metals: Metals | None) -> Outcome:
    final = inputs.result("final")
    parts = true_power(metals, final.bins.k_centres, final.bins.z_centres)
    truth = parts.forest.ravel()
    average = _average_over_z(final, truth)
    changes = {
        step: _difference(inputs.result(first), inputs.result(second), average)
        for step, (first, second) in STEPS.items()
    }
    sideband = inputs.result("sideband")
    changes["side band"] = _averaged(-sideband.power, sideband.best_covariance, average)
    changes["final table"] = _averaged(final.power - truth, final.best_covariance, average)

    figure = Figure((PAGE, 4.4))
    *panels, last = figure.subplots(2, 3, sharex=True).ravel()
    k = final.bins.k_centres
    for axes, step in zip(panels, changes, strict=False):
        _draw_change(axes, step, k, changes[step])
    panels[-1].plot(k[1:], -100 * (average @ parts.metals.ravel())[1:], color="0.3", label="true metals")
    panels[-1].legend()
    _draw_residuals(last, final, truth)
    for axes in (*panels[3:], last):
        axes.set_xlabel(K_LABEL)

    columns = {"k": k}
    for step, change in changes.items():
        name = step.lower().replace(" ", "_")
        columns |= {name: change.values, f"{name}_error": change.error}
    return Outcome(claims(final, truth), figure, {"steps": Table(columns)})


def trusted(result: Result) -> Array:
    """The bins between LOWEST_K and half the Nyquist frequency."""
    pixel_kms = C_KMS * PIXEL_ANGSTROM / (LYA_ANGSTROM * (1 + result.z))
    return (result.k > LOWEST_K) & (result.k < np.pi / pixel_kms / 2)


def amplitude(power: Array, truth: Array, covariance: Array) -> tuple[float, float]:
    """The multiple of the truth that fits best, and its error."""
    weights = np.linalg.solve(covariance, truth)
    return float(weights @ power / (weights @ truth)), float((weights @ truth) ** -0.5)


def claims(final: Result, truth: Array) -> list[Claim]:
    """With the table's whole covariance, and then with its statistical part alone."""
    used = trusted(final)
    power, truth = final.power[used], truth[used]
    found = []
    for errors, whole in (
        ("all errors", final.total_covariance),
        ("statistical errors", final.best_covariance),
    ):
        covariance = whole[np.ix_(used, used)]
        value, error = amplitude(power, truth, covariance)
        basis = f"the target; the fit's own error is {error:.4f}"
        found.append(
            fits_claim(f"chi2 against the truth, with {errors}", chi2(power - truth, covariance), len(power))
        )
        found.append(Check(f"amplitude, with {errors}", 1, value, AMPLITUDE_TOLERANCE, basis))
    return found


def _average_over_z(result: Result, truth: Array) -> Array:
    """Takes powers in the order k + Nk·z to their weighted mean share of the truth. Shape (bands, bins)."""
    redshifts, bands = result.bins.shape
    weights = np.tile(np.eye(bands), redshifts) * np.nan_to_num(truth / result.error) ** 2
    return weights / weights.sum(axis=1, keepdims=True) / truth


def _averaged(values: Array, covariance: Array, average: Array) -> StepChange:
    variance = np.diag(average @ np.nan_to_num(covariance) @ average.T)
    return StepChange(average @ np.nan_to_num(values), np.sqrt(variance))


def _difference(first: Result, second: Result, average: Array) -> StepChange:
    """The two share their quasars, so the error is the scatter of the quasars' own differences."""
    gap = gap_between(measurement_of(first), measurement_of(second))
    assert gap.quasar_shifts is not None
    shifts = gap.quasar_shifts.shifts
    return _averaged(gap.values, shifts.T @ shifts, average)


def _draw_change(axes: Axes, step: str, k: Array, change: StepChange) -> None:
    """Without the first band, which the marginalisation takes."""
    points(axes, 0, k[1:], 100 * change.values[1:], 100 * change.error[1:])
    zero_line(axes)
    axes.set(xscale="log", title=step, ylabel=r"$\Delta P/P_\mathrm{true}$ [%]")


def _draw_residuals(axes: Axes, final: Result, truth: Array) -> None:
    for series, z in enumerate(final.bins.z_centres):
        row = trusted(final) & np.isclose(final.z, z)
        error = np.sqrt(np.diag(final.total_covariance))
        residual, error = (100 * (values / truth)[row] for values in (final.power - truth, error))
        points(axes, series, final.k[row], residual, error, label=f"$z = {z:.1f}$")
    zero_line(axes)
    axes.set(xscale="log", title="final table", ylabel=RESIDUAL_LABEL)
    axes.legend()
