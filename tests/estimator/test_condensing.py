"""Condensed pieces beside the equations written out, and beside the same pieces left whole."""

from dataclasses import replace

import dense
import numpy as np
import pytest

from qmle import Forest
from qmle.estimator import condensing, weighted, worth_condensing
from qmle.estimator.piece_sums import contribution_of, contribution_without_fisher, with_other_deltas
from qmle.estimator.stopwatch import Stopwatch
from qmle.preparation.intake import as_stack
from qmle.preparation.prepare import prepare_stack
from qmle.records.tally import Tally
from qmle.run.costs import _PieceSize
from qmle.settings import parse_settings
from qmle.theory.fiducial import fiducial_power

KEYS = {
    "k_bins": [0, 0.004, 0.01, 0.02, 0.04, 0.08, 0.15, 0.3],
    "z_bins": {"first": 2.4, "width": 0.2, "count": 3},
    "marginalize": 1,
}
# The tolerance of d, b and t by iteration. In later ones, condensing changes the weights a little.
WITHIN = {1: 1e-4, 2: 1e-3}


def echelle_forest(pixels=1200, signal_to_noise=30.0, seed=0):
    """Pixels of 3 km/s with uneven noise and masks. The corner at z = 2.6 lies among them."""
    rng = np.random.default_rng(seed)
    wavelength = dense.LYA * 3.6 * np.exp(3 * (np.arange(pixels) - 0.4 * pixels) / dense.C)
    ivar = rng.lognormal(2 * np.log(signal_to_noise), 0.4, pixels)
    smooth = np.convolve(rng.normal(size=pixels), np.hanning(25), "same")
    delta = 0.1 * smooth + rng.normal(size=pixels) / np.sqrt(ivar)
    ivar[rng.integers(1, pixels - 1, pixels // 50)] = 0
    ivar[3 * pixels // 4 :][: pixels // 20] = 0
    return Forest(wavelength=wavelength, delta=delta, ivar=ivar, resolution_sigma=3.0)


def piece_of(forest, settings):
    return prepare_stack(as_stack(forest), settings, Tally())[0][0]


def some_theta(settings):
    """Steps of up to the fiducial's size, which differ between z bins."""
    power = fiducial_power(settings.fiducial, settings.bins.k_edges[1:], settings.bins.z_centres)
    return power * np.random.default_rng(1).uniform(-0.3, 1, power.shape)


def assert_close(found, expected, within):
    """d, b and t, each of shape (z, k), within a share of b + t, or of d where that is larger."""
    size = np.maximum(expected[1] + expected[2], expected[0])
    assert (abs(np.subtract(found, expected)) <= within * np.maximum(size, 0.01 * size.max(axis=0))).all()


@pytest.mark.parametrize("iteration", [1, 2])
def test_against_the_equations_written_out(iteration, monkeypatch):
    monkeypatch.setattr(worth_condensing, "_FEWEST_PIXELS", 0)
    monkeypatch.setattr(condensing, "_SEGMENT_PIXELS", 80)
    monkeypatch.setattr(condensing, "_PIXELS_BESIDE_CORNER_WITH_THETA", 32)
    # A forest this short resolves only wide bands.
    settings = parse_settings(KEYS | {"fiducial": dense.STEEP, "k_bins": [0, 0.02, 0.04, 0.08, 0.15, 0.3]})
    forest, shape = echelle_forest(260), settings.bins.shape
    theta = None if iteration == 1 else some_theta(settings)
    model = dense.model(forest, settings)
    *sums, fisher = dense.sums(model, dense.weight(model, settings, theta), forest.delta)

    found, weights = contribution_of(piece_of(forest, settings), settings, theta, Stopwatch())
    assert len(weights.inverse) < 0.75 * model.good.sum()
    assert_close([found.sums.d, found.sums.b, found.sums.t], np.reshape(sums, (3, *shape)), WITHIN[iteration])
    # The frame cannot follow a corner in so few pixels, condensed or not. The sum over z bins has none.
    by_band = [matrix.reshape(shape * 2).sum(axis=(0, 2)) for matrix in (found.sums.fisher, fisher)]
    assert dense.fisher_error(*by_band, (1, shape[1])) < 1e-4


@pytest.mark.parametrize(
    ("signal_to_noise", "keys", "iteration"),
    [
        (30, {"bootstrap": 10, "window_subdivisions": 2}, 1),
        (30, {}, 2),
        (2, {"noise_smoothing_pixels": 20, "fisher": "tridiagonal"}, 1),
        (40, {"noise_smoothing_pixels": 20, "marginalize": {"log_wavelength_order": 1, "variance": 10}}, 2),
        (300, {"marginalize": None}, 1),
        (30, {"fiducial": "none"}, 1),
    ],
)
def test_condensing_changes_nothing(signal_to_noise, keys, iteration, monkeypatch):
    settings = parse_settings(KEYS | keys)
    piece = piece_of(echelle_forest(signal_to_noise=signal_to_noise), settings)
    theta = None if iteration == 1 else some_theta(settings)
    found, weights = contribution_of(piece, settings, theta, Stopwatch())
    monkeypatch.setattr(worth_condensing, "_FEWEST_PIXELS", np.inf)
    expected, whole = contribution_of(piece, settings, theta, Stopwatch())

    assert len(weights.inverse) < 0.5 * len(whole.inverse)
    assert_close(*([each.sums.d, each.sums.b, each.sums.t] for each in (found, expected)), WITHIN[iteration])
    size = expected.sums.d.size
    matrices = [each.sums.fisher.reshape(size, size) for each in (found, expected)]
    assert dense.fisher_error(*matrices, settings.bins.shape) < 1e-4
    if "bootstrap" in keys:
        scatter = 2 * np.sqrt(matrices[1].diagonal())
        assert (abs(found.sums.each_d - expected.sums.each_d).ravel() < 1e-3 * scatter).all()
        fine = expected.fine.matrix
        assert (abs(found.fine.matrix - fine) <= 1e-4 * abs(fine).max(axis=(0, 2, 3), keepdims=True)).all()
    # The checks on the data take χ² and its part from the noise.
    chi2 = [np.vdot(piece.deltas @ each.of_all_pixels, piece.deltas) for each in (weights, whole)]
    np.testing.assert_allclose(*chi2, rtol=1e-4)
    np.testing.assert_allclose(weights.of_all_pixels.diagonal(), whole.inverse.diagonal(), rtol=1e-3)


@pytest.mark.parametrize("share", [0.4, 5])
@pytest.mark.parametrize(
    "keys", [{}, {"noise_smoothing_pixels": 20, "marginalize": {"log_wavelength_order": 1, "variance": 10}}]
)
def test_mixed_precision_in_later_iterations_barely_moves_b_and_t(keys, share, monkeypatch):
    settings = parse_settings(KEYS | keys)
    wavelength = dense.LYA * 3.6 * np.exp(3 * (np.arange(1200) + 50) / dense.C)
    piece = piece_of(replace(echelle_forest(1200), wavelength=wavelength), settings)
    theta = share * some_theta(settings)
    found, weights = contribution_of(piece, settings, theta, Stopwatch())
    assert weights.condensation is not None

    monkeypatch.setattr(weighted, "_is_mixed", lambda _: False)
    expected = contribution_without_fisher(piece, settings, theta, Stopwatch())[0].sums
    size = expected.b + expected.t
    assert 0 < (abs(found.sums.b - expected.b) / size).max() < 1e-4
    assert 0 < (abs(found.sums.t - expected.t) / size).max() < 1e-4


def test_the_cost_model_foresees_how_many_pixels_are_kept():
    settings = parse_settings(KEYS)
    piece = piece_of(echelle_forest(), settings)
    _, weights = contribution_of(piece, settings, None, Stopwatch())
    size = _PieceSize.of(len(piece.geometry.v), piece.geometry.length, settings)
    assert size.kept_pixels == pytest.approx(len(weights.inverse), rel=0.2)


def test_many_other_forests_on_a_condensed_geometry(monkeypatch):
    settings = parse_settings(KEYS)
    piece = piece_of(echelle_forest(), settings)
    deltas = np.random.default_rng(2).normal(0, 0.03, (800, piece.deltas.shape[1])).astype(np.float32)
    found = with_other_deltas(*contribution_of(piece, settings, None, Stopwatch()), deltas, settings)
    monkeypatch.setattr(worth_condensing, "_FEWEST_PIXELS", np.inf)
    expected, _ = contribution_of(replace(piece, deltas=deltas), settings, None, Stopwatch())
    np.testing.assert_allclose(found.sums.d, expected.sums.d, rtol=1e-3)


@pytest.mark.parametrize(("signal_to_noise", "iteration"), [(1e4, 1), (100, 2)])
def test_a_piece_with_too_little_noise_is_left_whole(signal_to_noise, iteration):
    settings = parse_settings(KEYS)
    piece = piece_of(echelle_forest(signal_to_noise=signal_to_noise), settings)
    theta = None if iteration == 1 else some_theta(settings)
    assert contribution_of(piece, settings, theta, Stopwatch())[1].condensation is None


def test_a_fiducial_with_fine_structure_above_the_bands_leaves_the_piece_whole():
    k = np.geomspace(1e-4, 1.5, 4000)
    smooth = 30 / (1 + (k / 0.02) ** 2)
    for ripple, is_condensed in ((0, True), (0.3, False)):
        power = smooth * (1 + ripple * np.cos(1100 * k))
        table = {"model": "table", "z": [2.0, 3.0], "k": k.tolist(), "power": [power.tolist()] * 2}
        settings = parse_settings(KEYS | {"fiducial": table})
        _, weights = contribution_of(piece_of(echelle_forest(), settings), settings, None, Stopwatch())
        assert (weights.condensation is not None) == is_condensed
