"""The weighted smoothing spline that carries one estimate into the next C (paper, section 3.1)."""

import numpy as np
from scipy import sparse
from scipy.linalg import solve_banded

from qmle.result import Result
from qmle.units import Array

# The range of ln(stiffness), from a spline through every point to a plane.
_LOOSEST, _STIFFEST = -35.0, 5.0
# That range is halved until it is this narrow. SciPy's root finders take longer to import than this to run.
_STIFFNESS_TOLERANCE = 1e-9
# The penalty on slopes, as a share of that on bends. It is just enough to fix the spline where no data do.
_SLOPE_SHARE = 1e-4


def smooth_theta(result: Result) -> Array:
    """The smooth power less the fiducial, shape (Nz, Nk). It is finite in every bin."""
    return (smooth_power(result) - result.p_fid).reshape(result.bins.shape)


def smooth_power(result: Result) -> Array:
    """A smooth, non-negative P_fid + θ in every bin, from a spline in (k, P) or in (ln k, ln P)."""
    k, z = result.bins.k_centres, result.bins.z_centres
    power = result.p_fid + result.theta
    error = result.error
    in_logs = result.settings.smoothing == "log"
    usable = np.isfinite(power + error)
    if in_logs:
        usable &= power > 0
    if not usable.any():
        return result.p_fid
    power = np.where(usable, power, 1)
    error = np.where(usable, error, np.inf)
    if not in_logs:
        return np.maximum(smoothing_spline(k, z, power, error), 0)
    smooth = smoothing_spline(np.log(k), z, np.log(power), error / power)
    # Far from any data the spline is a straight line, which must not run away.
    return np.exp(np.minimum(smooth, np.log(power[usable].max())))


def smoothing_spline(x: Array, z: Array, values: Array, error: Array) -> Array:
    """The least curved surface on the grid (z, x) whose χ² is the number of points with a finite error.

    `values`, `error` and the result are flat, with x running fastest.

    The knots are fixed at the bins, so the surface is continuous in the data. Splines that choose their
    knots jump between iterations, which keeps Δχ from settling.
    """
    if len(x) > len(z):  # The equations' band is narrowest if the shorter axis runs fastest.
        swapped = smoothing_spline(z, x, _transposed(values, len(z)), _transposed(error, len(z)))
        return _transposed(swapped, len(x))
    weight = error**-2.0
    scale = weight.mean()
    roughness = _banded_roughness(x, z)
    reach = len(roughness) // 2
    target_chi2 = np.count_nonzero(weight)

    def fit(ln_stiffness: float) -> Array:
        normal_matrix = np.exp(ln_stiffness) * roughness
        normal_matrix[reach] += weight / scale
        return solve_banded((reach, reach), normal_matrix, weight / scale * values, check_finite=False)

    def excess_chi2(ln_stiffness: float) -> float:
        return float(weight @ (values - fit(ln_stiffness)) ** 2 - target_chi2)

    loose, stiff = _LOOSEST, _STIFFEST
    if excess_chi2(stiff) <= 0:
        return fit(stiff)
    if excess_chi2(loose) >= 0:
        return fit(loose)
    while stiff - loose > _STIFFNESS_TOLERANCE:
        middle = (loose + stiff) / 2
        loose, stiff = (middle, stiff) if excess_chi2(middle) < 0 else (loose, middle)
    return fit(loose)


def _transposed(flat: Array, rows: int) -> Array:
    """The flat values of a grid with so many rows, in the order in which the other axis runs fastest."""
    return flat.reshape(rows, -1).T.ravel()


def _banded_roughness(x: Array, z: Array) -> Array:
    """The roughness along x plus that along z, as the diagonals that `solve_banded` takes."""
    total = sparse.kronsum(_roughness(x), _roughness(z), format="dia")
    reach = int(total.offsets.max(initial=0))
    diagonals = np.zeros((2 * reach + 1, len(x) * len(z)))
    diagonals[reach - total.offsets, : total.data.shape[1]] = total.data
    return diagonals


def _roughness(x: Array) -> Array:
    """The matrix R for which fᵀ R f measures ∫ f″², plus a little of ∫ f′², with x scaled to a unit range."""
    if len(x) < 2:
        return np.zeros((1, 1))
    step = np.diff(x) / (x[-1] - x[0])
    slope = np.diff(np.eye(len(x)), axis=0) / step[:, None]
    bend = np.diff(slope, axis=0) / np.sqrt((step[1:] + step[:-1]) / 2)[:, None]
    return (bend.T @ bend + _SLOPE_SHARE * slope.T @ (slope * step[:, None])) * len(x)
