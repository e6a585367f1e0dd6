"""Each compiled kernel beside its plain NumPy twin."""

import numpy as np
import pytest
from scipy.interpolate import BSpline

from qmle.numerics import banded, pixel_pairs
from qmle.numerics.block_traces import (
    BLOCK,
    STACK,
    Side,
    block_squares,
    block_traces,
    fill_gram,
    quadratic_forms,
)
from qmle.numerics.cholesky import inverse_cholesky
from qmle.numerics.envelopes import envelopes, fit_cores, legendre_table
from qmle.numerics.small_matrices import weighted_square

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


@pytest.mark.parametrize("count", [1, 2, 3])
def test_bin_pairs(count):
    matrices, out = [symmetric(seed) for seed in range(count)], np.zeros((4, count, LAGS))
    pixel_pairs.bin_pairs(
        list(map(np.triu, matrices)), pixel_pairs.Coordinates(POSITION, ROOT, 1.0, -1.5), out
    )
    np.testing.assert_allclose(
        out[:3], np.einsum("wij,mij,ijl->mwl", matrices, TRIANGLES, SPLINES), atol=1e-11
    )
    assert not out[3].any()


def test_bin_pairs_of_a_corner():
    matrix, out = symmetric(0), np.zeros((4, 1, LAGS))
    corner = np.s_[:40, 40:]
    pixel_pairs.bin_pairs([matrix[corner].copy()], pixel_pairs.Coordinates(POSITION, ROOT, 1.0, -1.5), out)
    expected = 2 * np.einsum("ij,mij,ijl->ml", matrix[corner], TRIANGLES[:, :40, 40:], SPLINES[corner])
    np.testing.assert_allclose(out[:3, 0], expected, atol=1e-11)


def test_fills():
    table = np.random.default_rng(1).normal(size=(3, LAGS))
    looked_up = np.einsum("pl,ijl->pij", table, SPLINES)
    polynomial, triangles = np.zeros((2, SIZE, SIZE))
    pixel_pairs.fill_polynomial(table, POSITION, ROOT, 1.0, -1.5, polynomial)
    expected = looked_up[0] + PAIR_Z * looked_up[1] + PAIR_Z**2 * looked_up[2]
    np.testing.assert_allclose(pixel_pairs.mirror(polynomial), expected, atol=1e-12)
    first_rows = np.zeros((9, SIZE))
    pixel_pairs.fill_polynomial(table, POSITION, ROOT, 1.0, -1.5, first_rows)
    np.testing.assert_allclose(first_rows, np.triu(expected)[:9], atol=1e-12)
    pixel_pairs.fill_triangles(table, POSITION, ROOT, 1.0, -1.5, triangles)
    np.testing.assert_allclose(triangles, np.triu((looked_up * TRIANGLES).sum(axis=0)), atol=1e-12)


@pytest.mark.parametrize(("size", "width"), [(2, 7), (5, 7), (40, 1), (40, 9), (40, 11), (30, 1001)])
def test_banded_products(size, width):
    rng = np.random.default_rng(size)
    diagonals = banded.transpose(rng.normal(size=(width, size)))
    half = width // 2

    def full(bands):
        return np.array(
            [[bands[j - i + half, i] if abs(j - i) <= half else 0 for j in range(size)] for i in range(size)]
        )

    r, matrix, rows = full(diagonals), symmetric(0, size), rng.normal(size=(4, size)).astype(np.float32)
    np.testing.assert_array_equal(full(banded.transpose(diagonals)), r.T)
    np.testing.assert_allclose(banded.sandwich(diagonals, np.triu(matrix)), np.triu(r @ matrix @ r.T))
    expected = rows @ r.T
    banded.apply_to_rows(diagonals, rows)
    np.testing.assert_allclose(rows, expected, atol=1e-5)
    single = banded.sandwich(diagonals, np.triu(matrix).astype(np.float32))
    np.testing.assert_allclose(single, np.triu(r @ matrix @ r.T), atol=1e-6 * abs(single).max())
    assert len(banded._sandwich.signatures) == 2, "one compilation per precision serves every width"


