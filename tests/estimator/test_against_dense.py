"""Seeded property tests: every path through the estimator against the equations written out."""

from dataclasses import replace

import dense
import numpy as np
import pytest

from qmle.run.accumulate import accumulate
from qmle.settings import parse_settings

# The usual width. The corner of a z kernel, at z = 2.24, falls inside every random forest.
WIDE_Z_BINS = {"first": 2.04, "width": 0.2, "count": 4}
MARGINALISATIONS = [
    {"log_wavelength_order": None},
    {"log_wavelength_order": 0},
    {"log_wavelength_order": 2},
    {"log_wavelength_order": 1, "variance": 1000},
    {"log_wavelength_order": 1, "variance": 0.01},
]
# (grid, has a resolution matrix, folds above Nyquist)
KINDS = [
    ("log", False, False),
    ("linear", False, False),
    ("irregular", False, False),
    ("linear", True, False),
    ("linear", True, True),
    ("log", True, True),
]


def assert_sums(found, expected, shape, sums_within, fisher_within):
    d, b, t, fisher = expected
    size = (b + t).reshape(shape)
    size = np.maximum(size, 0.01 * size.max(axis=0)).ravel()
    for ours, theirs in ((found.d, d), (found.b, b), (found.t, t)):
        assert (abs(ours - theirs) <= sums_within * size).all()
    assert dense.fisher_error(found.fisher, fisher, shape) < fisher_within
    np.testing.assert_array_equal(np.diag(found.fisher) == 0, np.diag(fisher) == 0)


@pytest.mark.parametrize("seed", range(18))
def test_every_mode_on_a_random_forest(seed):
    rng = np.random.default_rng(seed)
    grid, matrix, fold = KINDS[seed % 6]
    keys = dense.SMALL | {
        "z_bins": WIDE_Z_BINS,
        "marginalize": MARGINALISATIONS[seed % 5],
        "resolution": {"fold_above_nyquist": fold},
        "nyquist_fraction": None if seed % 7 == 3 else 0.85,
        "fiducial": "none" if seed % 7 == 5 else dense.STEEP,
    }
    settings, forest = parse_settings(keys), dense.random_forest(rng, grid, matrix=matrix)
    shape, model = settings.bins.shape, dense.model(forest, settings)
    for theta in (None, rng.uniform(0, 3, shape)):
        expected = dense.sums(model, dense.weight(model, settings, theta), forest.delta)
        for extra, *limits in (
            ({}, 1e-3, 1e-3),
            ({"accuracy": 3}, 2e-5, 3e-4),
            ({"fisher": "exact"}, 1e-5, 1e-5),
        ):
            assert_sums(accumulate([forest], parse_settings(keys | extra), theta), expected, shape, *limits)


@pytest.mark.parametrize("seed", range(6))
def test_z_bins_of_few_pixels(seed):
    """The frame's known weak spot: with 60 pixels to a z bin, one forest's F is good to 1e-2 only."""
    grid, matrix, _ = KINDS[seed]
    forest, settings = (
        dense.random_forest(np.random.default_rng(seed), grid, matrix=matrix),
        parse_settings(dense.SMALL),
    )
    model = dense.model(forest, settings)
    expected = dense.sums(model, dense.weight(model, settings), forest.delta)
    assert_sums(accumulate([forest], settings), expected, (4, 7), 1e-3, 1e-2)
    assert_sums(
        accumulate([forest], parse_settings(dense.SMALL | {"fisher": "exact"})), expected, (4, 7), 1e-5, 1e-5
    )


@pytest.mark.parametrize(("pixels", "band_width"), [(350, 5e-4), (300, 2e-3), (750, 8e-3)])
def test_the_frame_on_forests_of_real_length(pixels, band_width):
    forest = dense.random_forest(np.random.default_rng(pixels), matrix=pixels != 300, pixels=pixels)
    count = min(int(0.04 / band_width), 20)
    keys = {
        "k_bins": {"linear_count": count, "linear_width": band_width},
        "z_bins": {"count": 6},
        "marginalize": 2,
    }
    fast, exact = (
        accumulate([forest], parse_settings(keys | {"fisher": mode})) for mode in ("fast", "exact")
    )
    assert_sums(fast, (exact.d, exact.b, exact.t, exact.fisher), (6, count), 1e-3, 1e-3)


