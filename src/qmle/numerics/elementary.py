"""Powers, logarithms, sines and cosines in single precision, for use inside kernels.

Numba calls the C library for these, one number at a time. As short Taylor series they vectorise, and several
share one pass over an array. Each is good to a few units in the last place.
"""

import math

import numpy as np

from qmle.numerics.jit import helper

# The layout of a single-precision number.
_MANTISSA_BITS = 23
_EXPONENT_BIAS = 127
_BITS_OF_ROOT_HALF = np.float32(math.sqrt(0.5)).view(np.int32)

# A plain Python number would turn the arithmetic into double precision.
_LN_2 = np.float32(math.log(2))
_ONE, _TWO = np.float32(1), np.float32(2)

# The coefficients of the Taylor series, each from its highest power down.
_POWER_OF_TWO = tuple(np.float32(math.log(2) ** n / math.factorial(n)) for n in range(6, -1, -1))
_TWICE_ARTANH = tuple(np.float32(2 / n) for n in range(9, 0, -2))
_SINE = tuple(np.float32((-1) ** (n // 2) / math.factorial(n)) for n in range(11, 0, -2))
_COSINE = tuple(np.float32((-1) ** (n // 2) / math.factorial(n)) for n in range(12, -1, -2))


@helper
def power_of_two(x: np.float32) -> np.float32:
    """2 to the power x, for |x| < 126."""
    whole = np.rint(x)
    scale = np.int32((np.int32(whole) + _EXPONENT_BIAS) << _MANTISSA_BITS).view(np.float32)
    return scale * _series(_POWER_OF_TWO, x - whole)


@helper
def logarithm(x: np.float32) -> np.float32:
    """The natural logarithm of x, which must be positive and not subnormal."""
    bits = np.float32(x).view(np.int32)
    exponent = np.int32(bits - _BITS_OF_ROOT_HALF) >> _MANTISSA_BITS
    mantissa = np.int32(bits - (exponent << _MANTISSA_BITS)).view(np.float32)  # From √½ to √2.
    ratio = (mantissa - _ONE) / (mantissa + _ONE)
    return np.float32(np.int32(exponent)) * _LN_2 + ratio * _series(_TWICE_ARTANH, ratio * ratio)


@helper
def cosine_and_sine(angle: np.float32) -> tuple[np.float32, np.float32]:
    """The cosine and the sine of an angle between −π and π."""
    half = angle / _TWO
    cosine, sine = _series(_COSINE, half * half), half * _series(_SINE, half * half)
    return cosine * cosine - sine * sine, _TWO * sine * cosine


@helper
def _series(terms: tuple[np.float32, ...], x: np.float32) -> np.float32:
    """The polynomial in x with the coefficients `terms`, highest power first, by Horner's rule."""
    total = np.float32(0)
    for term in terms:
        total = total * x + term
    return total
