"""From the estimates of a survey's runs to its result."""

from collections.abc import Sequence

from qmle.inference.sideband import subtract_sideband
from qmle.result import Result
from qmle.results.power_fits import read_result


def less_its_sideband(paths: Sequence[str]) -> Result:
    """`paths` are the forests' estimate, and the side band's if there is one."""
    result, *sidebands = map(read_result, paths)
    return subtract_sideband(result, sidebands[0]) if sidebands else result
