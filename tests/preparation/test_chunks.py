"""Cutting forests into equal stretches, by their number or by their length."""

import numpy as np
import pytest

from qmle.preparation.chunks import chunks_by_count, chunks_by_length, common_cuts, equal_cuts
from qmle.settings import parse_settings
from qmle.units import wavelength_at


@pytest.mark.parametrize("rounding", [-0.1, 0, 0.1])
def test_a_pixel_on_a_cut_stays_on_its_blue_side_whatever_the_rounding(rounding):
    v = 10.0 * np.arange(301)
    v[[100, 200]] += rounding
    assert equal_cuts(v, 3).tolist() == [101, 201]
    assert equal_cuts(v, 1).tolist() == []


def test_cuts_are_even_in_velocity_and_not_in_pixels():
    v = np.r_[np.arange(0, 1000, 10.0), np.arange(3100, 4001, 100.0)]
    assert equal_cuts(v, 4).tolist() == [100, 100, 100]


@pytest.mark.parametrize(("min_pixels", "sizes"), [(50, [100, 50, 100]), (51, [100, 150]), (101, [250])])
def test_fewer_chunks_are_made_where_one_would_have_too_few_pixels(min_pixels, sizes):
    pixels = np.r_[:100, 150:300]
    chunks = chunks_by_count(10.0 * pixels, pixels, 3, min_pixels)
    assert [len(chunk) for chunk in chunks] == sizes


@pytest.mark.parametrize(("length", "count"), [(5000, 1), (12000, 1), (12010, 2), (35000, 3)])
def test_chunks_are_the_fewest_of_at_most_the_length(length, count):
    v = np.arange(0, length + 1, 10.0)
    chunks = chunks_by_length(v, np.arange(len(v)), 12000, 100)
    assert len(chunks) == count
    assert np.ptp([len(chunk) for chunk in chunks]) <= 1
    np.testing.assert_array_equal(np.concatenate(chunks), np.arange(len(v)))


def test_what_a_mask_leaves_of_a_chunk_joins_its_nearer_neighbour():
    v = np.arange(0, 40000, 10.0)
    v = v[(v < 10000) | (v > 29500)]
    chunks = chunks_by_length(v, np.arange(len(v)), 10000, 100)
    assert [v[chunk[[0, -1]]].tolist() for chunk in chunks] == [[0, 9990], [29510, 39990]]


@pytest.mark.parametrize(("first_pixel", "cuts"), [(0, [200, 400]), (150, [400]), (200, [200, 400])])
def test_exposures_are_not_cut_where_one_would_keep_too_few_pixels(first_pixel, cuts):
    wavelength = wavelength_at(4e5 + 60.0 * np.arange(600))
    good_pixels = [np.arange(600), np.arange(first_pixel, 600)]
    assert common_cuts(wavelength, good_pixels, parse_settings({"chunks": 3})) == cuts
