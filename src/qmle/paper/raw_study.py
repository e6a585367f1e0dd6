"""What each step from raw mock spectra, through qsonic, to the final table does to the power.

config/desi_study.yaml defines the variants that are compared, and docs/validation/desi.md has the results.
"""

from dataclasses import dataclass

import numpy as np
from astropy.table import Table
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qmle.inference.comparison import gap_between, measurement_of
from qmle.mocks.contaminants import true_power
from qmle.mocks.mock_settings import Metals
from qmle.paper.against_truth import at_z, chi2, expected_chi2_check, nyquist_frequency
from qmle.paper.drawing import RESIDUAL_LABEL, draw_points, draw_reference_line
from qmle.paper.study import Check, Claim, Inputs, Outcome
from qmle.report.style import K_LABEL, PAGE
from qmle.result import Result
from qmle.units import DESI_PIXEL_ANGSTROM, LOWEST_TRUSTED_K, TRUSTED_SHARE_OF_NYQUIST, Array

# In the trusted bins, the final table's amplitude must be the truth's within this tolerance.
_AMPLITUDE_TOLERANCE = 0.01
# The effect of a step is the power of the first variant less that of the second.
_VARIANTS_BY_STEP = {
    "continuum fit": ("fitted_continuum", "true_continuum"),
    "DLA mask": ("subset", "no_dla_mask"),
    "BAL and sky masks": ("subset", "no_bal_or_sky_mask"),
    "missed DLAs": ("subset", "all_dlas_masked"),
}


@dataclass(frozen=True, eq=False)
class _StepChange:
    """The change that a step makes, as a share of the true power and averaged over z, shape (k bands,)."""

    values: Array
    error: Array


def raw_study(inputs: Inputs, metals: Metals | None) -> Outcome:
    """Measure the change of power in each step, and check the final table against the true forest power.

    `metals` describes the metal absorption in the mocks, which the side band should remove.
    """
    final = inputs.result("final")
    parts = true_power(metals, final.bins.k_centres, final.bins.z_centres)
    truth = parts.forest.ravel()
    average = _average_over_z(final, truth)
    changes = {
        step: _difference(inputs.result(first), inputs.result(second), average)
        for step, (first, second) in _VARIANTS_BY_STEP.items()
    }
    sideband = inputs.result("sideband")
    changes["side band"] = _averaged(-sideband.power, sideband.best_covariance, average)
    changes["final table"] = _averaged(final.power - truth, final.best_covariance, average)

    metal_share = average @ parts.metals.ravel()
    figure = _draw_steps(changes, metal_share, final, truth)
    table = _steps_table(final.bins.k_centres, changes)
    return Outcome(_final_table_checks(final, truth), figure, {"steps": table})


def trusted(result: Result) -> Array:
    """True for the bins from the lowest trusted k up to half the Nyquist frequency, shape (bins,)."""
    highest_k = TRUSTED_SHARE_OF_NYQUIST * nyquist_frequency(result.z, DESI_PIXEL_ANGSTROM)
    return (result.k > LOWEST_TRUSTED_K) & (result.k < highest_k)


def amplitude(power: Array, truth: Array, covariance: Array) -> tuple[float, float]:
    """The multiple of the truth that fits the power best, and the error of that multiple."""
    weights = np.linalg.solve(covariance, truth)
    inverse_variance = weights @ truth
    return float(weights @ power / inverse_variance), float(inverse_variance**-0.5)


def _final_table_checks(final: Result, truth: Array) -> list[Claim]:
    """Check the χ² and the amplitude of the trusted bins: with all errors, then with the statistical ones."""
    used = trusted(final)
    power, truth = final.power[used], truth[used]
    covariances = {"all errors": final.total_covariance, "statistical errors": final.best_covariance}
    checks = []
    for errors, whole in covariances.items():
        covariance = whole[np.ix_(used, used)]
        fit = chi2(power - truth, covariance)
        checks.append(expected_chi2_check(f"chi2 against the truth, with {errors}", fit, len(power)))
        value, error = amplitude(power, truth, covariance)
        basis = f"the target; the fit's own error is {error:.4f}"
        checks.append(Check(f"amplitude, with {errors}", 1, value, _AMPLITUDE_TOLERANCE, basis))
    return checks


def _average_over_z(result: Result, truth: Array) -> Array:
    """The matrix that turns powers into their mean over z as a share of the truth, shape (k bands, bins).

    Each bin has the weight (P_true / σ)², where σ is its error in `result`.
    """
    redshifts, bands = result.bins.shape
    weights = np.tile(np.eye(bands), redshifts) * np.nan_to_num(truth / result.error) ** 2
    return weights / weights.sum(axis=1, keepdims=True) / truth


def _averaged(values: Array, covariance: Array, average: Array) -> _StepChange:
    """Apply the matrix of `_average_over_z` to a change of power and to its covariance."""
    variance = np.diag(average @ np.nan_to_num(covariance) @ average.T)
    return _StepChange(average @ np.nan_to_num(values), np.sqrt(variance))


def _difference(first: Result, second: Result, average: Array) -> _StepChange:
    """The power of the first result less that of the second, averaged over z.

    The two share their quasars, so the error is the scatter of the quasars' own differences.
    """
    gap = gap_between(measurement_of(first), measurement_of(second))
    assert gap.quasar_shifts is not None
    shifts = gap.quasar_shifts.shifts
    return _averaged(gap.values, shifts.T @ shifts, average)


def _steps_table(k: Array, changes: dict[str, _StepChange]) -> Table:
    columns = {"k": k}
    for step, change in changes.items():
        name = step.lower().replace(" ", "_")
        columns[name] = change.values
        columns[f"{name}_error"] = change.error
    return Table(columns)


def _draw_steps(changes: dict[str, _StepChange], metal_share: Array, final: Result, truth: Array) -> Figure:
    figure = Figure((PAGE, 4.4))
    *panels, last = figure.subplots(2, 3, sharex=True).ravel()
    k = final.bins.k_centres
    # The last of the changes is the final table's. It is drawn for each z bin instead, in the last panel.
    for axes, step in zip(panels, changes, strict=False):
        _draw_change(axes, step, k, changes[step])
    sideband_panel = panels[-1]
    sideband_panel.plot(k[1:], -100 * metal_share[1:], color="0.3", label="true metals")
    sideband_panel.legend()
    _draw_residuals(last, final, truth)
    for axes in (*panels[3:], last):
        axes.set_xlabel(K_LABEL)
    return figure


def _draw_change(axes: Axes, step: str, k: Array, change: _StepChange) -> None:
    """Draw one step's change. The first band is left out, because the marginalisation removes its power."""
    draw_points(axes, 0, k[1:], 100 * change.values[1:], 100 * change.error[1:])
    draw_reference_line(axes)
    axes.set(xscale="log", title=step, ylabel=r"$\Delta P/P_\mathrm{true}$ [%]")


def _draw_residuals(axes: Axes, final: Result, truth: Array) -> None:
    residual = 100 * ((final.power - truth) / truth)
    error = 100 * (np.sqrt(np.diag(final.total_covariance)) / truth)
    for series, z in enumerate(final.bins.z_centres):
        row = trusted(final) & at_z(final, z)
        draw_points(axes, series, final.k[row], residual[row], error[row], label=f"$z = {z:.1f}$")
    draw_reference_line(axes)
    axes.set(xscale="log", title="final table", ylabel=RESIDUAL_LABEL)
    axes.legend()
