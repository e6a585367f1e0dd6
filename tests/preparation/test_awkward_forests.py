"""Forests as surveys really give them: each gets a right answer, a counted skip or a clear refusal."""

from dataclasses import replace

import dense
import numpy as np
import pytest

import qmle
from qmle import Forest, QmleError
from qmle.report.summary import summary
from qmle.run.accumulate import accumulate
from qmle.settings import parse_settings


def forest_of(seed=0, grid="linear", **options):
    return dense.random_forest(np.random.default_rng(seed), grid, **options)


def sums_of(*forests, **keys):
    return accumulate(forests, parse_settings(dense.SMALL | keys))


def rows(forest, chosen):
    matrix = None if forest.resolution_matrix is None else forest.resolution_matrix[chosen]
    columns = {name: getattr(forest, name)[chosen] for name in ("wavelength", "delta", "ivar")}
    return replace(forest, resolution_matrix=matrix, **columns)


def assert_same(found, expected, within=1e-5):
    assert expected.fisher.any()
    assert dense.fisher_error(found.fisher, expected.fisher, (4, 7)) < within
    for name in "dbt":
        assert (
            abs(getattr(found, name) - getattr(expected, name)) <= within * (expected.b + expected.t)
        ).all()


@pytest.mark.parametrize(("grid", "matrix"), [("linear", False), ("log", False), ("linear", True)])
def test_ways_to_store_one_forest(grid, matrix):
    forest = forest_of(1, grid, matrix=matrix)
    clean, masked = sums_of(forest), forest.ivar == 0
    # A removed row takes its column of R with it, which is then interpolated.
    assert_same(sums_of(rows(forest, ~masked)), clean, 1e-3 if matrix else 1e-5)
    assert_same(sums_of(replace(forest, delta=np.where(masked, np.nan, forest.delta))), clean)
    assert_same(sums_of(replace(forest, delta=np.ma.array(forest.delta, mask=masked))), clean)
    backwards = rows(forest, slice(None, None, -1))
    if matrix:
        backwards = replace(backwards, resolution_matrix=backwards.resolution_matrix[:, ::-1])
    assert_same(sums_of(backwards), clean)
    assert_same(sums_of(replace(forest, wavelength=forest.wavelength.astype(np.float32))), clean, 1e-3)
    ends = replace(forest, ivar=np.r_[0, 0, forest.ivar[2:-1], 0])
    assert_same(sums_of(ends), sums_of(rows(forest, slice(2, -1))))


def test_bad_values_in_unmasked_pixels_are_masked_and_counted():
    forest = forest_of(matrix=True)
    bad = np.flatnonzero(forest.ivar)[[10, 20, 30, 40, 45]]
    delta, ivar, matrix = forest.delta.copy(), forest.ivar.copy(), forest.resolution_matrix.copy()
    delta[bad[0]], ivar[bad[1]], ivar[bad[2]], matrix[bad[3]], matrix[bad[4]] = np.nan, -1, np.inf, 0, -0.1
    found = sums_of(replace(forest, delta=delta, ivar=ivar, resolution_matrix=matrix))
    ivar[bad] = 0
    assert_same(found, sums_of(replace(forest, ivar=ivar)), 1e-3)
    assert sorted(found.tally.notes.values()) == [2, 3]


def test_a_nan_in_one_forest_does_not_mask_the_others_of_its_geometry():
    first = forest_of()
    second = replace(first, delta=np.where(np.arange(70) == 1, np.nan, -first.delta))
    assert_same(sums_of(first, second), sums_of(first) + sums_of(second))


@pytest.mark.parametrize(
    ("change", "keys", "reason"),
    [
        (lambda f: rows(f, slice(15)), {}, "min_pixels"),
        (lambda f: rows(f, slice(0)), {}, "min_pixels"),
        (lambda f: replace(f, ivar=f.ivar * (np.arange(70) % 5 == 0)), {}, "min_pixels"),
        (lambda f: replace(f, wavelength=f.wavelength + 2000), {}, "outside the z bins"),
        (lambda f: replace(f, resolution_matrix=np.zeros((70, 7))), {}, "resolution matrix"),
        (lambda f: replace(f, resolution_sigma=np.nan), {}, "resolution"),
        (lambda f: replace(f, id=2**64 - 5), {"cuts": {"exclude_ids": [2**64 - 5]}}, "exclude_ids"),
        (lambda f: replace(f, ivar=f.ivar * 1e-4), {"cuts": {"min_snr": 0.3}}, "min_snr"),
        (lambda f: replace(f, z_qso=4.0), {"cuts": {"rest_frame": [1000, 1300]}}, "rest_frame"),
    ],
)
def test_a_skipped_forest_is_counted_and_leaves_the_rest_alone(change, keys, reason):
    good = forest_of(1, z_qso=2.5)
    found = sums_of(good, change(forest_of(2, z_qso=2.5)), **keys)
    [(why, count)] = found.tally.skipped.items()
    assert (found.forests, count) == (1, 1)
    assert reason in why
    assert_same(found, sums_of(good))


