"""Smoothing the fine flux and sampling it at the pixels (paper, section 3.4, step 7)."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from qmle.units import Array

DIAGONALS = 11
# The line-spread function ends this many σ beyond the pixel's edge, which leaves out 10⁻⁶ of it.
_REACH_SIGMAS = 5.0
# Wider tiles multiply more zeros, and narrower ones need more calls.
_TILE_PIXELS = 32
# Smaller weights would give subnormal products in single precision, which are slow.
_LEAST_WEIGHT = 1e-20


def line_spread(offset: Array, sigma: Array, pixel_width: Array | float) -> Array:
    """A Gaussian convolved with the pixel, of unit area. Its Fourier transform is the window W(k)."""
    distance = abs(offset)
    half = pixel_width / 2
    return (ndtr((half - distance) / sigma) - ndtr((-half - distance) / sigma)) / pixel_width


def resolution_matrix(sigma_pixels: Array) -> Array:
    """The line-spread function at whole-pixel offsets, stored as [j, d] = R[j − h + d, j].

    Row i of R belongs to pixel i, so it has that pixel's Gaussian σ (in pixels).
    """
    offsets = np.arange(DIAGONALS) - DIAGONALS // 2
    rows = np.clip(np.arange(len(sigma_pixels))[:, None] + offsets, 0, len(sigma_pixels) - 1)
    return line_spread(offsets, sigma_pixels[rows], 1.0)


@dataclass(frozen=True, eq=False)
class Sampler:
    """The banded matrix from a fine grid to the pixels. It is kept as dense tiles, which BLAS can apply."""

    fine_velocity: Array
    """In km/s. The grid reaches beyond the forest, so that the end pixels are smoothed like the rest."""
    starts: Array
    """The first fine point of each tile."""
    tiles: Array
    """Shape (tiles, fine points, pixels)."""
    pixels: int

    def sample(self, flux: Array) -> Array:
        """Take (forests, fine points) to (forests, pixels)."""
        count, span, width = self.tiles.shape
        out = np.empty((len(flux), count, width), np.float32)
        for index, start in enumerate(self.starts.tolist()):
            np.matmul(flux[:, start : start + span], self.tiles[index], out=out[:, index])
        return out.reshape(len(flux), -1)[:, : self.pixels]


def make_sampler(
    velocity: Array, sigma: Array, pixel_width: Array, step: float, widest_sigma: Array | None = None
) -> Sampler:
    """The sampler from a grid of `step` to pixels of these centres, Gaussian σ and widths, in km/s.

    Samplers of the same pixels and `widest_sigma` have the same fine grid, so they can observe one flux.
    """
    widest_sigma = sigma if widest_sigma is None else widest_sigma
    reach = math.ceil(np.max(_REACH_SIGMAS * widest_sigma + pixel_width / 2) / step)
    taps = np.arange(2 * reach + 1)
    first = np.rint((velocity - velocity[0]) / step).astype(int)  # The first fine point of each pixel.
    fine_velocity = velocity[0] + step * (np.arange(first[-1] + len(taps)) - reach)
    points = first[:, None] + taps  # (pixels, taps)
    weights = line_spread(fine_velocity[points] - velocity[:, None], sigma[:, None], pixel_width[:, None])
    weights[weights < _LEAST_WEIGHT] = 0
    return _tiled(fine_velocity, points, weights / weights.sum(axis=1, keepdims=True))


def _tiled(fine_velocity: Array, points: Array, weights: Array) -> Sampler:
    """The sampler whose pixels have these weights at these fine points, both of shape (pixels, taps)."""
    pixels = len(points)
    tile, column = np.divmod(np.arange(pixels)[:, None], _TILE_PIXELS)
    first_of_tile = points[::_TILE_PIXELS, 0]
    span = np.max(points - first_of_tile[tile]) + 1
    starts = np.minimum(first_of_tile, len(fine_velocity) - span)
    tiles = np.zeros((len(starts), span, _TILE_PIXELS), np.float32)
    tiles[tile, points - starts[tile], column] = weights
    return Sampler(fine_velocity, starts, tiles, pixels)
