"""The program that each MPI process runs. It imports nothing of qmle.

It is `qsonic-fit` with two changes: compiled code is cached, and the fit of the variance starts in bounds.
"""

from functools import partial
from typing import Any

# qsonic bounds the variance of δ and the noise factor by 0 and 2.
_INSIDE_THE_BOUNDS = (1e-6, 2 - 1e-6)


def main() -> None:
    import numba

    # Each process of each run would otherwise spend 20 s compiling.
    numba.njit = partial(numba.njit, cache=True)

    from qsonic.picca_continuum import VarLSSFitter
    from qsonic.scripts import qsonic_fit

    fit_variance = VarLSSFitter.fit

    def fit_from_inside_the_bounds(fitter: Any, guess: Any, *args: Any, **kwargs: Any) -> Any:
        """Fit the variance from a first guess that has been moved inside the bounds.

        qsonic's guess is a spline through its last fit, and it gives a bin up if that is below zero. In a
        side band or a calibration region the variance is nearly zero, so this happens by chance.
        """
        return fit_variance(fitter, guess.clip(*_INSIDE_THE_BOUNDS), *args, **kwargs)

    VarLSSFitter.fit = fit_from_inside_the_bounds
    qsonic_fit.main()


if __name__ == "__main__":
    main()
