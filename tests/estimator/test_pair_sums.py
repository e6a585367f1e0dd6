"""The cross-exposure sums against a dense sum over pairs."""

from dataclasses import replace
from itertools import combinations

import dense
import dense_pairs
import numpy as np
import pytest
from astropy.io import fits

from qmle.cli.main import main
from qmle.estimator.pair_products import families_of, products_of
from qmle.preparation.geometry import Geometry
from qmle.run.accumulate import accumulate
from qmle.settings import parse_settings
from qmle.units import spectrograph_window

KEYS = dense.SMALL | {
    "z_bins": {"first": 2.2, "width": 0.1, "count": 3},
    "cross_exposure": {"differ_in": ["night"], "min_overlap": 0.6},
}
FOLDED = {"resolution": {"source": "matrix", "fold_above_nyquist": True}}
WITHIN = {"fast": 1e-3, "exact": 2e-5}


def assert_sums(found, expected, settings):
    d, t, fisher = expected
    within = WITHIN[settings.fisher]
    assert dense.fisher_error(found.fisher, fisher, settings.bins.shape) < within
    # d is as large as the noise allows, and t may be zero, so both are compared with d's own scatter.
    scale = abs(t) + np.sqrt(np.diag(fisher))
    scale = np.maximum(scale.reshape(settings.bins.shape), 0.01 * scale.reshape(settings.bins.shape).max(0))
    assert (abs(found.d - d) <= within * scale.ravel()).all()
    assert (abs(found.t - t) <= within * scale.ravel()).all()
    assert not found.b.any()
    np.testing.assert_array_equal(np.diag(found.fisher) > 0, np.diag(fisher) > 0)


def rows_of(forest, kept):
    names = ["wavelength", "delta", "ivar"] + ["resolution_matrix"] * (forest.resolution_matrix is not None)
    return replace(forest, **{name: getattr(forest, name)[kept] for name in names})


CASES = {
    # Margins continue a grid evenly in v, so only on a log grid do they lie on the other exposures' pixels.
    "matrices": ({"grid": "log"}, {}),
    "folded": ({}, FOLDED | {"marginalize": 2}),
    "irregular": (
        {"grid": "irregular"},
        FOLDED | {"marginalize": {"log_wavelength_order": 1, "variance": 1}},
    ),
    "headers": ({"matrix": False}, {"marginalize": None}),
    "one_sigma": ({"matrix": False, "sigma": 45, "grid": "log"}, {}),
    "above_nyquist": ({"matrix": False}, {"nyquist_fraction": None}),
    "no_fiducial": ({"grid": "log"}, {"fiducial": "none"}),
}


@pytest.mark.parametrize(("seed", "case"), list(enumerate(CASES)))
def test_both_modes_equal_the_dense_sum(seed, case):
    kind, keys = CASES[case]
    exposures = dense_pairs.random_quasar(np.random.default_rng(seed), **kind)
    expected = dense_pairs.sums(exposures, parse_settings(KEYS | keys))
    for mode in WITHIN:
        settings = parse_settings(KEYS | keys | {"fisher": mode})
        assert_sums(accumulate(exposures, settings), expected, settings)


def test_only_pairs_that_differ_in_night_and_petal_are_summed():
    nights, petals = [1, 1, 2, 2, 3], [0, 1, 0, 2, 2]
    exposures = dense_pairs.random_quasar(np.random.default_rng(10), 5)
    exposures = [replace(f, night=n, petal=p) for f, n, p in zip(exposures, nights, petals, strict=True)]
    settings = parse_settings(KEYS | {"cross_exposure": {"differ_in": ["night", "petal"]}})
    pairs = [(0, 3), (0, 4), (1, 2), (1, 3), (1, 4), (2, 4)]
    found = accumulate(exposures[::-1], settings)
    assert_sums(found, dense_pairs.sums(exposures, settings, pairs), settings)
    assert found.tally.notes["pairs of exposures used"] == len(pairs)


def test_a_pairs_bands_stop_at_its_lower_nyquist_limit():
    exposures = dense_pairs.random_quasar(np.random.default_rng(11))
    exposures[0] = rows_of(exposures[0], slice(-10))
    nyquist = np.sort([np.pi / dense_pairs.pixel_width(forest) for forest in exposures])
    assert nyquist[0] < nyquist[1]
    # The last band is below the limits of two of the three.
    settings = parse_settings(KEYS | FOLDED | {"nyquist_fraction": 0.051 / nyquist[:2].mean()})
    found = accumulate(exposures, settings)
    assert np.diag(found.fisher).reshape(3, -1)[:, -1].any()
    assert_sums(found, dense_pairs.sums(exposures, settings), settings)


def test_the_last_estimate_enters_each_exposures_weights():
    rng = np.random.default_rng(12)
    exposures, settings = dense_pairs.random_quasar(rng), parse_settings(KEYS)
    theta = rng.uniform(0, 3, settings.bins.shape)
    assert_sums(
        accumulate(exposures, settings, theta), dense_pairs.sums(exposures, settings, theta=theta), settings
    )


@pytest.mark.parametrize("matrix", [True, False])
def test_the_window_matrix(matrix):
    exposures = dense_pairs.random_quasar(np.random.default_rng(13), matrix=matrix)
    settings = parse_settings(KEYS | {"window_subdivisions": 2})
    expected = dense_pairs.sums(exposures, settings, fine_bins=settings.bins.subdivided(2))[2]
    largest = abs(expected).reshape(*settings.bins.shape, -1).max(axis=(0, 2))
    assert (
        abs(accumulate(exposures, settings).fine_fisher - expected) <= 1e-3 * np.tile(largest, 3)[:, None]
    ).all()


