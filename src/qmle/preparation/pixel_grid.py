"""Sorting a forest's pixels, and recovering its full grid where a file has left masked rows out."""

from dataclasses import dataclass, replace

import numpy as np

from qmle.errors import QmleError
from qmle.forest import ForestStack
from qmle.records import findings
from qmle.records.findings import Unusable
from qmle.units import Array

# Wavelengths outside this range are no Lyα forest in observed Å, but in another unit.
_SHORTEST_ANGSTROM, _LONGEST_ANGSTROM = 900, 30000
# A grid that would need more pixels than this to be regular is taken as irregular.
_MOST_PIXELS = 10**7
# A grid whose pixels stray by more of a step than this is irregular.
_MOST_MISFIT = 0.2
# A grid that is linear to this share of a step cannot be logarithmic too, so that fit is not tried.
_EXACT_MISFIT = 1e-9
# Rounding log₁₀λ to single precision moves λ by up to 3e-7 of itself, and by 1.1e-6 above 10,000 Å.
_SINGLE_PRECISION = 1.2e-6


@dataclass(frozen=True, eq=False)
class _RegularFit:
    """The regular grid that best fits some values: values ≈ start + step × index."""

    start: float
    step: float
    index: Array
    misfit: float
    """The largest distance of a value from its place on the grid, in steps."""


def in_wavelength_order(stack: ForestStack) -> ForestStack:
    """The stack from blue to red, without the masked pixels beyond its first and last unmasked one.

    Wavelengths that cannot be in Å, or that occur twice, are refused.
    """
    wavelength, matrix = stack.wavelength, stack.resolution_matrix
    used = wavelength[stack.ivar > 0]
    if len(used) < 2:
        raise Unusable(findings.TOO_FEW_PIXELS)
    shortest, longest = used.min(), used.max()
    if shortest < _SHORTEST_ANGSTROM or longest > _LONGEST_ANGSTROM:
        raise QmleError(
            f"{stack.source}: wavelengths run from {shortest:.6g} to {longest:.6g}, which is no "
            "Lyman-α forest in Å. Convert them to observed Å, or set `input: {wavelength_unit: ...}`"
        )
    if wavelength[0] == shortest and wavelength[-1] == longest and (wavelength[1:] > wavelength[:-1]).all():
        return stack
    inside = np.flatnonzero((wavelength >= shortest) & (wavelength <= longest))
    order = inside[np.argsort(wavelength[inside], kind="stable")]
    if (np.diff(wavelength[order]) == 0).any():
        raise QmleError(f"{stack.source}: a wavelength occurs twice. Give each arm or exposure its own table")
    if matrix is not None:
        # Diagonals count rows of the table, so they turn round with it.
        direction = -1 if order[0] > order[-1] else 1
        matrix = matrix[order, ::direction]
    return replace(
        stack,
        wavelength=wavelength[order],
        deltas=stack.deltas[:, order],
        ivar=stack.ivar[order],
        resolution_matrix=matrix,
    )


def on_full_grid(stack: ForestStack) -> ForestStack:
    """Put removed rows back as masked ones, so that both ways to mask give one result."""
    wavelength, index = _full_grid(stack.wavelength)
    ivar, deltas, matrix = stack.ivar, stack.deltas, stack.resolution_matrix
    if len(wavelength) > len(index):
        ivar = np.zeros(len(wavelength))
        ivar[index] = stack.ivar
        deltas = np.zeros((len(stack), len(wavelength)), deltas.dtype)
        deltas[:, index] = stack.deltas
    if matrix is not None:
        known = np.isfinite(matrix).all(axis=1)
        if known.sum() < len(wavelength):
            # A missing column of R still spreads light into good pixels, so it is interpolated.
            pixels = np.arange(len(wavelength))
            diagonals = [np.interp(pixels, index[known], diagonal[known]) for diagonal in matrix.T]
            matrix = np.array(diagonals).T
    return replace(stack, wavelength=wavelength, deltas=deltas, ivar=ivar, resolution_matrix=matrix)


def _full_grid(wavelength: Array) -> tuple[Array, Array]:
    """The wavelengths with removed rows put back, and the index of each given pixel among them.

    A grid that is regular in λ or log λ to single precision is made exactly regular, so that the
    precision of a file does not move its pixel width. A nearly regular grid keeps its given wavelengths,
    and an irregular one is returned as it is.
    """
    fit = linear = _regular_fit(wavelength)
    if linear.misfit > _EXACT_MISFIT:
        logarithmic = _regular_fit(np.log10(wavelength))
        if logarithmic.misfit < linear.misfit:
            fit = logarithmic
    if fit.misfit > _MOST_MISFIT:
        return wavelength, np.arange(len(wavelength))
    grid = fit.start + fit.step * np.arange(fit.index[-1] + 1)
    if fit is not linear:
        grid = 10**grid
    if np.abs(grid[fit.index] / wavelength - 1).max() > _SINGLE_PRECISION:
        grid = np.interp(np.arange(len(grid)), fit.index, wavelength)
    return grid, fit.index


def _regular_fit(values: Array) -> _RegularFit:
    """Give each of the increasing `values` a whole number of steps, and fit a line by least squares."""
    gaps = np.diff(values)
    single_step = gaps[gaps < 1.5 * gaps.min()].mean()
    if values[-1] - values[0] > _MOST_PIXELS * single_step:
        return _RegularFit(0.0, 0.0, np.arange(len(values)), misfit=np.inf)
    index = np.zeros(len(values), int)
    index[1:] = np.rint(gaps / single_step).cumsum()
    middle = index.mean()
    centred = index - middle
    step = centred @ (values - values[0]) / (centred @ centred)
    start = values.mean() - step * middle
    misfit = np.abs(start + step * index - values).max() / step
    return _RegularFit(start, step, index, misfit)
