"""Each compiled kernel beside its plain NumPy twin."""

import numpy as np
import pytest
from scipy.interpolate import BSpline

from qmle.numerics import pairs, resolution
from qmle.numerics.block_traces import BLOCK, STACK, block_squares, block_traces
from qmle.numerics.cholesky import inverse_cholesky
from qmle.numerics.core_fit import fit_cores
from qmle.numerics.envelopes import envelopes, legendre_table

RNG = np.random.default_rng(0)
SIZE, LAGS = 75, 60
POSITION, ROOT = np.sort(RNG.uniform(0, 50, SIZE)), np.linspace(1.0, 2.2, SIZE)
SPLINES = np.nan_to_num(
    BSpline.basis_element(np.arange(-2, 3), extrapolate=False)(
        abs(POSITION[:, None] - POSITION)[..., None] - (np.arange(LAGS) - 1.5)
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
    found = inverse_cholesky(np.asfortranarray(np.tril(matrix)))
    np.testing.assert_allclose(np.tril(found), np.linalg.inv(np.linalg.cholesky(matrix)), atol=1e-14)
    matrix[-1, -1] = -1
    with pytest.raises(np.linalg.LinAlgError):
        inverse_cholesky(np.asfortranarray(matrix))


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


def real_form(compact):
    """Of the Hermitian matrices whose real and imaginary parts add up to `compact`."""
    transposed = compact.swapaxes(1, 2)
    return (np.kron(compact + transposed, np.eye(2)) + np.kron(compact - transposed, [[0, 1], [-1, 0]])) / 2


def test_fit_of_cores():
    rng = np.random.default_rng(2)
    terms, steps = rng.random((1, 6)), rng.normal(size=(1, 6))
    kernels, analysis = rng.random((2, 79), np.float32), rng.normal(size=(24, 40)).astype(np.float32)
    i = np.arange(40)
    h = np.exp(1j * (i[:, None] - i)[..., None] * steps[0]) @ terms[0]
    fit = analysis @ (kernels[:, i[:, None] + i] * h) @ analysis.T
    cores, compact = np.zeros((2, 48, 48), np.float32), np.zeros((2, 24, 24), np.float32)
    fit_cores(terms, steps, kernels, analysis, cores, compact)
    np.testing.assert_allclose(compact, fit.real + fit.imag, atol=1e-4)
    np.testing.assert_allclose(cores, real_form(fit.real + fit.imag), atol=1e-4)


@pytest.mark.parametrize("left_out", [0, 8, 16])
def test_traces_of_blocks(left_out):
    counts, widths = [4, 1, 7, 2], [48, 64, 48, 80]
    rng = np.random.default_rng(3)
    compact = [rng.normal(size=(n, width // 2, width // 2)) for n, width in zip(counts, widths, strict=True)]
    cores = [real_form(stack) for stack in compact]
    starts, columns, firsts = (np.cumsum([0, *sizes]) for sizes in ([c.size for c in cores], widths, counts))
    stacks = np.array(list(zip(starts, counts, widths, columns, firsts, strict=False)), STACK)
    sides = [(np.concatenate(form, axis=None, dtype=np.float32), stacks) for form in (cores, compact)]
    grams = tuple(symmetric(seed, columns[-1]).astype(np.float32) for seed in (8, 9))
    blocks = np.array(
        [(g, h, widths[g] - left_out, widths[h] - left_out) for g, h in np.ndindex(4, 4)], BLOCK
    )

    embedded = np.zeros((firsts[-1], *grams[0].shape))
    for g, stack in enumerate(cores):
        kept = widths[g] - left_out
        own = slice(columns[g], columns[g] + kept)
        embedded[firsts[g] : firsts[g + 1], own, own] = stack[:, :kept, :kept]
    expected = np.einsum("aij,bji->ab", embedded @ grams[0], embedded @ grams[1])
    upper = tuple(map(np.triu, grams))
    found = (block_traces(blocks, upper, *sides) + block_traces(blocks, upper[::-1], *sides)) / 2
    np.testing.assert_allclose(found, expected, atol=1e-5 * abs(expected).max())

    used = embedded[firsts[:-1]].any(axis=1)
    squares = np.triu(used @ grams[0].astype(float) ** 2 @ used.T)
    np.testing.assert_allclose(block_squares(upper[0], stacks, left_out), squares, rtol=1e-5)
