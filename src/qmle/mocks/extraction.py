"""Spectro-perfectionist extraction in one dimension (Bolton & Schlegel 2010), as DESI's pipeline does it.

The flux falls on a row of CCD pixels, whose values p have the noise variances N. Column j of A is the image
on the CCD of a line at the wavelength of the spectrum's pixel j. With Q the symmetric root of Aᵀ N⁻¹ A, and
s the sums of its rows,

    R = Q / s,        flux = R (Aᵀ N⁻¹ A)⁻¹ Aᵀ N⁻¹ p = Q⁻¹ Aᵀ N⁻¹ p / s,

where each row is divided by its own s. The noise of that flux is independent between pixels, with σ = 1 / s.
The mocks therefore extract the CCD's signal alone, and then draw that noise.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from qmle.mocks.instrument import DIAGONALS, REACH_SIGMAS, Instrument, Sampler, line_spread
from qmle.units import C_KMS, DESI_PIXEL_ANGSTROM, Array, velocity

CCD_PIXEL = 0.75
"""The width of a CCD pixel, in pixels of the spectrum."""

# The spectrum is extracted in overlapping patches. Each keeps at most this many pixels, and has a border on
# either side that it discards. The weights and R then differ from those of one long patch by under 10⁻⁴.
_PATCH_PIXELS = 48
_BORDER_PIXELS = 24
# A patch reads the CCD this many of the spectrum's pixels beyond its border, as far as its lines' images go.
_IMAGE_PIXELS = 5
# Rounding could make an eigenvalue negative if the resolution is much overstated. This is the least that
# one may be, as a share of the largest.
_LEAST_EIGENVALUE = 1e-14


@dataclass(frozen=True, eq=False)
class ExtractedInstrument(Instrument):
    """An instrument whose pixels are extracted from a CCD. Its `flux_noise` is that of the extracted flux."""

    ccd: Instrument
    """The CCD's pixels, which reach beyond both ends of the forest."""
    from_ccd: Sampler
    """The matrix from the CCD's pixels to the extracted flux."""
    matrix: Array
    """R, stored as [j, d] = R[j − h + d, j]."""

    def sampler(self, step: float, widest_sigma: Array) -> Sampler:
        to_ccd = self.ccd.sampler(step, _sigma_on_ccd(self, widest_sigma, self.ccd.wavelength))
        return replace(to_ccd, then=self.from_ccd)

    def reported_matrix(self, sigma: Array) -> Array:
        if np.array_equal(sigma, self.sigma):
            return self.matrix
        misstated = replace(self.ccd, sigma=_sigma_on_ccd(self, sigma, self.ccd.wavelength))
        _, matrix, _ = _extract_patches(misstated, self.wavelength)
        return matrix


def extracted(instrument: Instrument) -> ExtractedInstrument:
    """The same desi_like instrument, with its pixels extracted from a CCD."""
    ccd = _ccd_of(instrument)
    from_ccd, matrix, noise = _extract_patches(ccd, instrument.wavelength)
    return ExtractedInstrument(
        instrument.wavelength, instrument.pixel_width, instrument.sigma, noise, ccd, from_ccd, matrix
    )


def _ccd_of(instrument: Instrument) -> Instrument:
    """The CCD behind an instrument. It has the same resolution, and the same noise per unit of wavelength."""
    patches, kept = _patch_plan(len(instrument.wavelength))
    margin = _BORDER_PIXELS + _IMAGE_PIXELS
    place = np.arange(-margin, patches * kept + margin, CCD_PIXEL)  # In pixels of the spectrum.
    wavelength = instrument.wavelength[0] + DESI_PIXEL_ANGSTROM * place
    return Instrument(
        wavelength=wavelength,
        pixel_width=CCD_PIXEL * _pixel_kms(wavelength),
        sigma=_sigma_on_ccd(instrument, instrument.sigma, wavelength),
        flux_noise=instrument.flux_noise.take(np.rint(place).astype(int), mode="clip") / math.sqrt(CCD_PIXEL),
    )


