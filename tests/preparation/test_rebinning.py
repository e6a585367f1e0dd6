"""Rebinning leaves the power unbiased.

The estimator is quadratic, so its mean needs no random forests: the rows of a square root of the fine
pixels' covariance give it exactly.
"""

import numpy as np
import pytest
from scipy.linalg import cholesky, toeplitz

import qmle
from qmle.forest import ForestStack
from qmle.inference.solve import solve
from qmle.preparation.prepare import prepare_stack
from qmle.records.tally import Tally
from qmle.run.accumulate import accumulate
from qmle.settings import parse_settings
from qmle.theory.fiducial import fiducial_power

C_KMS = 299792.458
SETTINGS = {
    "k_bins": [0, 0.01, 0.02, 0.035, 0.05, 0.07, 0.1, 0.14, 0.2, 0.28, 0.4],
    "z_bins": {"first": 3.0, "width": 0.4, "count": 1},
    # Near the measured power at z = 3, with its fall at small scales, and the same at every z.
    "fiducial": {"A": 0.08, "n": -2.6, "alpha": -0.25, "B": 0, "beta": 0, "k1": 0.05},
    "min_pixels": 20,
}


def stack_of(deltas, ivar, step, sigma=2.8):
    wavelength = 4850 * np.exp(step * np.arange(len(ivar)) / C_KMS)
    ids = np.arange(len(deltas))
    return ForestStack(wavelength=wavelength, deltas=deltas, ivar=ivar, ids=ids, resolution_sigma=sigma)


def mean_estimate(step, sigma, error, good, rebin):
    settings = parse_settings(SETTINGS | {"rebin": rebin})
    dk = 2.5e-4
    k = dk * (np.arange(8000) + 0.5)
    window = np.exp(-((k * sigma) ** 2)) * np.sinc(k * step / (2 * np.pi)) ** 2
    power = fiducial_power(settings.fiducial, k, np.array([3.0]))[0] * window
    correlation = np.cos(np.outer(step * np.arange(len(good)), k)) @ power * dk / np.pi
    root = cholesky(toeplitz(correlation) + np.diag(error**2))
    stack = stack_of(np.sqrt(len(root)) * root, good / error**2, step, sigma)
    return solve(accumulate([stack], settings), settings, None)


@pytest.mark.parametrize(
    ("step", "sigma", "rebin"), [(1.3, 1.8, 3), (2.5, 2.8, 3), (2.0, 3.5, 3), (1.5, 2.8, 3), (2.5, 2.8, 9)]
)
def test_the_mean_power_is_the_true_one_beside_masks_and_in_uneven_noise(step, sigma, rebin):
    rng = np.random.default_rng(0)
    good = rng.random(700) > 0.1
    good[300:333] = False
    error = 0.03 * np.exp(0.4 * rng.normal(size=700))
    result = mean_estimate(step, sigma, error, good, rebin)
    assert abs(result.theta / result.p_fid)[result.k < 0.1].max() < 0.003


def rebinned_piece(stack, tally=None, **settings):
    ((piece,),) = prepare_stack(stack, parse_settings(SETTINGS | settings), tally or Tally())
    return piece


def test_whole_ratios_give_plain_means_and_the_same_spectrograph():
    deltas = np.random.default_rng(0).normal(size=(2, 300))
    piece = rebinned_piece(stack_of(deltas, np.full(300, 100.0), 2.0), rebin=6)
    np.testing.assert_allclose(piece.deltas, deltas.reshape(2, 100, 3).mean(axis=2))
    np.testing.assert_allclose(piece.geometry.noise, 0.01 / 3)
    np.testing.assert_allclose(np.diff(piece.geometry.v), 6)
    assert (piece.geometry.pixel_width, piece.geometry.sigma) == (6, pytest.approx(2.8))


@pytest.mark.parametrize("ratio", [1, 1.5, 2, 4, 30, 1e6])
def test_the_noise_is_near_that_of_exact_inverse_variance_weights(ratio):
    ivar = np.tile([100, 100 / ratio], 100)
    noise = rebinned_piece(stack_of(np.zeros((1, 200)), ivar, 2.0), rebin=4).geometry.noise
    excess = noise * ivar[:2].sum()
    assert np.all((excess > 1 - 1e-9) & (excess < 1.125 + 1e-9))


def test_noise_that_follows_the_flux_does_not_darken_the_bins():
    flux = 0.7 + 0.2 * np.sin(np.arange(400.0))
    piece = rebinned_piece(stack_of(flux[None] - 1, 1e4 / flux, 2.0), rebin=8)
    assert 1 + piece.deltas.mean() == pytest.approx(flux.mean(), abs=1e-9)


def test_wide_pixels_are_left_alone_and_a_matrix_is_refused():
    stack = stack_of(np.ones((1, 200)), np.ones(200), 11.0, sigma=15)
    assert rebinned_piece(stack, tally := Tally(), rebin=3).geometry.pixel_width == pytest.approx(11)
    assert [count for note, count in tally.notes.items() if "not rebinned" in note] == [1]
    with_matrix = ForestStack(**vars(stack) | {"resolution_matrix": np.ones((200, 1))})
    with pytest.raises(qmle.QmleError, match="matrix cannot be rebinned"):
        rebinned_piece(with_matrix, rebin=30)
