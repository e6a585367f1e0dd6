"""Random numbers: one stream for each purpose and block, so that no setting disturbs another's draws."""

from enum import IntEnum

import numpy as np

from qmle.units import Array

_LOW_31_BITS, _PER_31_BITS = 0x7FFFFFFF, 2.0**-31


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


def fill_complex_normal(rng: np.random.Generator, sigma: Array | np.float32, out: Array) -> None:
    """Fill a complex64 array with Gaussians of this σ in both the real and the imaginary part.

    The Box-Muller transform vectorises, which makes it three times as fast as `standard_normal`.
    """
    radius_bits, angle_bits = rng.bit_generator.random_raw(out.size).view(np.int32).reshape(2, *out.shape)
    radius = _box_muller_radius(radius_bits)
    radius *= sigma
    angle = angle_bits.astype(np.float32)
    angle *= np.pi * _PER_31_BITS
    np.multiply(radius, np.cos(angle), out=out.real)
    np.multiply(radius, np.sin(angle), out=out.imag)


def _box_muller_radius(bits: Array) -> Array:
    """√(−2 ln u) for the uniform u that 31 of these bits give. It reaches 6.7."""
    values = (bits & _LOW_31_BITS).astype(np.float32)
    values += 0.5
    values *= _PER_31_BITS
    np.log(values, out=values)
    values *= -2
    return np.sqrt(values, out=values)


def unit_normal(rng: np.random.Generator, rows: int, columns: int) -> Array:
    """Independent unit Gaussians in single precision."""
    pairs = np.empty((rows, (columns + 1) // 2), np.complex64)
    fill_complex_normal(rng, np.float32(1), pairs)
    return pairs.view(np.float32)[:, :columns]
