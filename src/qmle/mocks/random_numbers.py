"""Random numbers: one stream for each purpose and block, so that no setting disturbs another's draws."""

from enum import IntEnum

import numpy as np

from qmle.numerics.elementary import cosine_and_sine, logarithm
from qmle.numerics.jit import kernel
from qmle.units import Array

# MERGED: Random numbers: one stream for each purpose and block, so that no setting disturbs another's draws.


class Stream(IntEnum):
    PLAN = 0
    REDSHIFT = 1
    INSTRUMENT = 2
    FIELD = 3
    NOISE = 4
    MASK = 5
    CONTINUUM = 6
    PETAL = 7
    NIGHT_NOISE = 8
    DLA = 9
    METAL = 10
    BAL = 11
    SKY = 12
    POSITION = 13
    BRIGHTNESS = 14
    EXPOSURE_NOISE = 15


def generator(seed: int, stream: Stream, index: int = 0, *parts: int) -> np.random.Generator:
    """The generator of one stream for one block or geometry, or for a part of it such as an arm."""
    sequence = np.random.SeedSequence(seed, spawn_key=(stream, index, *parts))
    return np.random.Generator(np.random.SFC64(sequence))


# MERGED: Gaussian random numbers in single precision.

_LOW_31_BITS, _PER_31_BITS = 0x7FFFFFFF, np.float32(2.0**-31)
_RADIANS_A_STEP = np.float32(np.pi * 2.0**-31)


def fill_complex_normal(rng: np.random.Generator, sigma: Array | np.float32, out: Array) -> None:
    """Fill a complex64 matrix with Gaussians of this σ in both the real and the imaginary part.

    The Box-Muller transform vectorises, which makes it several times as fast as `standard_normal`.
    """
    radius_bits, angle_bits = rng.bit_generator.random_raw(out.size).view(np.int32).reshape(2, *out.shape)
    _box_muller(radius_bits, angle_bits, np.full(out.shape[1], sigma, np.float32), out.view(np.float32))


@kernel
def _box_muller(radius_bits: Array, angle_bits: Array, sigma: Array, pairs: Array) -> None:
    """The radius is √(−2 ln u), for the uniform u that 31 bits give. It reaches 6.7."""
    for row in range(len(pairs)):
        for i in range(len(sigma)):
            bits = np.int32(radius_bits[row, i] & _LOW_31_BITS)
            uniform = (np.float32(bits) + np.float32(0.5)) * _PER_31_BITS
            radius = sigma[i] * np.sqrt(np.float32(-2) * logarithm(uniform))
            cosine, sine = cosine_and_sine(np.float32(angle_bits[row, i]) * _RADIANS_A_STEP)
            pairs[row, np.uintp(2 * i)] = radius * cosine
            pairs[row, np.uintp(2 * i + 1)] = radius * sine


def unit_normal(rng: np.random.Generator, rows: int, columns: int) -> Array:
    """Independent unit Gaussians in single precision."""
    pairs = np.empty((rows, (columns + 1) // 2), np.complex64)
    fill_complex_normal(rng, np.float32(1), pairs)
    return pairs.view(np.float32)[:, :columns]
