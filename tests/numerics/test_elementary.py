"""The kernels' own elementary functions beside NumPy's in double precision."""

import numba
import numpy as np

from qmle.numerics.elementary import cosine_and_sine, logarithm, power_of_two

LAST_PLACE = np.finfo(np.float32).eps


@numba.njit
def evaluated(powers, numbers, angles):
    out = np.empty((4, len(powers)))
    for i in range(len(powers)):
        out[0, i] = power_of_two(powers[i])
        out[1, i] = logarithm(numbers[i])
        out[2, i], out[3, i] = cosine_and_sine(angles[i])
    return out


def test_each_is_good_to_a_few_units_in_the_last_place_over_its_whole_range():
    grid = np.linspace(-1, 1, 200_001)
    arguments = np.array([125 * grid, 2 ** (125 * grid**5), np.pi * grid], np.float32)
    power, log, cosine, sine = evaluated(*arguments)
    powers, numbers, angles = arguments.astype(float)
    np.testing.assert_allclose(power, 2**powers, rtol=3 * LAST_PLACE)
    np.testing.assert_allclose(log, np.log(numbers), rtol=3 * LAST_PLACE)
    np.testing.assert_allclose([cosine, sine], [np.cos(angles), np.sin(angles)], rtol=0, atol=4 * LAST_PLACE)
    assert (log[numbers <= 1] <= 0).all(), "Box and Muller take the root of its negative"
