"""Recovering a forest's full pixel grid from the rows that are left of it."""

import numpy as np

from qmle.units import Array

_MOST_PIXELS = 10**7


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
