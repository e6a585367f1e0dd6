"""Each short cut of the fast mode, on forests that are long enough to take it, beside the long way."""

from dataclasses import replace

import dense
import numpy as np
import pytest

from qmle.estimator import fast, fisher, inverse_covariance
from qmle.estimator.piece_sums import contribution_of, with_other_deltas
from qmle.estimator.stopwatch import Stopwatch
from qmle.forest import ForestStack
from qmle.numerics import low_rank
from qmle.preparation.intake import as_stack
from qmle.preparation.prepare import prepare_stack
from qmle.records.tally import Tally
from qmle.run.accumulate import accumulate
from qmle.settings import parse_settings
from qmle.theory.fiducial import fiducial_power
from qmle.units import median_pixel_width

KEYS = {"k_bins": {"linear_count": 50, "linear_width": 8e-4}, "z_bins": {"count": 6}, "marginalize": 1}


def long_forest(ivar_factor=1.0, matrix=False, pixels=560):
    forest = dense.random_forest(np.random.default_rng(5), "linear", matrix=matrix, pixels=pixels)
    return replace(forest, ivar=forest.ivar * ivar_factor)


def stack_of(forest, count, dtype, seed=0) -> ForestStack:
    deltas = np.random.default_rng(seed).normal(0, 0.3, (count, len(forest.ivar))).astype(np.float32)
    return replace(as_stack(forest), deltas=deltas.astype(dtype), ids=np.arange(count))


@pytest.mark.parametrize(("ivar_factor", "matrix"), [(1, True), (1e4, False), (1e10, False)])
def test_low_rank_halves_change_nothing_at_any_signal_to_noise(ivar_factor, matrix, monkeypatch):
    forest, settings = long_forest(ivar_factor, matrix), parse_settings(KEYS)
    found = accumulate([forest], settings)
    monkeypatch.setattr(low_rank, "_MOST_PROBES", 0)
    expected = accumulate([forest], settings)
    total = expected.b + expected.t
    assert (abs(found.d - expected.d) <= 1e-5 * (abs(total) + abs(expected.d))).all()
    assert (abs(found.b + found.t - total) <= 1e-5 * abs(total)).all()
    # The noise power is reported, so b must be good on its own, even where it is 1e-10 of t.
    np.testing.assert_allclose(found.b, expected.b, rtol=1e-3)
    assert dense.fisher_error(found.fisher, expected.fisher, settings.bins.shape) < 1e-4


@pytest.mark.parametrize("matrix", [False, True])
def test_short_blocks_between_distant_groups_keep_the_response_to_a_smooth_power(matrix, monkeypatch):
    forest, settings = long_forest(matrix=matrix, pixels=330), parse_settings(KEYS)
    found = accumulate([forest], settings).fisher
    monkeypatch.setattr(fisher, "_COUPLING_LIMITS", np.zeros(2))
    expected = accumulate([forest], settings).fisher
    bins = settings.bins
    assert 0 < dense.fisher_error(found, expected, bins.shape) < 1e-3
    power = fiducial_power(settings.fiducial, bins.k_centres, bins.z_centres).ravel()
    responses = [(matrix @ power).reshape(bins.shape).sum(axis=0) for matrix in (found, expected)]
    np.testing.assert_allclose(*responses, rtol=2e-3)


def test_the_highest_bands_keep_their_mirror_images_beyond_nyquist(monkeypatch):
    forest = dense.random_forest(np.random.default_rng(5), "log", matrix=False, pixels=330)
    nyquist = np.pi / median_pixel_width(forest.wavelength)
    bands = {"k_bins": np.linspace(0, nyquist, 61), "nyquist_fraction": None}
    settings = parse_settings(KEYS | bands)
    found = accumulate([forest], settings).fisher
    monkeypatch.setattr(fisher, "_COUPLING_LIMITS", np.zeros(2))
    expected = accumulate([forest], settings).fisher
    assert 0 < dense.fisher_error(found, expected, settings.bins.shape) < 1e-3


