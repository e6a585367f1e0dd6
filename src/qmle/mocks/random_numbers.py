"""The mocks' random numbers: their seeding, and fast Gaussian numbers in single precision.

Each purpose has a stream of its own in each block, so that no setting disturbs the draws of another.
"""

from enum import IntEnum

import numpy as np

from qmle.numerics.elementary import cosine_and_sine, logarithm
from qmle.numerics.jit import kernel
from qmle.units import Array

_LOW_31_BITS = 0x7FFFFFFF
# This factor turns an integer of 31 bits into a number from 0 to 1.
_UNIFORM_PER_STEP = np.float32(2.0**-31)
# This factor turns a signed integer of 32 bits into an angle from −π to π.
_RADIANS_PER_STEP = np.float32(np.pi * 2.0**-31)


class Stream(IntEnum):
    """The purposes that draw random numbers. The values enter the seeds: they must never change."""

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


Streams = dict[Stream, np.random.Generator]


def generator(seed: int, stream: Stream, index: int = 0, *parts: int) -> np.random.Generator:
    """The generator of one stream.

    `index` numbers a block, a geometry, a piece or a spectrum. `parts` number a part of that, such as an arm.
    """
    sequence = np.random.SeedSequence(seed, spawn_key=(stream, index, *parts))
    return np.random.Generator(np.random.SFC64(sequence))


def all_streams(seed: int, index: int, *parts: int) -> Streams:
    """A `generator` for every stream."""
    return {stream: generator(seed, stream, index, *parts) for stream in Stream}


def unit_normal(rng: np.random.Generator, rows: int, columns: int) -> Array:
    """Independent unit Gaussians in single precision."""
    pairs = np.empty((rows, (columns + 1) // 2), np.complex64)
    fill_complex_normal(rng, np.float32(1), pairs)
    return pairs.view(np.float32)[:, :columns]


def fill_complex_normal(rng: np.random.Generator, sigma: Array | np.float32, out: Array) -> None:
    """Fill a complex64 matrix with Gaussians of this σ in both the real and the imaginary part.

    The Box-Muller transform vectorises, which makes it several times as fast as `standard_normal`.
    """
    radius_bits, angle_bits = rng.bit_generator.random_raw(out.size).view(np.int32).reshape(2, *out.shape)
    _box_muller(radius_bits, angle_bits, np.full(out.shape[1], sigma, np.float32), out.view(np.float32))


@kernel
def _box_muller(radius_bits: Array, angle_bits: Array, sigma: Array, pairs: Array) -> None:
    """Fill `pairs` with two Gaussian numbers for each radius and angle.

    The radius is σ √(−2 ln u), for the uniform u that 31 bits give. It is therefore at most 6.7 σ.
    """
    for row in range(len(pairs)):
        for i in range(len(sigma)):
            bits = np.int32(radius_bits[row, i] & _LOW_31_BITS)
            uniform = (np.float32(bits) + np.float32(0.5)) * _UNIFORM_PER_STEP
            radius = sigma[i] * np.sqrt(np.float32(-2) * logarithm(uniform))
            cosine, sine = cosine_and_sine(np.float32(angle_bits[row, i]) * _RADIANS_PER_STEP)
            pairs[row, np.uintp(2 * i)] = radius * cosine
            pairs[row, np.uintp(2 * i + 1)] = radius * sine
