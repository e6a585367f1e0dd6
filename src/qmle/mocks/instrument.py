"""The spectrograph of the mocks (paper, section 3.4, step 7).

An `Instrument` holds the pixels, the resolution and the noise of one forest of δ. A `Sampler` smooths the
flux on the fine grid with such a resolution, and samples it at the pixels. The raw mocks use it too.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from qmle.mocks.delta_settings import MockSurvey
from qmle.units import C_KMS, DESI_PIXEL_ANGSTROM, LYA_ANGSTROM, Array, resolution_sigma, velocity

FOREST_ANGSTROM = (1050.0, 1180.0)
"""The range of the forest in the quasar's rest frame."""
_BLUE_LIMIT_ANGSTROM = 3600.0
DESI_LITE_PIXEL_KMS = 30.0
DESI_LITE_RESOLVING_POWER = 3200.0
_DESI_LIKE_SIGMA_PIXELS = (0.55, 0.8)
VALIDATION_PIXEL_KMS = 20.8
VALIDATION_RESOLVING_POWER = 71600.0
_VALIDATION_Z_LENGTH = 0.1
_FOREST_CENTRE_ANGSTROM = sum(FOREST_ANGSTROM) / 2

# A varied desi_lite forest multiplies the nominal Gaussian σ by a factor from this range.
_RESOLUTION_FACTORS = (0.85, 1.15)
# The Gaussian σ of a desi_like forest swings along it, with a period from this range.
_SWING_PERIOD_ANGSTROM = (1000, 2000)
# Varied mocks multiply the noise by log-normal factors of these widths, for each quasar and for each pixel.
_QUASAR_NOISE_SCATTER = 0.3
_PIXEL_NOISE_SCATTER = 0.1
# The throughput recovers from the blue limit over this many Å.
_BLUE_END_ANGSTROM = 200

# The fine grid of each kind: its step in km/s, and its number of points. None leaves that to `lay_out`.
FINE_GRIDS: dict[str, tuple[float, int | None]] = {
    "desi_lite": (10.0, None),
    "desi_like": (10.0, None),
    "validation": (1.3 / 3, 2**20),
}

DIAGONALS = 11
"""The number of diagonals in a resolution matrix."""
REACH_SIGMAS = 5.0
"""The line-spread function ends this many σ beyond the pixel's edge, which leaves out 10⁻⁶ of it."""
# Wider tiles multiply more zeros, and narrower ones need more calls.
_PIXELS_PER_TILE = 32
# Smaller weights would give subnormal products in single precision, which are slow.
_LEAST_WEIGHT = 1e-20


@dataclass(frozen=True, eq=False)
class Instrument:
    """The true properties of each pixel of one forest. The survey may report others."""

    wavelength: Array
    """The pixel's centre in Å."""
    pixel_width: Array
    """The pixel's width in km/s."""
    sigma: Array
    """The Gaussian σ of the spectrograph in km/s."""
    flux_noise: Array
    """The σ of the noise in F."""

    def sampler(self, step: float, widest_sigma: Array) -> "Sampler":
        """The matrix from a fine grid of `step` to the pixels. `make_sampler` explains `widest_sigma`."""
        return make_sampler(velocity(self.wavelength), self.sigma, self.pixel_width, step, widest_sigma)

    def reported_matrix(self, sigma: Array) -> Array:
        """The resolution matrix that a survey reports if it takes `sigma` for the Gaussian σ."""
        return resolution_matrix(sigma / self.pixel_width)


@dataclass(frozen=True)
class Extent:
    """The first and last wavelength of a forest in Å, and its number of pixels."""

    first: float
    last: float
    pixels: int


