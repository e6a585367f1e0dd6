"""The optimal quadratic estimator of the Lyman-α forest 1D power spectrum.

The names in `__all__` are the public API: see docs/reference/python.md. Every submodule is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from qmle.version import __version__ as __version__

if TYPE_CHECKING:
    from qmle.api import apply_systematics, compare, estimate, read_spectra
    from qmle.errors import QmleError
    from qmle.forest import Forest
    from qmle.inference.sideband import subtract_sideband
    from qmle.result import Result
    from qmle.results.power_fits import read_result, write_result

__all__ = [
    "Forest",
    "QmleError",
    "Result",
    "apply_systematics",
    "compare",
    "estimate",
    "read_result",
    "read_spectra",
    "subtract_sideband",
    "write_result",
]

# Names are imported on first use, so that `qmle --help` loads no numerics.
_HOMES = {
    "Forest": "forest",
    "QmleError": "errors",
    "Result": "result",
    "apply_systematics": "api",
    "compare": "api",
    "estimate": "api",
    "read_result": "results.power_fits",
    "read_spectra": "api",
    "subtract_sideband": "inference.sideband",
    "write_result": "results.power_fits",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'qmle' has no attribute {name!r}")
    return getattr(import_module(f"qmle.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