def test_smoothed_noise_weights_the_data_but_the_true_noise_is_subtracted():
    forest = dense.random_forest(np.random.default_rng(0), matrix=True)
    settings = parse_settings(dense.SMALL | {"z_bins": WIDE_Z_BINS, "noise_smoothing_pixels": 5})
    model = dense.model(forest, settings)
    pixel, noise = np.flatnonzero(model.good), np.diag(model.noise)
    bell = np.exp(-0.5 * ((pixel[:, None] - pixel) / 5) ** 2)
    smooth = np.exp(bell @ np.log(noise) / bell.sum(axis=1))
    weight = dense.weight(replace(model, noise=np.diag(smooth)), settings)
    expected = dense.sums(model, weight, forest.delta)
    assert_sums(accumulate([forest], settings), expected, settings.bins.shape, 1e-3, 1e-3)


@pytest.mark.parametrize("count", [3, 400])
def test_forests_of_equal_geometry_give_the_sum_of_each_and_their_own_terms(count):
    rng = np.random.default_rng(1)
    settings = parse_settings(dense.SMALL | {"bootstrap": 10})
    first = dense.random_forest(rng)
    forests = [replace(first, delta=rng.normal(size=70), id=i) for i in range(count)]
    model = dense.model(first, settings)
    weight = dense.weight(model, settings)
    _, b, t, fisher = dense.sums(model, weight, first.delta)
    y = np.array([f.delta[model.good] for f in forests]) @ weight
    d = np.einsum("fi,aij,fj->fa", y, model.q, y, optimize=True)

    found = accumulate(forests, settings)
    assert found.forests == count
    assert_sums(found, (d.sum(axis=0), count * b, count * t, count * fisher), settings.bins.shape, 1e-3, 1e-3)
    terms, (nz, nk) = found.terms, settings.bins.shape
    touched = slice(terms.z_first[0], terms.z_first[0] + terms.z_count[0])
    expected = (d - b - t).reshape(count, nz, nk)[:, touched]
    # The frame leaves out a part of Q of norm about 1e-2, which adds 1e-4 to the bootstrap's variance.
    assert np.std(terms.residual.reshape(expected.shape) - expected) < 0.01 * np.std(expected)
    response = np.einsum("mnpn->mn", fisher.reshape(nz, nk, nz, nk))[touched]
    np.testing.assert_allclose(terms.response[: len(response)], response, atol=1e-3 * response.max())


@pytest.mark.parametrize("matrix", [False, True])
def test_the_window_matrix_is_the_response_to_fine_bands(matrix):
    forest = dense.random_forest(np.random.default_rng(2), matrix=matrix)
    settings = parse_settings(dense.SMALL | {"z_bins": WIDE_Z_BINS, "window_subdivisions": 3})
    model, fine = dense.model(forest, settings), dense.model(forest, settings, settings.bins.subdivided(3))
    weight = dense.weight(model, settings)
    expected = np.tensordot(weight @ model.q @ weight, fine.q, ((1, 2), (1, 2))) / 2
    expected[:, settings.bins.subdivided(3).k > 0.042] = 0  # The forest skips the last band whole.
    scale = np.tile(abs(expected).max(axis=1).reshape(settings.bins.shape).max(axis=0), 4)
    assert (abs(accumulate([forest], settings).fine_fisher - expected) <= 1e-3 * scale[:, None]).all()


def test_tridiagonal_keeps_the_neighbours_and_a_threshold_keeps_more():
    forest = dense.random_forest(np.random.default_rng(3), pixels=140, start=3900)
    keys = dense.SMALL | {"k_bins": {"linear_count": 20, "linear_width": 0.002}}
    full = accumulate([forest], parse_settings(keys))
    z, k = np.divmod(np.arange(80), 20)
    k_distance, z_distance = abs(k[:, None] - k), abs(z[:, None] - z)

    def banded(**extra):
        return accumulate([forest], parse_settings(keys | {"fisher": "tridiagonal"} | extra))

    assert dense.fisher_error(banded().fisher, full.fisher * (k_distance + z_distance <= 1), (4, 20)) < 1e-5
    np.testing.assert_array_equal(banded().d, full.d)
    by_band = full.fisher.reshape(4, 20, 4, 20).sum(axis=(0, 2))
    by_band = by_band / np.sqrt(np.outer(np.diag(by_band), np.diag(by_band)))
    for threshold in (0.5, 0.05, 1e-9):
        reach = next((n for n in range(20) if abs(np.diag(by_band, n)).max() < threshold), 20)
        found = banded(fisher_threshold=threshold).fisher
        assert dense.fisher_error(found, full.fisher * (k_distance <= reach), (4, 20)) < 1e-5
