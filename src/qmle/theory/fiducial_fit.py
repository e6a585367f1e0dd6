"""The fit of the PD13 form, `fiducial.pd13_power`, to a measured power spectrum (paper, section 3.2)."""

from dataclasses import dataclass

import numpy as np

from qmle.errors import QmleError
from qmle.settings.estimation import Fiducial
from qmle.theory.fiducial import pd13_power
from qmle.units import Array

# ln P is a parabola in ln k with curvature alpha. Keeping that negative makes the power fall off at both
# ends, whatever the data say, so that the result is always safe as a fiducial.
BOUNDS = {
    "A": (1e-8, 1e3),
    "n": (-3.5, -1.0),
    "alpha": (-2.0, -0.05),
    "B": (-10.0, 15.0),
    "beta": (-2.0, 2.0),
    "k1": (1e-3, 10.0),
}
# The fit starts from these values, once with each of the k1 below, and the best of those fits is kept.
_START = {"A": 0.06, "n": -2.6, "alpha": -0.2, "B": 3.5, "beta": 0.0}
_K1_STARTS = (0.01, 0.05, 0.3)


@dataclass(frozen=True)
class FiducialFit:
    """The best fit of the PD13 form, with its χ² and its degrees of freedom."""

    fiducial: Fiducial
    errors: dict[str, float]
    """Each parameter's 1σ error, by its name. They come from the curvature of χ², and ignore the bounds."""
    chi2: float
    dof: int


def fit_pd13(k: Array, z: Array, power: Array, error: Array, *, lorentzian: bool = True) -> FiducialFit:
    """Fit the PD13 form by least squares, within `BOUNDS`. Without `lorentzian`, k1 is held at infinity.

    The arrays are flat, with k in s/km, and the power and its independent errors in km/s. Bins without a
    finite power and a finite, positive error are ignored.
    """
    from scipy.optimize import least_squares

    columns = np.array([k, z, power, error], dtype=float)
    k, z, power, error = columns
    usable = np.isfinite(columns).all(axis=0) & (k > 0) & (error > 0)
    k, z, power, error = columns[:, usable]
    names = [name for name in BOUNDS if lorentzian or name != "k1"]
    if len(k) <= len(names):
        raise QmleError(f"a fit of {len(names)} parameters needs more than the {len(k)} bins with data")

    def model(values: Array) -> Fiducial:
        fitted = dict(zip(names, values.tolist(), strict=True))
        return Fiducial.model_validate({"k1": np.inf} | fitted)

    def residuals(values: Array) -> Array:
        return (pd13_power(model(values), k, z) - power) / error

    starts = [[*_START.values(), k1] for k1 in _K1_STARTS] if lorentzian else [list(_START.values())]
    bounds = np.array([BOUNDS[name] for name in names]).T
    solutions = [
        least_squares(residuals, start, bounds=bounds, x_scale="jac", ftol=1e-12, xtol=1e-12)
        for start in starts
    ]
    best = min(solutions, key=lambda solution: solution.cost)
    return FiducialFit(
        fiducial=model(best.x),
        errors=dict(zip(names, _parameter_errors(best.jac).tolist(), strict=True)),
        chi2=float(2 * best.cost),
        dof=len(k) - len(names),
    )


def _parameter_errors(jacobian: Array) -> Array:
    """The errors √diag (JᵀJ)⁻¹. A parameter that the data leave free gets a huge error, never a small one."""
    _, singular, directions = np.linalg.svd(jacobian, full_matrices=False)
    return np.linalg.norm(directions / np.maximum(singular, 1e-16 * singular[0])[:, None], axis=0)
