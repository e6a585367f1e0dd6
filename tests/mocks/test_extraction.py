"""Extracted mocks against Bolton & Schlegel's dense formulae, and the exact mean of their estimate."""

import numpy as np
import pytest
from expected_mocks import STEP, expected_forests, instrument_of, signal_moments
from numpy.testing import assert_allclose
from scipy.linalg import sqrtm
from scipy.stats import norm

import qmle
from qmle.errors import QmleError
from qmle.mocks.blocks import blocks
from qmle.mocks.delta_settings import parse_survey
from qmle.mocks.delta_spectra import generate
from qmle.mocks.extraction import extracted
from qmle.mocks.instrument import make_instrument
from qmle.mocks.random_numbers import Stream, generator
from qmle.theory.lognormal import flux_power
from qmle.units import C_KMS, redshift, velocity

# The dense extraction goes on for this many pixels beyond each end of the forest.
BEYOND = 24
NYQUIST_EDGES = np.linspace(0, 0.85, 18)
BELOW_HALF, BELOW_SEVEN_TENTHS = slice(10), slice(14)
ONE_GEOMETRY = {"kind": "desi_like", "geometries": 1, "z_qso_min": 2.2, "z_qso_max": 2.2, "masks": None}


def dense_extraction(instrument):
    """R (Aᵀ N⁻¹ A)⁻¹ Aᵀ N⁻¹ and R in the rows of the forest's pixels, from one solve for the whole CCD."""
    ccd = instrument.ccd
    lines = instrument.wavelength[0] + 0.8 * np.arange(-BEYOND, len(instrument.wavelength) + BEYOND)
    offset = C_KMS * np.log(np.divide.outer(ccd.wavelength, lines))
    width, sigma = C_KMS * 0.6 / ccd.wavelength[:, None], ccd.sigma[:, None]
    light = norm.cdf(offset + width / 2, scale=sigma) - norm.cdf(offset - width / 2, scale=sigma)
    a = light * (C_KMS * 0.8 / lines) / width
    a_weighted = a.T @ np.diag(ccd.flux_noise**-2.0)
    root = sqrtm(a_weighted @ a).real
    resolution = np.diag(1 / root.sum(axis=1)) @ root
    weights = resolution @ np.linalg.inv(a_weighted @ a) @ a_weighted
    return weights[BEYOND:-BEYOND], resolution


@pytest.mark.parametrize(("z_qso", "sigma_pixels"), [(2.1, None), (2.25, None), (2.2, 0.55), (2.2, 0.8)])
def test_the_patches_give_the_flux_matrix_and_noise_of_one_dense_extraction(z_qso, sigma_pixels):
    instrument = extracted(instrument_of(z_qso, sigma_pixels=sigma_pixels))
    weights, resolution = dense_extraction(instrument)
    pixels, ccd = len(weights), instrument.ccd

    columns = BEYOND + np.arange(pixels)[:, None]
    diagonals = resolution[columns + np.arange(-5, 6), columns]
    assert_allclose(instrument.reported_matrix(instrument.sigma), diagonals, atol=1e-4)

    # The mocks draw independent noise, which is right only if the CCD's noise comes out independent.
    in_units_of_noise = weights * ccd.flux_noise / instrument.flux_noise[:, None]
    assert_allclose(in_units_of_noise @ in_units_of_noise.T, np.eye(pixels), atol=1e-4)

    # The waves reach twice the Nyquist frequency, since aliases are what sets extraction apart.
    k = np.linspace(0, 0.1, 11)[:, None]
    window = np.exp(-((k * ccd.sigma) ** 2) / 2) * np.sinc(k * C_KMS * 0.6 / ccd.wavelength / (2 * np.pi))
    on_ccd = window * np.cos(k * velocity(ccd.wavelength))
    sampler = instrument.sampler(STEP, instrument.sigma)
    seen = sampler.sample(np.cos(k * sampler.fine_velocity).astype(np.float32))
    assert_allclose(seen, on_ccd @ weights.T, atol=1e-4)


def stacks_of(**keys):
    survey = parse_survey(ONE_GEOMETRY | {"extracted": True} | keys)
    return [stack for block in blocks(survey) for stack in generate(survey, block)]


def test_extraction_keeps_the_level_of_the_noise_and_the_width_of_a_line():
    [plain], [stack] = stacks_of(count=1, extracted=False), stacks_of(count=1)
    assert stack.resolution_sigma == plain.resolution_sigma
    # Each pixel's noise scatters by 10%, and the two means weight it differently, in second order.
    assert stack.ivar.mean() == pytest.approx(plain.ivar.mean(), rel=0.02)

    def damping(forests):
        """The mean response to a wave at a quarter of the Nyquist frequency."""
        return forests.resolution_matrix.mean(axis=0) @ np.cos(np.pi / 4 * np.arange(-5, 6))

    assert damping(stack) == pytest.approx(damping(plain), rel=0.005)


