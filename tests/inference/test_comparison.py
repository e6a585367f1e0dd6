"""The error of a difference against closed forms, and the matching of bins."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from gaussian_fields import RARE, assert_chi2
from scipy import stats
from split_survey import chosen, draw, estimate

import qmle
from qmle.inference.comparison import compare_powers, standard_power
from qmle.inference.null_test import Gap, null_test
from qmle.records.differences import Measurement, QuasarShifts

# The scatter of 256 groups gives each variance to √(2/256), and a mean over 15 bins or more to about 3%.
VARIANCE_TOLERANCE = 0.12


@pytest.fixture(scope="module")
def stacks():
    return draw(800)


@pytest.fixture(scope="module")
def whole(stacks):
    return estimate(stacks)


def variance_ratio(comparison, expected):
    difference = comparison.difference
    assert difference.bins >= 15
    return np.mean((difference.error**2 / expected)[difference.used])


def test_independent_samples_add_their_variances_even_with_equal_ids(whole):
    found = qmle.compare(estimate(draw(800, seed=1)), whole)
    assert variance_ratio(found, 2 * found.second.error**2) == pytest.approx(1, abs=VARIANCE_TOLERANCE)
    assert_chi2(found.difference.chi2, found.difference.bins)


def test_a_subsample_differs_by_the_difference_of_the_variances_also_from_stored_files(
    stacks, whole, tmp_path
):
    qmle.write_result(estimate(chosen(stacks, lambda ids: ids % 5 > 0)), tmp_path / "most.fits")
    qmle.write_result(whole, tmp_path / "power.fits")
    found = qmle.compare(tmp_path / "most.fits", tmp_path)
    expected = found.first.error**2 - found.second.error**2
    assert variance_ratio(found, expected) == pytest.approx(1, abs=VARIANCE_TOLERANCE)
    assert_chi2(found.difference.chi2, found.difference.bins)


def test_a_small_change_in_the_same_spectra_is_significant(stacks, whole):
    changed = estimate([replace(s, deltas=1.002 * s.deltas) for s in stacks])
    assert qmle.compare(changed, whole).difference.p_value < RARE
    assert qmle.compare(replace(changed, quasar_shifts=None), whole).difference.p_value > 0.99


def test_a_result_agrees_with_itself(whole):
    difference = qmle.compare(whole, whole).difference
    assert (difference.chi2, difference.p_value, difference.amplitude.value) == (0, 1, 0)


def test_one_quasar_less_is_no_disagreement(stacks, whole):
    assert qmle.compare(estimate(chosen(stacks, lambda ids: ids != 7)), whole).difference.p_value > 0.01


def test_a_shared_side_band_cancels_in_the_error(stacks, whole):
    most, sideband = estimate(chosen(stacks, lambda ids: ids % 5 > 0)), estimate(draw(100, seed=2))
    before = qmle.compare(most, whole).difference
    after = qmle.compare(*(qmle.subtract_sideband(result, sideband) for result in (most, whole))).difference
    np.testing.assert_allclose(after.error[after.used], before.error[after.used], rtol=1e-4)
    notes = qmle.compare(qmle.subtract_sideband(most, sideband), whole).notes
    assert "Only first has had a side band subtracted." in notes


def test_a_result_of_format_version_1_is_taken_as_independent_and_that_is_said():
    old = qmle.read_result(Path(__file__).parents[1] / "formats/v1")
    found = qmle.compare(replace(old, theta=old.theta + old.best_error), old)
    covariance, error = 2 * found.second.covariance, found.second.error
    assert found.difference.chi2 == pytest.approx(error @ np.linalg.solve(covariance, error))
    assert any("INDEPENDENT" in note and "earlier qmle" in note for note in found.notes)


def test_wider_bands_of_the_same_spectra_agree_within_their_errors(stacks, whole):
    found = qmle.compare(whole, estimate(stacks, k_bins=[0.003, 0.01, 0.03]), z_range=(2.22, 2.3))
    np.testing.assert_allclose(found.k, [0.0065, 0.02] * 3)
    assert found.difference.overall_p_value > RARE
    assert (found.difference.error < 0.8 * np.hypot(found.first.error, found.second.error)).all()
    assert any("bins of second" in note for note in found.notes)


def test_p_values_stay_uniform_when_the_model_misses_a_strong_correlation():
    rng, bins = np.random.default_rng(0), 40

    def p_value():
        each = rng.normal(size=(100, bins)) + 0.5 * rng.normal(size=(100, 1))
        shifts = QuasarShifts((each - each.mean(axis=0)) / np.sqrt(0.99), np.full(bins, 100))
        gap = Gap(values=each.sum(axis=0), z=np.zeros(bins), independent=np.eye(bins), quasar_shifts=shifts)
        return null_test(gap, smooth=np.ones(bins)).p_value

    p_values = np.array([p_value() for _ in range(500)])
    for level in (0.01, 0.1, 0.5):
        assert stats.binomtest(int(np.sum(p_values < level)), 500, level).pvalue > RARE


def table(z, edges):
    """A smooth power that is not the standard one, with errors of 1%."""
    low, high = np.tile(edges[:-1], len(z)), np.tile(edges[1:], len(z))
    z, k = np.repeat(z, len(edges) - 1), (low + high) / 2
    points = Measurement(z=z, k=k, k_low=low, k_high=high, power=k, covariance=np.eye(len(k)))
    power = standard_power(points) * (k / 0.01) ** 0.1 * (1 + z) ** 0.5
    return replace(points, power=power, covariance=np.diag((0.01 * power) ** 2))


@pytest.mark.parametrize("swap", [False, True])
def test_other_bins_in_k_and_z_are_matched_without_bias_or_extrapolation(swap):
    fine = table([2.0, 2.2, 2.4, 2.6], np.linspace(0, 0.03, 61))
    coarse = table([2.1, 2.43, 2.8], np.geomspace(0.002, 0.05, 15))
    found = compare_powers(*((coarse, fine) if swap else (fine, coarse)))
    assert set(found.z) == {2.1, 2.43}
    assert found.first.k_high.max() <= 0.03 < 1.3 * found.first.k_high.max()
    assert abs(found.difference.values / found.first.power).max() < 2e-3


def test_averaged_bands_have_the_error_of_a_mean():
    fine, coarse = (table([2.2], np.linspace(0.01, 0.011, count + 1)) for count in (8, 2))
    carried = compare_powers(fine, coarse).first
    np.testing.assert_allclose(carried.error / carried.power, 0.01 / np.sqrt(4), rtol=1e-3)


def test_an_amplitude_is_recovered():
    points = table([2.2, 2.4], np.linspace(0.001, 0.02, 11))
    amplitude = compare_powers(replace(points, power=1.02 * points.power), points).difference.amplitude
    assert (amplitude.value, amplitude.error) == pytest.approx((0.02, 0.01 * np.sqrt(2 / 20)), rel=0.03)


def test_nothing_in_common_is_refused():
    edges = np.linspace(0.001, 0.02, 5)
    with pytest.raises(qmle.QmleError, match=r"no bin in common: first has z = 2\.2 to 2\.2"):
        compare_powers(table([2.2], edges), table([3.0], edges))
    with pytest.raises(qmle.QmleError, match="no bin is inside the ranges"):
        compare_powers(table([2.2], edges), table([2.2], edges), k_range=(1, 2))
