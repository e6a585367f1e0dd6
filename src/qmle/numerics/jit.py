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

from qmle.numerics.kernel_cache import KernelCache

_Function = TypeVar("_Function", bound=Callable[..., Any])

ZERO = cast(int, np.intp(0))
"""The zero to pass to a helper. A plain 0 has a type of its own, which would compile the helper again."""

# Sums may be reordered, but NaN keeps its meaning.
# Kernels make and return no arrays, so they need no reference counts, which are slow to compile and run.
_OPTIONS = {"error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz", "arcp"}, "_nrt": False}


def kernel(function: _Function) -> _Function:
    """Compile a function for one thread at its first call, and keep the machine code on disk."""
    compiled = numba.njit(**_OPTIONS, no_cfunc_wrapper=True)(function)
    compiled._cache = KernelCache(function, _OPTIONS)  # `cache=True` would put numba's own cache here.
    return cast(_Function, compiled)


def helper(function: _Function) -> _Function:
    """Compile a function that only kernels call. It needs no wrapper for Python, so it compiles faster."""
    return cast(_Function, numba.njit(**_OPTIONS, no_cfunc_wrapper=True, no_cpython_wrapper=True)(function))