@dataclass(frozen=True, eq=False)
class Sampler:
    """The banded matrix from a fine grid to the pixels. It is kept as dense tiles, which BLAS can apply."""

    fine_velocity: Array
    """The fine grid in km/s. It reaches beyond the forest, so the end pixels are smoothed like the rest."""
    starts: Array
    """The first fine point of each tile."""
    tiles: Array
    """The weights, of shape (tiles, fine points, pixels)."""
    pixels: int
    then: "Sampler | None" = None
    """A second matrix, which takes these pixels as its fine grid."""

    def sample(self, flux: Array) -> Array:
        """Smooth and sample a flux of shape (forests, fine points). The result is (forests, pixels)."""
        count, span, width = self.tiles.shape
        out = np.empty((len(flux), count, width), np.float32)
        for index, start in enumerate(self.starts.tolist()):
            np.matmul(flux[:, start : start + span], self.tiles[index], out=out[:, index])
        sampled = out.reshape(len(flux), -1)[:, : self.pixels]
        return sampled if self.then is None else self.then.sample(sampled)


def make_instrument(survey: MockSurvey, z_qso: float, rng: np.random.Generator) -> Instrument:
    """The instrument for one quasar. Only varied mocks draw from `rng`."""
    span = extent(survey.kind, z_qso)
    if survey.kind == "desi_like":
        wavelength = np.linspace(span.first, span.last, span.pixels)
        width = C_KMS * DESI_PIXEL_ANGSTROM / wavelength
        sigma = width * _drifting_sigma_pixels(wavelength, rng)
    else:
        wavelength = np.geomspace(span.first, span.last, span.pixels)
        is_lite = survey.kind == "desi_lite"
        width = np.full(span.pixels, DESI_LITE_PIXEL_KMS if is_lite else VALIDATION_PIXEL_KMS)
        nominal = resolution_sigma(DESI_LITE_RESOLVING_POWER if is_lite else VALIDATION_RESOLVING_POWER)
        factor = rng.uniform(*_RESOLUTION_FACTORS) if survey.varied else 1
        sigma = np.full(span.pixels, nominal * factor)
    noise = survey.noise * (_uneven_noise(wavelength, rng) if survey.varied else np.ones(span.pixels))
    return Instrument(wavelength, width, sigma, noise)


def extent(kind: str, z_qso: float) -> Extent:
    """The extent of the forest that a quasar at this redshift has in this kind of mocks."""
    if kind == "validation":
        return _validation_extent(z_qso)
    blue = _BLUE_LIMIT_ANGSTROM
    low = max(FOREST_ANGSTROM[0] * (1 + z_qso), blue)
    high = FOREST_ANGSTROM[1] * (1 + z_qso)
    # All forests lie on one grid, whose pixel 0 is at the blue limit.
    if kind == "desi_like":
        step = DESI_PIXEL_ANGSTROM
        first = math.ceil((low - blue) / step)
        last = math.floor((high - blue) / step)
        return Extent(blue + first * step, blue + last * step, last - first + 1)
    step = DESI_LITE_PIXEL_KMS / C_KMS
    first = math.ceil(math.log(low / blue) / step)
    last = math.floor(math.log(high / blue) / step)
    return Extent(blue * math.exp(first * step), blue * math.exp(last * step), last - first + 1)


def quasar_redshift_around(z: float) -> float:
    """The redshift of the quasar whose forest is centred on z."""
    return (1 + z) * LYA_ANGSTROM / _FOREST_CENTRE_ANGSTROM - 1


def blue_end_noise(wavelength: Array) -> Array:
    """The ratio of the noise to that at red wavelengths. DESI's throughput is poor at the blue end."""
    return 1 + np.exp(-(wavelength - _BLUE_LIMIT_ANGSTROM) / _BLUE_END_ANGSTROM)