def test_chunks_are_cut_at_one_wavelength_in_every_exposure():
    exposures = dense_pairs.random_quasar(np.random.default_rng(14), pixels=80, matrix=False)
    settings = parse_settings(KEYS | {"chunks": 2})
    cut = np.sqrt(min(f.wavelength[0] for f in exposures) * max(f.wavelength[-1] for f in exposures))

    def part(forest, side):
        good = np.flatnonzero((forest.ivar > 0) & ((forest.wavelength > cut + 0.003) == side))
        return rows_of(forest, slice(good[0], good[-1] + 1))

    halves = [dense_pairs.sums([part(f, side) for f in exposures], settings) for side in (False, True)]
    found = accumulate(exposures, settings)
    assert_sums(found, [one + other for one, other in zip(*halves, strict=True)], settings)
    assert (found.forests, found.chunks_by_z.sum()) == (1, 2)


def test_a_z_bin_that_only_one_exposure_reaches_stays_empty():
    long, short = dense_pairs.random_quasar(np.random.default_rng(15), 2, pixels=60, start=3976, matrix=False)
    short = rows_of(replace(short, ivar=short.ivar + 1), short.wavelength < 3992)
    settings = parse_settings(KEYS | {"min_pixels": 10, "cross_exposure": {"min_overlap": 0.1}})
    assert long.wavelength[-1] > 3.3 * dense.LYA > np.sqrt(long.wavelength[-1] * short.wavelength[-1])
    assert not np.diag(accumulate([long, short], settings).fisher).reshape(3, -1)[2].any()


@pytest.mark.parametrize("mode", WITHIN)
def test_quasars_of_one_geometry_give_what_they_give_alone(mode):
    rng = np.random.default_rng(16)
    model, settings = dense_pairs.random_quasar(rng), parse_settings(KEYS | {"fisher": mode})
    quasars = [[replace(f, id=n, delta=rng.permutation(f.delta)) for f in model] for n in range(4)]
    together = accumulate([forest for quasar in quasars for forest in quasar], settings)
    alone = [accumulate(quasar, settings) for quasar in quasars]
    assert together.forests == 4
    np.testing.assert_allclose(together.d, sum(sums.d for sums in alone), rtol=1e-9, atol=1e-12)
    np.testing.assert_allclose(together.fisher, sum(sums.fisher for sums in alone), rtol=1e-9, atol=1e-12)
    residuals = np.concatenate([sums.terms.residual for sums in alone])
    assert (abs(together.terms.residual - residuals) <= 2e-3 * abs(residuals).max(axis=0)).all()


def total_weights(products):
    one_way = sum(np.outer(product.left, product.right) for product in products)
    return one_way + one_way.T


@pytest.mark.parametrize("seed", range(20))
def test_products_hold_every_pair_once_and_are_fewer_than_the_exposures(seed):
    rng = np.random.default_rng(seed)
    nights, petals = rng.integers(4, size=(2, 12))
    partners = 1.0 * ((nights[:, None] != nights) & (petals[:, None] != petals))
    products = products_of(partners)
    np.testing.assert_array_equal(total_weights(products), partners)
    assert len(products) < len(set(zip(nights, petals, strict=True)))


def test_many_header_resolutions_are_interpolated_between_a_few():
    rng, count = np.random.default_rng(17), 24
    sigmas, widths, nothing = rng.uniform(42, 48, count), rng.uniform(57.9, 58, count), np.zeros(2)
    geometries = [
        Geometry(
            v=nothing, good=nothing, noise=nothing, weight_noise=nothing, pixel_width=w, sigma=s, bands=1
        )
        for s, w in zip(sigmas, widths, strict=True)
    ]
    families = families_of(geometries, ~np.eye(count, dtype=bool), np.array([0, 0.045]), interpolate=True)
    assert sum(len(family.products) for family in families) < 8 * count
    k = np.linspace(0, 0.045, 50)
    for a, b in combinations(range(count), 2):
        exact = spectrograph_window(k, sigmas[a], widths[a]) * spectrograph_window(k, sigmas[b], widths[b])
        found = sum(
            total_weights(family.products)[a, b]
            * spectrograph_window(k, family.sigma, family.pixel_width) ** 4
            for family in families
        )
        np.testing.assert_allclose(found, exact**2, rtol=1e-3)


@pytest.mark.parametrize(
    ("mode", "within"), [("fast", 1e-3), pytest.param("exact", 2e-5, marks=pytest.mark.slow)]
)
def test_the_reference_case(shared, tmp_path, mode, within):
    case, settings = shared / "cases/cross_exposure/by_night", tmp_path / "settings.yaml"
    settings.write_text((case / "settings.yaml").read_text() + f"fisher: {mode}\n")
    options = ["--config", str(settings), "--output", str(tmp_path), "--cores", "1"]
    assert main(["estimate", str(case / "spectra.fits"), *options]) == 0
    expected = np.load(case / "expected.npz")
    table, header = fits.getdata(tmp_path / "power.fits", "POWER", header=True)
    fisher, filled = fits.getdata(tmp_path / "power.fits", "FISHER"), np.diag(expected["fisher"]) > 0
    assert header["NSPEC"] == expected["forests"]
    assert dense.fisher_error(fisher, expected["fisher"], (header["NZ"], header["NK"])) < within
    for name in "dbt":
        assert (abs(table[name] - expected[name]) <= within * expected["t"]).all()
    assert (abs(table["THETA"] - expected["theta"])[filled] < 30 * within * expected["error"][filled]).all()
    assert "19: pairs of exposures used" in (tmp_path / "summary.txt").read_text()
