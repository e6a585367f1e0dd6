"""Forests whose estimate is the exact mean of the estimates of desi_like mocks, without any scatter."""

from dataclasses import replace

import numpy as np

from qmle import Forest
from qmle.mocks.delta_settings import parse_survey
from qmle.mocks.instrument import FINE_GRIDS, make_instrument
from qmle.theory.lognormal import flux_power, mean_flux
from qmle.units import C_KMS, redshift

STEP, _ = FINE_GRIDS["desi_like"]


def instrument_of(z_qso=2.8, noise=0.1, sigma_pixels=None):
    """A desi_like instrument. Its Gaussian σ is `sigma_pixels`, or else takes a whole swing of the mocks.

    A mock forest holds only part of a swing. A whole one has each σ as often as a survey of mocks does.
    """
    survey = parse_survey({"kind": "desi_like", "noise": noise})
    instrument = make_instrument(survey, z_qso, np.random.default_rng(0))
    if sigma_pixels is None:
        sigma_pixels = 0.675 + 0.125 * np.sin(np.linspace(0, 2 * np.pi, len(instrument.sigma)))
    return replace(instrument, sigma=sigma_pixels * instrument.pixel_width)


def flux_covariance(z):
    """The covariance of the lognormal F between the points of a fine grid, which have these redshifts."""
    # ξ on a grid of 1 km/s holds the power up to 3 s/km, which is all of it.
    k = np.linspace(0, np.pi, 2**17 + 1)
    nodes = np.linspace(z[0], z[-1], 3)
    xi = np.fft.irfft(flux_power(k, nodes))[:, :: round(STEP)][:, : len(z)]
    # A pair of points has the statistics of its middle, and ξ is a parabola in z between the nodes.
    constant, linear, square = np.polynomial.polynomial.polyfit(nodes, xi, 2)
    points = np.arange(len(z))
    lag, middle = abs(np.subtract.outer(points, points)), np.add.outer(z, z) / 2
    mean = mean_flux(z)
    return (constant[lag] + middle * (linear[lag] + middle * square[lag])) * np.outer(mean, mean)


def signal_moments(instrument):
    """⟨δ δᵀ⟩ of the forests that this instrument sees, without noise. It includes any offset of the mean."""
    sampler = instrument.sampler(STEP, instrument.sigma)
    z = np.expm1(sampler.fine_velocity / C_KMS)
    response = sampler.sample(np.eye(len(z), dtype=np.float32)).astype(float)
    response /= mean_flux(redshift(instrument.wavelength))
    offset = mean_flux(z) @ response - 1
    return response.T @ flux_covariance(z) @ response + np.outer(offset, offset)


def expected_forests(instrument, bad_pixels=()):
    """Forests whose mean δ δᵀ is the expected one. The estimate depends on δ through nothing else."""
    noise = instrument.flux_noise / mean_flux(redshift(instrument.wavelength))
    values, vectors = np.linalg.eigh(signal_moments(instrument) + np.diag(noise**2))
    deltas = (vectors * np.sqrt(len(values) * values)).T
    ivar = noise**-2
    ivar[list(bad_pixels)] = 0
    matrix = instrument.reported_matrix(instrument.sigma)
    return [
        Forest(wavelength=instrument.wavelength, delta=delta, ivar=ivar, resolution_matrix=matrix, id=number)
        for number, delta in enumerate(deltas)
    ]