@pytest.mark.parametrize("iteration", [1, 2])
@pytest.mark.parametrize("matrix", [False, True])
def test_single_precision_holds_up_to_its_highest_signal_to_noise(matrix, iteration, monkeypatch):
    """With a continuum that is wrong by its own size, which the marginalisation must still remove."""
    forest = long_forest(matrix=matrix, pixels=400)
    tilt = np.linspace(0, 1, len(forest.ivar))
    forest = replace(
        forest, delta=forest.delta + tilt, ivar=(forest.ivar > 0) * (80 + 20 * np.cos(300 * tilt))
    )
    settings = parse_settings(KEYS | {"noise_smoothing_pixels": 20})
    theta = None if iteration == 1 else np.full(settings.bins.shape, 0.1)
    found = accumulate([forest], settings, theta)
    monkeypatch.setattr(inverse_covariance, "_MOST_VARIANCE_OVER_NOISE", 0)
    expected = accumulate([forest], settings, theta)
    total = (expected.b + expected.t).reshape(settings.bins.shape).max(axis=0)
    gaps = np.array([found.d - expected.d, found.b - expected.b, found.t - expected.t])
    assert 0 < (abs(gaps).reshape(-1, len(total)) / total).max() < 1e-4
    assert dense.fisher_error(found.fisher, expected.fisher, settings.bins.shape) < 1e-4


@pytest.mark.parametrize("ivar_factor", [1, 1e8])
def test_many_spectra_in_single_precision_give_the_same_d(ivar_factor):
    forest, settings = long_forest(ivar_factor, pixels=150), parse_settings(KEYS)
    single, double = (accumulate([stack_of(forest, 3000, dtype)], settings) for dtype in (np.float32, float))
    scatter = 2 * np.sqrt(np.diag(double.fisher))
    assert (abs(single.d - double.d) <= 1e-4 * scatter).all()


@pytest.mark.parametrize("mode", ["fast", "exact"])
def test_other_deltas_on_the_same_geometry(mode):
    forest = dense.random_forest(np.random.default_rng(0), matrix=True)
    settings = parse_settings(dense.SMALL | {"fisher": mode, "bootstrap": 10})
    first, second = (
        prepare_stack(stack_of(forest, 4, float, seed), settings, Tally())[0][0] for seed in (0, 1)
    )
    expected, _ = contribution_of(second, settings, None, Stopwatch())
    found = with_other_deltas(*contribution_of(first, settings, None, Stopwatch()), second.deltas, settings)
    for name in ("d", "b", "t", "fisher", "each_d"):
        np.testing.assert_allclose(getattr(found.sums, name), getattr(expected.sums, name), rtol=1e-9)


def test_a_resolution_matrix_of_1001_diagonals():
    forest, settings = dense.random_forest(np.random.default_rng(0), matrix=True), parse_settings(dense.SMALL)
    padding = (1001 - forest.resolution_matrix.shape[1]) // 2
    wide = np.pad(forest.resolution_matrix, ((0, 0), (padding, padding)), constant_values=1e-12)
    found, expected = (accumulate([f], settings) for f in (replace(forest, resolution_matrix=wide), forest))
    np.testing.assert_allclose(found.d, expected.d, rtol=1e-5)
    assert dense.fisher_error(found.fisher, expected.fisher, settings.bins.shape) < 1e-4


@pytest.mark.parametrize("fiducial", [dense.STEEP, "none"])
def test_a_pass_of_its_own_for_d_changes_nothing(fiducial, monkeypatch):
    forest = dense.random_forest(np.random.default_rng(0), matrix=True)
    settings = parse_settings(dense.SMALL | {"fiducial": fiducial})
    expected = accumulate([forest], settings)
    monkeypatch.setattr(fast, "_MOST_PIXELS_IN_ONE_PASS", 0)
    found = accumulate([forest], settings)
    np.testing.assert_allclose([found.d, found.b, found.t], [expected.d, expected.b, expected.t], rtol=1e-9)