def test_cuts_on_pixels_equal_masks_and_are_counted():
    forest = forest_of(z_qso=2.5, start=3920)
    pixel = np.flatnonzero(forest.ivar)[30]
    spoilt = replace(forest, delta=np.where(np.arange(70) == pixel, 200, forest.delta))
    limit = (forest.wavelength[59] + 0.4) / 3.5
    found = sums_of(spoilt, cuts={"outlier_sigma": 6, "rest_frame": [1000, limit]})
    kept = (np.arange(70) != pixel) & (np.arange(70) < 60)
    assert_same(found, sums_of(replace(forest, ivar=forest.ivar * kept)))
    cut = {
        "pixels masked as outliers": 1,
        "pixels cut outside cuts.rest_frame": np.count_nonzero(forest.ivar[60:]),
    }
    assert found.tally.notes == cut


def test_a_huge_outlier_that_is_not_cut_still_gives_the_exact_sum():
    forest, settings = forest_of(), parse_settings(dense.SMALL)
    forest.delta[np.flatnonzero(forest.ivar)[30]] = 1e4
    model = dense.model(forest, settings)
    d = dense.sums(model, dense.weight(model, settings), forest.delta)[0]
    np.testing.assert_allclose(sums_of(forest).d, d, rtol=1e-4, atol=1e-6 * d.max())


def test_chunks_are_the_halves_of_a_forest_unless_those_are_too_short():
    forest = replace(forest_of(0, "log"), ivar=np.ones(70))
    halves = sums_of(rows(forest, slice(35)), rows(forest, slice(35, None)))
    found = sums_of(forest, chunks=2)
    assert_same(found, halves)
    assert (found.forests, found.tally.notes["chunks made"], found.chunks_by_z.sum()) == (1, 2, 2)
    assert_same(sums_of(forest, chunks=2, min_pixels=40), sums_of(forest))


@pytest.mark.parametrize("iterations", [1, 4])
def test_empty_bins_are_nan_and_spoil_no_other(iterations):
    forests = [forest_of(seed, start=3900 + 5 * seed) for seed in range(12)]
    narrow = qmle.estimate(forests, dense.SMALL | {"z_bins": {"first": 2.22, "width": 0.04, "count": 3}})
    result = qmle.estimate(forests, dense.SMALL | {"iterations": iterations})
    empty = (result.z > 2.31) | (result.k > 0.05)
    np.testing.assert_array_equal(np.isnan(result.power), empty)
    np.testing.assert_array_equal(np.isnan(result.error), empty)
    assert not result.fisher[empty].any()
    assert "z = 2.34: every k" in summary(result)
    if iterations == 1:
        np.testing.assert_allclose(result.power[:21], narrow.power, rtol=1e-6)


@pytest.mark.parametrize("fisher", ["fast", "exact"])
def test_bins_that_a_singular_fisher_matrix_loses_are_named_and_the_rest_are_right(fisher):
    """Three bands far narrower than the forest can resolve are as good as one."""
    forests = [forest_of(seed, start=3900 + 10 * seed) for seed in range(12)]

    def estimate(*middle):
        edges = [0, 0.005, 0.01, *middle, 0.01 + 3e-9, 0.02, 0.03, 0.04]
        return qmle.estimate(forests, dense.SMALL | {"k_bins": {"edges": edges}, "fisher": fisher})

    split, whole = estimate(0.01 + 1e-9, 0.01 + 2e-9), estimate()
    narrow = abs(split.k - 0.01) < 1e-6
    np.testing.assert_array_equal(split.lost, narrow)
    assert not whole.lost.any()
    assert "singular Fisher matrix: 12" in summary(split)
    wide = abs(whole.k - 0.01) > 1e-6
    assert (abs(split.theta[~narrow] - whole.theta[wide]) < 0.03 * whole.error[wide]).all()
    np.testing.assert_allclose(split.error[~narrow], whole.error[wide], rtol=0.01)


