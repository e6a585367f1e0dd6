"""The sample's mean flux, and the curve that was fitted to it."""

import numpy as np
from matplotlib.figure import Figure

from qmle.plots.style import PAGE
from qmle.settings.input import MeanFluxCurve


def mean_flux_plot(curve: MeanFluxCurve) -> Figure:
    figure = Figure((PAGE, 4.6))
    above, below = figure.subplots(2, sharex=True, height_ratios=(3, 1))
    z, flux, error = (np.array(values) for values in (curve.z, curve.flux, curve.error))
    smooth_z = np.linspace(z[0], z[-1], 200)
    above.errorbar(z, flux, error, fmt="o", lw=0.6, label="the sample")
    above.plot(smooth_z, curve(smooth_z), label="fit")
    depth = rf"{curve.offset:.4f} {curve.tau0:+.4f}\,[(1 + z)/4.5]^{{{curve.beta:.3f}}}"
    above.set(ylabel=r"$\bar F$", title=rf"$-\ln \bar F = {depth}$")
    above.legend()
    below.errorbar(z, flux / curve(z) - 1, error / curve(z), fmt="o", lw=0.6)
    below.axhline(0, color="0.5", lw=0.6)
    below.set(xlabel="$z$", ylabel="sample / fit − 1")
    return figure
