"""The closed form of the mean flux against the quadrature (paper, appendix)."""

import numpy as np
from matplotlib.figure import Figure

from qmle.paper.claims import Claim
from qmle.paper.drawing import zero_line
from qmle.paper.study import Inputs, Numbers, Outcome
from qmle.plots.style import COLUMN
from qmle.theory.lognormal import mean_flux, saddle_point_mean_flux


def study(inputs: Inputs, paper: Numbers) -> Outcome:
    z = np.linspace(2.0, 4.4, 121)
    exact, approximate = mean_flux(z), saddle_point_mean_flux(z)
    error = approximate / exact - 1

    figure = Figure((COLUMN, 3.1))
    upper, lower = figure.subplots(2, sharex=True, height_ratios=(2, 1))
    upper.plot(z, exact, label="Gauss-Hermite quadrature")
    upper.plot(z, approximate, "--", label="saddle point")
    upper.set_ylabel(r"$\bar F(z)$")
    upper.legend()
    lower.plot(z, 100 * error, "--", color="C1")
    lower.set(xlabel="$z$", ylabel="error [%]")
    zero_line(lower)

    claim = Claim(
        "largest relative error from z = 2 to 4.4",
        paper=paper["largest_error"],
        ours=abs(error).max(),
        tolerance=0.005,
        basis="half of the one digit given",
    )
    return Outcome([claim], figure)