@pytest.mark.parametrize("reach", [0.3, 1.2, 3.2, 5.2, 6.2, 8.2, 10.2, 20.2])
def test_a_z_bin_that_a_few_pixels_touch_is_right_or_lost_and_spoils_no_other(reach):
    starts = [dense.LYA * 3.4 + 0.8 * (reach - 199 - 6 * n) for n in range(12)]
    forests = [forest_of(seed, start=start, pixels=200) for seed, start in enumerate(starts)]
    keys = dense.SMALL | {"z_bins": {"first": 2.2, "count": 3}}
    fast, exact = (qmle.estimate(forests, keys | {"fisher": mode}) for mode in ("fast", "exact"))
    assert np.isfinite(fast.theta[(fast.z < 2.5) & (fast.k < 0.05)]).all()
    assert reach < 20 or not fast.lost.any()
    known = np.isfinite(fast.theta)
    # Directions that the frame cannot resolve may hold up to a tenth of the variance of a bin that is kept.
    assert (abs(fast.theta - exact.theta)[known] < np.sqrt(0.1) * exact.error[known]).all()
    np.testing.assert_allclose(fast.error[known], exact.error[known], rtol=0.05)


@pytest.mark.parametrize(
    ("change", "keys", "message"),
    [
        (lambda f: replace(f, wavelength=f.wavelength / 10), {}, "Convert them"),
        (lambda f: replace(f, resolution_sigma=None), {}, "source: fixed"),
        (lambda f: f, {"resolution": "matrix"}, "source: fixed"),
        (lambda f: f, {"cuts": {"rest_frame": [1050, 1180]}}, "quasar's redshift"),
        (lambda f: replace(f, delta=f.delta[1:]), {}, "one length"),
        (lambda f: replace(f, resolution_matrix=np.ones((70, 4))), {}, "odd number"),
        (lambda f: rows(f, np.r_[0, np.arange(70)]), {}, "occurs twice"),
        (lambda f: f, {"k_bins": {"edges": [0, 1]}, "nyquist_fraction": None}, "Nyquist"),
    ],
)
def test_refusals_name_the_forest_and_the_cure(change, keys, message):
    with pytest.raises(QmleError, match=f"^my forest: .*{message}"):
        qmle.estimate([change(forest_of(source="my forest"))], dense.SMALL | keys)


def test_sizes_above_the_limits_are_refused():
    def long(pixels):
        ones = np.ones(pixels)
        return Forest(wavelength=np.linspace(3900, 4050, pixels), delta=ones, ivar=ones, resolution_sigma=1.0)

    with pytest.raises(QmleError, match="the limit is 15000"):
        sums_of(long(1_000_000))
    with pytest.raises(QmleError, match="fisher: fast"):
        sums_of(long(15000), fisher="exact")


def test_a_fixed_resolution_replaces_the_forests_own():
    forest = forest_of(matrix=True)
    fixed = sums_of(forest, resolution={"source": "fixed", "resolving_power": 3200})
    assert_same(fixed, sums_of(replace(forest, resolution_matrix=None, resolution_sigma=39.78442)))


def test_a_negative_theta_that_breaks_the_covariance_is_eased_and_counted():
    forest, settings = forest_of(), parse_settings(dense.SMALL)
    found = accumulate([forest], settings, np.full((4, 7), -1e4))
    assert_same(found, sums_of(forest))
    assert found.tally.notes.total() == 1


def test_a_z_bin_that_loses_most_of_its_narrow_bands_loses_all():
    """Its few wider bands would look measured, with errors several times too small."""
    starts = [dense.LYA * 3.4 + 0.8 * (30 - 299 - 15 * n) for n in range(4)]
    forests = [forest_of(seed, start=start, pixels=300, matrix=True) for seed, start in enumerate(starts)]
    result = qmle.estimate(forests, {"z_bins": {"first": 2.2, "count": 3}})
    np.testing.assert_array_equal(result.lost, (result.z > 2.5) & ~result.empty)
