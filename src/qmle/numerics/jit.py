"""The two decorators with which numba compiles the package's inner loops.

A *kernel* is a compiled function that Python calls. A *helper* is one that only kernels call. Neither may
make an array, so the caller passes in the output and any scratch space.

Kernels often cast an index to `np.uintp`. That spares the test for a negative index, which would keep the
compiler from vectorising the loop.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

from qmle.numerics.kernel_cache import announce_lost_cache, attach_cache

_Function = TypeVar("_Function", bound=Callable[..., Any])

ZERO = cast(int, np.intp(0))
"""The zero to pass to a helper. A plain 0 has a type of its own, which would compile the helper again."""

# Sums may be reordered, but NaN keeps its meaning.
_OPTIONS = {"error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz", "arcp"}}
# The options below only save time, and are not part of numba's public interface.
# Kernels make and return no arrays, so they need no reference counts, which are slow to compile and run.
_NO_REFERENCE_COUNTS = {"_nrt": False}
_NOT_CALLED_FROM_C = {"no_cfunc_wrapper": True}
_NOT_CALLED_FROM_PYTHON = {"no_cpython_wrapper": True}


def kernel(function: _Function) -> _Function:
    """Compile a function for one thread at its first call, and keep the machine code on disk."""
    options = _OPTIONS | _if_known(_NO_REFERENCE_COUNTS)
    compiled = numba.njit(**options, **_if_known(_NOT_CALLED_FROM_C))(function)
    if _if_known(_NO_REFERENCE_COUNTS):
        attach_cache(compiled, function, options)
    else:  # Code that counts references needs numba's runtime, which our cache does not load.
        announce_lost_cache()
    return cast(_Function, compiled)


def helper(function: _Function) -> _Function:
    """Compile a function that only kernels call. It needs no wrapper for Python, so it compiles faster."""
    private = _if_known(_NO_REFERENCE_COUNTS | _NOT_CALLED_FROM_C | _NOT_CALLED_FROM_PYTHON)
    return cast(_Function, numba.njit(**_OPTIONS, **private)(function))


def _if_known(options: dict[str, bool]) -> dict[str, bool]:
    """Those of some private options that this numba has. It refuses to compile with any other."""
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    return {name: value for name, value in options.items() if hasattr(CPUTargetOptions, name)}
