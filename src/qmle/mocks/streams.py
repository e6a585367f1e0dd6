"""Random numbers: one stream for each purpose and block, so that no setting disturbs another's draws."""

from enum import IntEnum

import numpy as np

from qmle.units import Array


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
    Its 31-bit radius reaches 6.7σ.
    """
    bits = rng.bit_generator.random_raw(out.size).view(np.int32).reshape(2, *out.shape)
    radius = (bits[0] & 0x7FFFFFFF).astype(np.float32)
    radius += 0.5
    radius *= 2.0**-31
    np.log(radius, out=radius)
    radius *= -2
    np.sqrt(radius, out=radius)
    radius *= sigma
    angle = bits[1].astype(np.float32)
    angle *= np.pi * 2.0**-31
    np.multiply(radius, np.cos(angle), out=out.real)
    np.multiply(radius, np.sin(angle), out=out.imag)


def unit_normal(rng: np.random.Generator, rows: int, columns: int) -> Array:
    """Independent unit Gaussians in single precision."""
    pairs = np.empty((rows, (columns + 1) // 2), np.complex64)
    fill_complex_normal(rng, np.float32(1), pairs)
    return pairs.view(np.float32)[:, :columns]
