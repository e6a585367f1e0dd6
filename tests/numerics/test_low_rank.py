"""Work by low-rank halves beside plain dense algebra."""

import numpy as np
import pytest
from scipy.linalg import block_diag

from qmle.numerics import cholesky, low_rank
from qmle.numerics.block_diagonal import BlockDiagonal, Diagonal

SIZE = 601


def covariance(noise_level, rough=False):
    """A correlation with a power-law tail on an uneven grid, and noise that spans many decades."""
    rng = np.random.default_rng(0)
    x = np.cumsum(rng.uniform(0.5, 1.5, SIZE))
    signal = (1 + ((x[:, None] - x) / 4) ** 2) ** -0.6
    if rough:
        vectors = rng.normal(size=(SIZE, 200))
        signal += vectors @ vectors.T / 200
    noise = noise_level * rng.lognormal(0, 0.5, SIZE)
    noise[rng.choice(SIZE, 5)] = 1e18
    return signal + np.diag(noise), noise


@pytest.mark.parametrize(
    ("noise_level", "rough", "kind"),
    [
        (1.0, False, cholesky.HalvedWhitener),
        (1e-5, False, cholesky.HalvedWhitener),
        (1.0, True, cholesky.DenseWhitener),
    ],
)
def test_inverse_whitener_and_square(noise_level, rough, kind):
    matrix, noise = covariance(noise_level, rough)
    inverse = np.triu(matrix)
    whitener = cholesky.invert(inverse, noise)
    assert isinstance(whitener, kind)

    # Whitened, the errors are relative ones in every direction, also where C⁻¹ is small.
    factor = np.linalg.cholesky(matrix)
    np.testing.assert_allclose(factor.T @ inverse @ factor, np.eye(SIZE), atol=1e-6)
    rows = factor.T.copy()
    whitener.apply(rows)
    np.testing.assert_allclose(rows, np.eye(SIZE), atol=1e-6)
    whitener.apply_transposed(rows)
    np.testing.assert_allclose(rows @ factor, np.eye(SIZE), atol=1e-6)

    error = np.triu(low_rank.around_noise(inverse, Diagonal(noise)) - inverse * noise @ inverse)
    assert abs(factor.T @ (error + np.triu(error, 1).T) @ factor).max() < 1e-6


@pytest.mark.parametrize("rough", [False, True])
@pytest.mark.parametrize("sizes", [[SIZE], [300, 1, 120, 180]])
def test_products_around_blocks_and_around_a_symmetric_matrix(sizes, rough):
    matrix, noise = covariance(1.0, rough)
    inverse, signal = np.linalg.inv(matrix), matrix - np.diag(matrix.diagonal())
    rng = np.random.default_rng(1)
    blocks = [np.atleast_2d(np.cov(rng.normal(size=(size, 2 * SIZE)))) for size in sizes]
    found = low_rank.around_noise(inverse, BlockDiagonal(blocks))
    np.testing.assert_allclose(np.triu(found), np.triu(inverse @ block_diag(*blocks) @ inverse), atol=1e-6)
    for scale in (None, 1 / np.sqrt(noise)):
        found = low_rank.around_symmetric(inverse, np.triu(signal), scale)
        np.testing.assert_allclose(np.triu(found), np.triu(inverse @ signal @ inverse), atol=1e-6)


@pytest.mark.parametrize("place", [0, SIZE - 1])
def test_a_matrix_that_is_not_positive_is_refused(place):
    matrix, noise = covariance(1.0)
    matrix[place, place] = 1e-3
    with pytest.raises(np.linalg.LinAlgError):
        cholesky.invert(matrix, noise)


def test_a_diagonal_matrix():
    noise = np.linspace(1, 2, SIZE)
    inverse = np.diag(noise)
    cholesky.invert(inverse, noise)
    np.testing.assert_allclose(inverse, np.diag(1 / noise), atol=1e-14)
