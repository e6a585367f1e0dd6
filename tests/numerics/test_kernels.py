"""Each compiled kernel beside its plain NumPy twin."""

import numpy as np
import pytest
from scipy.interpolate import BSpline

from qmle.estimator import frame
from qmle.estimator.weights import _inverse_cholesky
from qmle.numerics import pairs, resolution
from qmle.numerics.envelopes import envelopes, legendre_table

RNG = np.random.default_rng(0)
SIZE, LAGS = 75, 60
POSITION, ROOT = np.sort(RNG.uniform(0, 50, SIZE)), np.linspace(1.0, 2.2, SIZE)
SPLINES = np.nan_to_num(
    BSpline.basis_element(np.arange(-2, 3), extrapolate=False)(
        abs(POSITION[:, None] - POSITION)[..., None] - np.arange(-1, LAGS - 1)
    )
)
PAIR_Z = np.outer(ROOT, ROOT) - 1.5
TRIANGLES = np.array([np.interp(PAIR_Z, np.arange(3), row) for row in np.eye(3)])


def symmetric(seed, size=SIZE):
    matrix = np.random.default_rng(seed).normal(size=(size, size))
    return matrix + matrix.T


def test_bin_pairs():
    matrices, out = [symmetric(seed) for seed in range(3)], np.zeros((4, 3, LAGS))
    pairs.bin_pairs(tuple(map(np.triu, matrices)), POSITION, ROOT, 1.0, -1.5, out)
    np.testing.assert_allclose(
        out[:3], np.einsum("wij,mij,ijl->mwl", matrices, TRIANGLES, SPLINES), atol=1e-11
    )
    assert not out[3].any()


def test_fills():
    table = np.random.default_rng(1).normal(size=(3, LAGS))
    looked_up = np.einsum("pl,ijl->pij", table, SPLINES)
    polynomial, triangles = np.zeros((2, SIZE, SIZE))
    pairs.fill_polynomial(table, POSITION, ROOT, 1.0, -1.5, polynomial)
    expected = looked_up[0] + PAIR_Z * looked_up[1] + PAIR_Z**2 * looked_up[2]
    np.testing.assert_allclose(pairs.mirror(polynomial), expected, atol=1e-12)
    pairs.fill_triangles(table, POSITION, ROOT, 1.0, -1.5, triangles)
    np.testing.assert_allclose(triangles, np.triu((looked_up * TRIANGLES).sum(axis=0)), atol=1e-12)


@pytest.mark.parametrize(("size", "width"), [(2, 7), (5, 7), (40, 1), (40, 9), (40, 11), (30, 1001)])
def test_banded_products(size, width):
    rng = np.random.default_rng(size)
    diagonals = resolution.transpose(rng.normal(size=(width, size)))
    half = width // 2

    def full(bands):
        return np.array(
            [[bands[j - i + half, i] if abs(j - i) <= half else 0 for j in range(size)] for i in range(size)]
        )

    r, matrix, rows = full(diagonals), symmetric(0, size), rng.normal(size=(4, size)).astype(np.float32)
    np.testing.assert_array_equal(full(resolution.transpose(diagonals)), r.T)
    np.testing.assert_allclose(resolution.sandwich(diagonals, np.triu(matrix)), np.triu(r @ matrix @ r.T))
    expected = rows @ r.T
    resolution.apply_to_rows(diagonals, rows)
    np.testing.assert_allclose(rows, expected, atol=1e-5)
    assert len(resolution._sandwich.signatures) == 1, "one compilation serves every width"


@pytest.mark.parametrize("size", [1, 49, 203])
def test_inverse_cholesky(size):
    matrix = symmetric(0, size) + 4 * size * np.eye(size)
    found = _inverse_cholesky(np.asfortranarray(np.tril(matrix)))
    np.testing.assert_allclose(np.tril(found), np.linalg.inv(np.linalg.cholesky(matrix)), atol=1e-14)
    matrix[-1, -1] = -1
    with pytest.raises(np.linalg.LinAlgError):
        _inverse_cholesky(np.asfortranarray(matrix))


def test_legendre_table():
    x = np.linspace(-1, 1, 31)
    np.testing.assert_allclose(legendre_table(x, 40), np.polynomial.legendre.legvander(x, 39).T, atol=1e-6)


@pytest.mark.parametrize("rank", [24, 136])
def test_envelopes_span_the_fourier_modes_of_their_band(rank):
    shapes = envelopes(rank, 1)
    grid, between = np.linspace(-1, 1, shapes.analysis.shape[1]), np.random.default_rng(0).uniform(-1, 1, 500)
    k = np.pi / 2 * (rank - 11)
    at_pixels = shapes.legendre @ legendre_table(between, shapes.legendre.shape[1])
    assert np.std(shapes.analysis @ np.cos(k * grid + 1) @ at_pixels - np.cos(k * between + 1)) < 1e-3


def test_projection_of_cores():
    rng = np.random.default_rng(2)
    weights, steps = rng.random((1, 6)), rng.normal(size=(1, 6))
    z_kernels, analysis = rng.random((2, 19), np.float32), rng.random((4, 10), np.float32)
    i = np.arange(10)
    h = np.exp(1j * (i[:, None] - i)[..., None] * steps[0]) @ weights[0]
    fit = analysis @ (z_kernels[:, i[:, None] + i] * h) @ analysis.T
    expected = np.block([[fit.real, fit.imag], [-fit.imag, fit.real]])
    np.testing.assert_allclose(frame._project(weights, steps, z_kernels, analysis), expected, atol=1e-4)
