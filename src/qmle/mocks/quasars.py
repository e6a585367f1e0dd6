"""The redshift distribution n(z) of DESI's quasars."""

from functools import cache
from importlib.resources import files

import numpy as np

from qmle.units import Array

# Far finer than the table, whose step is 0.1.
_QUANTILE_CELL = 0.002


def quasar_density(z: Array) -> Array:
    """n(z) per square degree per 0.1 in z, interpolated linearly."""
    return np.interp(z, *_density_table())


def redshift_cells(z_min: float, z_max: float, step: float) -> tuple[Array, Array]:
    """The edges of equal cells, as near to `step` wide as fills the range, and each one's share of n(z)."""
    edges = np.linspace(z_min, z_max, max(1, round((z_max - z_min) / step)) + 1)
    density = quasar_density((edges[1:] + edges[:-1]) / 2)
    return edges, density / density.sum()


def redshift_quantiles(z_min: float, z_max: float, fractions: Array) -> Array:
    """The redshifts below which these fractions of the quasars lie."""
    edges, shares = redshift_cells(z_min, z_max, _QUANTILE_CELL)
    return np.interp(fractions, np.r_[0, np.cumsum(shares)], edges)


@cache
def _density_table() -> Array:
    return np.loadtxt(files(__package__).joinpath("quasar_density.txt").read_text().splitlines()).T
