"""Recovering a forest's full pixel grid from the rows that are left of it."""

from dataclasses import replace

import numpy as np

from qmle.errors import QmleError
from qmle.forest import ForestStack
from qmle.preparation.unusable import TOO_FEW_PIXELS, Unusable
from qmle.units import Array

_MOST_PIXELS = 10**7


def in_wavelength_order(stack: ForestStack) -> ForestStack:
    wavelength, matrix = stack.wavelength, stack.resolution_matrix
    used = wavelength[stack.ivar > 0]
    if len(used) < 2:
        raise Unusable(TOO_FEW_PIXELS)
    if used.min() < 900 or used.max() > 30000:
        raise QmleError(
            f"{stack.source}: wavelengths run from {used.min():.6g} to {used.max():.6g}, which is no "
            "Lyman-α forest in Å. Convert them to observed Å, or set `input: {wavelength_unit: ...}`"
        )
    inside = np.flatnonzero((wavelength >= used.min()) & (wavelength <= used.max()))
    order = inside[np.argsort(wavelength[inside], kind="stable")]
    if (np.diff(wavelength[order]) == 0).any():
        raise QmleError(f"{stack.source}: a wavelength occurs twice. Give each arm or exposure its own table")
    if np.array_equal(order, np.arange(len(wavelength))):
        return stack
    if matrix is not None:
        # Diagonals count rows of the table, so they turn round with it.
        matrix = matrix[order, :: -1 if order[0] > order[-1] else 1]
    return replace(
        stack,
        wavelength=wavelength[order],
        deltas=stack.deltas[:, order],
        ivar=stack.ivar[order],
        resolution_matrix=matrix,
    )


def on_full_grid(stack: ForestStack) -> ForestStack:
    """Put removed rows back as masked ones, so that both ways to mask give one result."""
    wavelength, index = full_grid(stack.wavelength)
    ivar, deltas, matrix = stack.ivar, stack.deltas, stack.resolution_matrix
    if len(wavelength) > len(index):
        ivar, deltas = np.zeros(len(wavelength)), np.zeros((len(stack), len(wavelength)), deltas.dtype)
        ivar[index], deltas[:, index] = stack.ivar, stack.deltas
    if matrix is not None:
        known = np.isfinite(matrix).all(axis=1)
        if known.sum() < len(wavelength):
            # A missing column of R still spreads light into good pixels. Its neighbours say how.
            pixels = np.arange(len(wavelength))
            matrix = np.array([np.interp(pixels, index[known], d[known]) for d in matrix.T]).T
    return replace(stack, wavelength=wavelength, deltas=deltas, ivar=ivar, resolution_matrix=matrix)


def full_grid(wavelength: Array) -> tuple[Array, Array]:
    """The wavelengths with removed rows put back, and the index of each given pixel among them.

    A grid that is regular in λ or log λ to single precision is made exactly regular, so that the
    precision of a file does not move its pixel width. Any other grid is returned as it is.
    """
    fits = [_regular_fit(values) for values in (wavelength, np.log10(wavelength))]
    is_log = bool(fits[1][0] < fits[0][0])
    misfit, index, start, step = fits[is_log]
    if misfit > 0.2:
        return wavelength, np.arange(len(wavelength))
    grid = start + step * np.arange(index[-1] + 1)
    grid = 10**grid if is_log else grid
    # Rounding log₁₀λ to single precision moves λ by up to 3e-7 of itself, and by 1.1e-6 above 10,000 Å.
    if np.abs(grid[index] / wavelength - 1).max() > 1.2e-6:
        grid = np.interp(np.arange(len(grid)), index, wavelength)
    return grid, index


def _regular_fit(values: Array) -> tuple[float, Array, float, float]:
    """Fit values = start + step × integers. The first item is the worst misfit, in steps."""
    gaps = np.diff(values)
    unit = gaps[gaps < 1.5 * gaps.min()].mean()
    if values[-1] - values[0] > _MOST_PIXELS * unit:
        return np.inf, np.arange(len(values)), 0.0, 0.0
    index = np.r_[0, np.cumsum(np.rint(gaps / unit))].astype(int)
    centred = index - index.mean()
    step = centred @ (values - values[0]) / (centred @ centred)
    start = values.mean() - step * index.mean()
    return np.abs(start + step * index - values).max() / step, index, start, step