def _sigma_on_ccd(instrument: Instrument, sigma: Array, wavelength: Array) -> Array:
    """The Gaussian σ in km/s at these wavelengths of the CCD, if the instrument's pixels have `sigma`.

    A CCD pixel is narrower than the spectrum's, so the Gaussian is wider by the variance that its top hat
    lacks. A line then has the same width with and without extraction, and MEANRESO is true of both.
    """
    sigma_pixels = np.interp(wavelength, instrument.wavelength, sigma / instrument.pixel_width)
    return np.sqrt(sigma_pixels**2 + (1 - CCD_PIXEL**2) / 12) * _pixel_kms(wavelength)


def _pixel_kms(wavelength: Array) -> Array:
    """The width of the spectrum's pixels at these wavelengths."""
    return C_KMS * DESI_PIXEL_ANGSTROM / wavelength


def _patch_plan(pixels: int) -> tuple[int, int]:
    """The number of patches, and the pixels that each keeps. The last may reach beyond the forest."""
    patches = math.ceil(pixels / _PATCH_PIXELS)
    return patches, math.ceil(pixels / patches)


def _extract_patches(ccd: Instrument, wavelength: Array) -> tuple[Sampler, Array, Array]:
    """The matrix from the CCD to the flux at these wavelengths, the diagonals of R, and the noise σ."""
    pixels = len(wavelength)
    patches, kept = _patch_plan(pixels)
    size = kept + 2 * _BORDER_PIXELS
    with_borders = np.arange(-_BORDER_PIXELS, patches * kept + _BORDER_PIXELS)
    images = _images(ccd, wavelength[0] + DESI_PIXEL_ANGSTROM * with_borders)

    span = int((size + 2 * _IMAGE_PIXELS) / CCD_PIXEL)
    firsts = kept * np.arange(patches)
    starts = (firsts / CCD_PIXEL).astype(int)  # The first CCD pixel of each patch.
    core = np.arange(kept) + _BORDER_PIXELS
    neighbours = core[:, None] + np.arange(DIAGONALS) - DIAGONALS // 2
    tiles, columns, noise = [], [], []
    for first, start in zip(firsts, starts, strict=True):
        rows = slice(start, start + span)
        weights, resolution, sigma = _extract(images[rows, first : first + size], ccd.flux_noise[rows])
        tiles.append(weights[core].T)
        columns.append(resolution[neighbours, core[:, None]])
        noise.append(sigma[core])
    from_ccd = Sampler(velocity(ccd.wavelength), starts, np.array(tiles, np.float32, order="C"), pixels)
    return from_ccd, np.concatenate(columns)[:pixels], np.concatenate(noise)[:pixels]


def _extract(images: Array, ccd_noise: Array) -> tuple[Array, Array, Array]:
    """The weights Q⁻¹ Aᵀ N⁻¹ / s that give the flux, R = Q / s, and the noise σ = 1 / s of one patch."""
    weighted = images.T / ccd_noise**2  # Aᵀ N⁻¹
    eigenvalues, vectors = np.linalg.eigh(weighted @ images)
    roots = np.sqrt(np.maximum(eigenvalues, _LEAST_EIGENVALUE * eigenvalues[-1]))
    root = (vectors * roots) @ vectors.T
    inverse_root = (vectors / roots) @ vectors.T
    sums = root.sum(axis=1, keepdims=True)
    return inverse_root @ weighted / sums, root / sums, 1 / sums[:, 0]


def _images(ccd: Instrument, wavelength: Array) -> Array:
    """A, of shape (CCD pixels, wavelengths). A flux of one at every wavelength gives about one on the CCD."""
    reach = math.ceil(CCD_PIXEL * np.max(REACH_SIGMAS * ccd.sigma / ccd.pixel_width + 0.5))
    nearest = np.rint((ccd.wavelength - wavelength[0]) / DESI_PIXEL_ANGSTROM).astype(int)
    columns = np.clip(nearest[:, None] + np.arange(-reach, reach + 1), 0, len(wavelength) - 1)
    offset = velocity(wavelength)[columns] - velocity(ccd.wavelength)[:, None]
    per_kms = line_spread(offset, ccd.sigma[:, None], ccd.pixel_width[:, None])
    images = np.zeros((len(ccd.wavelength), len(wavelength)))
    np.put_along_axis(images, columns, per_kms * _pixel_kms(wavelength)[columns], axis=1)
    return images
