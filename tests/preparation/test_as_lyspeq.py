"""lyspeq's own ways to mask, weight, split and cut."""

from dataclasses import replace

import numpy as np
import pytest

from qmle.forest import ForestStack
from qmle.preparation.prepare import prepare_stack
from qmle.records.findings import NO_CHUNK_LEFT
from qmle.records.tally import Tally
from qmle.settings import parse_settings
from qmle.units import C_KMS

STEP = 60.0


def forest(pixels, **fields):
    wavelength = 4000 * np.exp(STEP * np.arange(pixels) / C_KMS)
    plain = {"deltas": np.zeros((1, pixels)), "ivar": np.full(pixels, 4.0), "ids": np.array([1])}
    return ForestStack(wavelength=wavelength, resolution_sigma=50.0, **plain | fields)


def prepared(stack, as_lyspeq, **keys):
    tally = Tally()
    groups = prepare_stack(stack, parse_settings({"as_lyspeq": as_lyspeq, **keys}), tally)
    return [piece.geometry for group in groups for piece in group], tally


def test_outliers_lie_five_sigma_beyond_what_a_flux_can_be():
    """At 4000 Å, 1 / F̄ is 1.25. σ is at least 1, so the limits are −6 and 6.25, but for a noisy pixel."""
    stack = forest(200)
    stack.deltas[0, 1:7] = [-5.9, -6.1, 6.2, 6.3, 20, 22]
    stack.ivar[5:7] = 1 / 16
    (geometry,), tally = prepared(stack, {"outliers": True})
    kept = np.round((geometry.v - geometry.v[0]) / STEP)
    assert np.setdiff1d(np.arange(200), kept).tolist() == [2, 4, 6]
    assert tally.notes["pixels masked as outliers by lyspeq's rule"] == 3


@pytest.mark.parametrize(("pixels", "sizes"), [(280, [280]), (300, [150, 150]), (600, [200, 200, 200])])
def test_the_length_sets_the_number_of_chunks(pixels, sizes):
    geometries, _ = prepared(forest(pixels), {"max_forest_length": 35000}, chunks=2)
    assert [len(geometry.v) for geometry in geometries] == sizes


def test_short_and_sparse_chunks_are_left_out_and_counted():
    ways = {"max_forest_length": 35000, "max_pixel_spacing": 150}
    geometries, tally = prepared(forest(260), ways)
    assert (geometries, tally.skipped) == ([], {NO_CHUNK_LEFT.sentence: 1})
    assert len(prepared(forest(270), ways)[0]) == 1
    sparse = forest(400)
    sparse.ivar[210:390] = 0
    geometries, tally = prepared(sparse, ways, chunks=2)
    assert [len(geometry.v) for geometry in geometries] == [200]
    assert tally.notes[f"chunks left out as {NO_CHUNK_LEFT.sentence}"] == 1


def test_the_variance_is_smoothed_but_for_noisy_pixels_and_the_red_end():
    variance = np.random.default_rng(0).uniform(1, 2, 200)
    variance[60] = 30
    stack = forest(200, ivar=1 / variance)
    (smoothed,), _ = prepared(stack, {"noise": "smoothed"}, noise_smoothing_pixels=20)
    bell = np.exp(-0.5 * (np.arange(-25, 26) / 20) ** 2)
    assert smoothed.weight_noise[120] == pytest.approx(np.average(variance[95:146], weights=bell))
    assert smoothed.weight_noise[60] == pytest.approx(30)
    assert smoothed.weight_noise[174] < 2 < 1e6 < smoothed.weight_noise[175:].min()
    np.testing.assert_allclose(smoothed.noise, variance)
    (flat,), _ = prepared(stack, {"noise": "mean"})
    np.testing.assert_allclose(flat.weight_noise, np.where(variance < 30, variance.mean(), 30))


def test_the_cut_on_snr_takes_the_card_where_there_is_one():
    stack, cut = forest(200), {"cuts": {"min_snr": 1}}
    assert prepared(stack, {"header_snr": True}, **cut)[0]
    labelled = replace(stack, cards={"MEANSNR": 0.5})
    assert prepared(labelled, {}, **cut)[0]
    assert not prepared(labelled, {"header_snr": True}, **cut)[0]