def make_sampler(
    centres: Array, sigma: Array, pixel_width: Array, step: float, widest_sigma: Array | None = None
) -> Sampler:
    """The sampler from a grid of `step` to pixels of these centres, Gaussian σ and widths, in km/s.

    Samplers of the same pixels and `widest_sigma` have the same fine grid, so they can observe one flux.
    """
    widest_sigma = sigma if widest_sigma is None else widest_sigma
    reach = math.ceil(np.max(REACH_SIGMAS * widest_sigma + pixel_width / 2) / step)
    taps = np.arange(2 * reach + 1)
    first = np.rint((centres - centres[0]) / step).astype(int)  # The first fine point of each pixel.
    fine_velocity = centres[0] + step * (np.arange(first[-1] + len(taps)) - reach)
    points = first[:, None] + taps  # (pixels, taps)
    weights = line_spread(fine_velocity[points] - centres[:, None], sigma[:, None], pixel_width[:, None])
    weights[weights < _LEAST_WEIGHT] = 0
    return _tiled(fine_velocity, points, weights / weights.sum(axis=1, keepdims=True))


def resolution_matrix(sigma_pixels: Array) -> Array:
    """The line-spread function at whole-pixel offsets, stored as [j, d] = R[j − h + d, j].

    Row i of R belongs to pixel i, so it has that pixel's Gaussian σ (in pixels).
    """
    offsets = np.arange(DIAGONALS) - DIAGONALS // 2
    rows = np.clip(np.arange(len(sigma_pixels))[:, None] + offsets, 0, len(sigma_pixels) - 1)
    return line_spread(offsets, sigma_pixels[rows], 1.0)


def line_spread(offset: Array, sigma: Array, pixel_width: Array | float) -> Array:
    """A Gaussian convolved with the pixel, of unit area. Its Fourier transform is the window W(k)."""
    distance = abs(offset)
    half = pixel_width / 2
    return (ndtr((half - distance) / sigma) - ndtr((-half - distance) / sigma)) / pixel_width


def _validation_extent(z_qso: float) -> Extent:
    """The extent of a validation forest, which has a fixed length in z around the forest's centre."""
    centre = 1 + _central_redshift(z_qso)
    half = _VALIDATION_Z_LENGTH / 2
    pixels = int(C_KMS * math.log((centre + half) / (centre - half)) / VALIDATION_PIXEL_KMS)
    stretch = math.exp((pixels - 1) / 2 * VALIDATION_PIXEL_KMS / C_KMS)
    return Extent(LYA_ANGSTROM * centre / stretch, LYA_ANGSTROM * centre * stretch, pixels)


def _central_redshift(z_qso: float) -> float:
    """The redshift at the centre of a quasar's forest."""
    return (1 + z_qso) * _FOREST_CENTRE_ANGSTROM / LYA_ANGSTROM - 1


def _drifting_sigma_pixels(wavelength: Array, rng: np.random.Generator) -> Array:
    """The Gaussian σ in pixels of a desi_like forest, which swings to and fro with wavelength."""
    low, high = _DESI_LIKE_SIGMA_PIXELS
    period = rng.uniform(*_SWING_PERIOD_ANGSTROM)
    phase = 2 * np.pi * (wavelength / period + rng.random())
    return low + (high - low) * (1 + np.sin(phase)) / 2


def _uneven_noise(wavelength: Array, rng: np.random.Generator) -> Array:
    """The factor by which the noise of a varied forest differs from the nominal noise, at each pixel."""
    of_the_quasar = rng.lognormal(sigma=_QUASAR_NOISE_SCATTER)
    of_each_pixel = rng.lognormal(sigma=_PIXEL_NOISE_SCATTER, size=len(wavelength))
    return of_the_quasar * blue_end_noise(wavelength) * of_each_pixel


def _tiled(fine_velocity: Array, points: Array, weights: Array) -> Sampler:
    """The sampler whose pixels have these weights at these fine points, both of shape (pixels, taps)."""
    pixels = len(points)
    tile, column = np.divmod(np.arange(pixels)[:, None], _PIXELS_PER_TILE)
    first_of_tile = points[::_PIXELS_PER_TILE, 0]
    span = np.max(points - first_of_tile[tile]) + 1
    starts = np.minimum(first_of_tile, len(fine_velocity) - span)
    tiles = np.zeros((len(starts), span, _PIXELS_PER_TILE), np.float32)
    tiles[tile, points - starts[tile], column] = weights
    return Sampler(fine_velocity, starts, tiles, pixels)