@pytest.mark.parametrize("exposures", [None, 2])
def test_the_generated_spectra_have_the_expected_power_and_report_their_extraction(exposures):
    keys = {"count": 2000, "noise": 0.02, "exposures": exposures}
    survey = parse_survey(ONE_GEOMETRY | keys)
    rng = generator(survey.seed, Stream.INSTRUMENT, 0)
    for stack in stacks_of(**keys):
        instrument = extracted(make_instrument(survey, 2.2, rng))
        assert np.array_equal(stack.resolution_matrix, instrument.matrix)
        moments = signal_moments(instrument) + np.diag(1 / stack.ivar)
        expected = np.diag(np.fft.fft(np.fft.rfft(moments, axis=0).conj(), axis=1)).real
        bands = np.arange(0, len(expected), 14)
        excess = np.add.reduceat(abs(np.fft.rfft(stack.deltas)) ** 2 / expected - 1, bands, axis=1)
        pulls = excess.mean(axis=0) / excess.std(axis=0) * np.sqrt(len(excess))
        assert abs(pulls).max() < 4.5


@pytest.mark.parametrize("error", [-0.5, 0.02, 1])
def test_a_misstated_resolution_changes_only_the_matrix(error):
    [true], [wrong] = stacks_of(count=1), stacks_of(count=1, resolution_error=error)
    assert np.array_equal(true.deltas, wrong.deltas)
    assert np.array_equal(true.ivar, wrong.ivar)

    wave = np.cos(np.pi / 4 * np.arange(-5, 6))
    ratio = (wrong.resolution_matrix @ wave).mean() / (true.resolution_matrix @ wave).mean()
    sigma_pixels = true.resolution_sigma / (C_KMS * 0.8 / true.wavelength.mean())
    gaussians = -((np.pi / 4 * sigma_pixels) ** 2) / 2 * ((1 + error) ** 2 - 1)
    assert np.log(ratio) == pytest.approx(gaussians, rel=0.05)


def test_only_desi_like_mocks_can_be_extracted():
    with pytest.raises(QmleError, match="extracted: only desi_like"):
        parse_survey({"kind": "desi_lite", "extracted": True})


def mean_bias(*, is_extracted=True, chunks=1, **keys):
    """⟨P⟩ / P_true − 1 between the `NYQUIST_EDGES`, for one geometry with 1% of its pixels masked."""
    instrument = extracted(instrument_of(**keys)) if is_extracted else instrument_of(**keys)
    z = float(np.median(redshift(instrument.wavelength)))
    settings = {
        "k_bins": (NYQUIST_EDGES * np.pi / np.median(instrument.pixel_width)).tolist(),
        "z_bins": {"first": z, "width": 0.6, "count": 1},
        "fiducial": {"model": "lognormal"},
        "marginalize": {"log_wavelength_order": 1},
        "chunks": chunks,
    }
    forests = expected_forests(instrument, bad_pixels=range(37, len(instrument.wavelength), 100))
    result = qmle.estimate(forests, settings)
    assert result.forests == len(forests)
    return result.power / flux_power(result.k, z) - 1


@pytest.mark.parametrize(
    "keys",
    [
        {"sigma_pixels": 0.8},
        {"z_qso": 2.3, "noise": 0.02},
        {"z_qso": 2.3, "noise": 0.7, "chunks": 3},
        {"z_qso": 2.3, "noise": 0.7, "chunks": 3, "sigma_pixels": 0.65},
    ],
    ids=str,
)
def test_the_mean_estimate_is_right_to_half_a_per_cent_at_half_of_nyquist_and_to_one_at_seven_tenths(keys):
    bias = mean_bias(**keys)
    assert abs(bias[BELOW_HALF]).max() < 0.005
    assert abs(bias[BELOW_SEVEN_TENTHS]).max() < 0.01


def test_the_narrowest_line_of_the_mocks_misses_the_goal_just_below_seven_tenths_of_nyquist():
    bias = mean_bias(z_qso=2.2, sigma_pixels=0.55)
    assert abs(bias[BELOW_HALF]).max() < 0.005
    assert -0.015 < bias[BELOW_SEVEN_TENTHS].min() < -0.01


def test_a_line_spread_function_that_is_sampled_at_whole_pixels_misses_both_goals():
    bias = mean_bias(z_qso=2.2, is_extracted=False)
    assert bias[BELOW_HALF].min() < -0.005
    assert bias[BELOW_SEVEN_TENTHS].min() < -0.04
