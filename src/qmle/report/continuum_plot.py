"""The plot of `input.continuum: fitted`: the sample's template, and a few spectra under their continua."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qmle.preparation.continuum import assumed_mean_flux
from qmle.report.style import PAGE
from qmle.settings.input import ContinuumTemplate, ExampleSpectrum
from qmle.units import Array
from qmle.wording import counted

_PANEL_INCHES = 1.4


def continuum_plot(template: ContinuumTemplate) -> Figure:
    """The template beside the sample's stacked flux, with a panel below it for each example."""
    rows = 1 + len(template.examples)
    figure = Figure((PAGE, _PANEL_INCHES * (rows + 1)))
    top, *below = figure.subplots(rows, sharex=True, squeeze=False, height_ratios=[2] + [1] * (rows - 1))[
        :, 0
    ]
    rest = np.array(template.rest_wavelength)
    top.plot(rest, np.array(template.stacked, float), ".", color="0.5", label="the stacked flux")
    top.plot(rest, template.flux, color="C3", label="the template")
    top.set(ylabel="$T$", title=f"Continuum fitted to {counted(template.forests, 'forest')}")
    top.legend()
    for axes, example in zip(below, template.examples, strict=True):
        _draw_example(axes, example, rest, template(rest))
    if below:
        figure.legend(*below[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.axes[-1].set(xlabel="rest wavelength [Å]")
    return figure


def _draw_example(axes: Axes, example: ExampleSpectrum, rest: Array, shape: Array) -> None:
    mean_flux = assumed_mean_flux(rest * (1 + example.z_qso), rest)
    flux = np.array(example.flux, float) * mean_flux
    continuum = shape * np.linspace(*example.line, len(rest))
    axes.plot(rest, flux, color="0.3", lw=0.7, drawstyle="steps-mid", label="flux in cells of 1 Å")
    axes.plot(rest, continuum, color="C3", label=r"continuum $T\,(a + bx)$")
    axes.plot(rest, continuum * mean_flux, "--", color="C0", label=r"continuum $\times\ \bar F$")
    axes.axhline(0, color="0.7", lw=0.5)
    axes.set(ylabel="relative flux")
    axes.set_title(f"ID {example.id}, $z = {example.z_qso:.2f}$", loc="left", fontsize="small")
