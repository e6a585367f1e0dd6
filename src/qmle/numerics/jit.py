"""How the estimator's kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

from qmle.numerics.kernel_cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])

ZERO = cast(int, np.intp(0))
"""For passing to a helper. A plain 0 has a type of its own, for which the helper would be compiled again."""

# Sums may be reordered, but NaN keeps its meaning.
# Kernels make and return no arrays, so they need not count references. That is slow to compile and to run.
_OPTIONS = {"error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz", "arcp"}, "_nrt": False}


def kernel(function: Function) -> Function:
    """Compile for one thread at the first call, and keep the machine code on disk."""
    compiled = numba.njit(**_OPTIONS, no_cfunc_wrapper=True)(function)
    compiled._cache = KernelCache(function, _OPTIONS)  # Where `cache=True` would put numba's own.
    return cast(Function, compiled)


def helper(function: Function) -> Function:
    """A function that only kernels call. It is kept as a part of them, and compiles faster for that."""
    return cast(Function, numba.njit(**_OPTIONS, no_cfunc_wrapper=True, no_cpython_wrapper=True)(function))