@pytest.mark.parametrize(("precision", "tolerance"), [(np.float64, 1e-14), (np.float32, 1e-7)])
@pytest.mark.parametrize("size", [1, 16, 49, 203, 601])
def test_inverse_cholesky(size, precision, tolerance):
    matrix = symmetric(0, size) + 4 * size * np.eye(size)
    found = inverse_cholesky(np.tril(matrix).astype(precision, order="F"))
    np.testing.assert_allclose(np.tril(found), np.linalg.inv(np.linalg.cholesky(matrix)), atol=tolerance)
    for place, fault in ((-1, -1), (0, 0), (size // 2, -np.inf)):
        spoilt = matrix.astype(precision, order="F")
        spoilt[place, place] = fault
        with pytest.raises(np.linalg.LinAlgError):
            inverse_cholesky(spoilt)


@pytest.mark.parametrize("size", [16, 19, 75])
def test_weighted_square(size):
    matrix, diagonal = symmetric(0, size), np.random.default_rng(1).random(size)
    found = weighted_square(matrix.astype(np.float32), diagonal)
    np.testing.assert_allclose(np.triu(found), np.triu(matrix * diagonal @ matrix), atol=2e-6 * size)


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
    """The real form of the Hermitian matrices whose real and imaginary parts add up to `compact`."""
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


COUNTS, WIDTHS = [4, 1, 7, 2], [48, 64, 48, 80]
COLUMNS, FIRSTS = np.cumsum([0, *WIDTHS]), np.cumsum([0, *COUNTS])
STARTS = np.cumsum([0, *(np.multiply(COUNTS, np.square(WIDTHS)))])
STACKS = np.array(list(zip(STARTS, COUNTS, WIDTHS, COLUMNS, FIRSTS, strict=False)), STACK)


def kept_columns(cut):
    return np.concatenate([np.arange(width) < width - cut for width in WIDTHS])


def direct_and_mirror(gram):
    """The parts that commute and anticommute with a quarter turn of every carrier."""
    turn = np.kron(np.eye(len(gram) // 2), [[0, 1], [-1, 0]])
    turned = turn @ gram @ turn.T
    return (gram + turned) / 2, (gram - turned) / 2


@pytest.mark.parametrize("cuts", [(0, 0), (0, 8), (0, 16), (8, 16), (16, 16)])
def test_traces_of_blocks(cuts):
    rng = np.random.default_rng(3)
    compact = [rng.normal(size=(n, width // 2, width // 2)) for n, width in zip(COUNTS, WIDTHS, strict=True)]
    cores = [real_form(stack) for stack in compact]
    places = rng.permutation(FIRSTS[-1])
    sides = [
        Side(np.concatenate(form, axis=None, dtype=np.float32), STACKS, places) for form in (cores, compact)
    ]
    grams = tuple(symmetric(seed, COLUMNS[-1]).astype(np.float32) for seed in (8, 9))

    embedded = np.zeros((FIRSTS[-1], *grams[0].shape))
    for g, stack in enumerate(cores):
        own = slice(COLUMNS[g], COLUMNS[g + 1])
        embedded[places[FIRSTS[g] : FIRSTS[g + 1]], own, own] = stack
    masks = [np.outer(kept_columns(cut), kept_columns(cut)) for cut in cuts]
    first, second = (np.sum(np.multiply(direct_and_mirror(gram), masks), axis=0) for gram in grams)
    expected = np.einsum("aij,bji->ab", embedded @ first, embedded @ second)

    upper = tuple(map(np.triu, grams))
    every_block = np.array([(g, h, *cuts) for g, h in np.ndindex(4, 4)], BLOCK)
    lower_blocks = every_block[every_block["left"] >= every_block["right"]]
    for blocks, is_symmetric in ((every_block, False), (lower_blocks, True)):
        found = sum(
            block_traces(blocks, order, *sides, symmetric=is_symmetric) for order in (upper, upper[::-1])
        )
        np.testing.assert_allclose(found / 2, expected, atol=1e-5 * abs(expected).max())


def test_squares_of_blocks():
    gram = symmetric(8, COLUMNS[-1]).astype(np.float32)
    spare = np.array([24, 32, 24, 28])
    kept = np.concatenate([np.arange(width) < width - own for width, own in zip(WIDTHS, spare, strict=True)])
    used = np.repeat(np.eye(4), WIDTHS, axis=1) * kept
    expected = [used @ part**2 @ used.T for part in direct_and_mirror(gram)]
    np.testing.assert_allclose(block_squares(np.triu(gram), STACKS, spare), expected, rtol=1e-5)


@pytest.mark.parametrize(("cut", "pixels"), [(0, 3), (8, 50), (16, 301)])
def test_blocks_of_a_gram(cut, pixels):
    rows = np.random.default_rng(4).normal(size=(COLUMNS[-1], pixels)).astype(np.float32)
    blocks = np.array([(0, 0, 0, 0), (3, 1, cut, cut), (1, 2, cut, 16)], BLOCK)
    found = np.full((len(rows), len(rows)), np.nan, np.float32)
    shorter = np.array([(1, 3, 16, 16)], BLOCK)
    fill_gram(rows, shorter, STACKS, found)
    fill_gram(rows, blocks, STACKS, found, done=shorter)
    expected = rows.astype(float) @ rows.T
    for low, high, own_cut in ((0, 0, 0), (1, 3, cut), (1, 2, cut)):
        block = np.s_[COLUMNS[low] : COLUMNS[low + 1] - own_cut, COLUMNS[high] : COLUMNS[high + 1] - own_cut]
        np.testing.assert_allclose(np.triu(found)[block], np.triu(expected)[block], atol=1e-6 * pixels)
    assert np.isnan(found[: COLUMNS[1], COLUMNS[1] :]).all(), "other blocks cost nothing"


@pytest.mark.parametrize("vectors", [1, 8, 19])
def test_quadratic_forms_of_cores(vectors):
    rng = np.random.default_rng(5)
    compact = [rng.normal(size=(n, width // 2, width // 2)) for n, width in zip(COUNTS, WIDTHS, strict=True)]
    amplitudes, places = (
        rng.normal(size=(vectors, COLUMNS[-1])).astype(np.float32),
        rng.permutation(FIRSTS[-1]),
    )
    found = quadratic_forms(
        amplitudes, Side(np.concatenate(compact, axis=None, dtype=np.float32), STACKS, places)
    )
    by_group = zip(np.hsplit(amplitudes, COLUMNS[1:-1]), compact, strict=True)
    expected = np.hstack([np.einsum("fi,aij,fj->fa", own, real_form(stack), own) for own, stack in by_group])
    np.testing.assert_allclose(found[:, places], expected, atol=1e-6 * abs(expected).max())
