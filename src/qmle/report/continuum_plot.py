"""The plot of `input.continuum: fitted`: the sample's template, and a few spectra under their continua."""

import numpy as np
from matplotlib.axes import Axes

from qmle.preparation.continuum import assumed_mean_flux
from qmle.report.page import BELOW, LEFT, WIDTH, Page
from qmle.settings.input import ContinuumTemplate, ExampleSpectrum
from qmle.units import Array
from qmle.wording import counted

# In inches.
_TEMPLATE_HEIGHT, _EXAMPLE_HEIGHT, _GAP, _LEGEND_WIDTH = 2.0, 1.0, 0.3, 1.7


def continuum_plot(template: ContinuumTemplate) -> Page:
    """The template beside the sample's stacked flux, with a panel below it for each example."""
    height = _TEMPLATE_HEIGHT + len(template.examples) * (_EXAMPLE_HEIGHT + _GAP)
    page = Page(f"Continuum fitted to {counted(template.forests, 'forest')}", height=height + BELOW)
    width = WIDTH - LEFT - _LEGEND_WIDTH
    rest = np.array(template.rest_wavelength)
    axes = page.add_panel(LEFT, 0, width, _TEMPLATE_HEIGHT)
    axes.plot(rest, np.array(template.stacked, float), ".", color="0.5", label="the stacked flux")
    axes.plot(rest, template.flux, color="C1", label="the template")
    axes.set(ylabel="T", xlim=rest[[0, -1]])
    page.add_legend(axes, LEFT + width + 0.05, 0)
    for number, example in enumerate(template.examples):
        axes.tick_params(labelbottom=False)
        top = _TEMPLATE_HEIGHT + _GAP + number * (_EXAMPLE_HEIGHT + _GAP)
        axes = page.add_panel(LEFT, top, width, _EXAMPLE_HEIGHT)
        _draw_example(axes, example, rest, template(rest))
        if number == 0:
            page.add_legend(axes, LEFT + width + 0.05, top)
    axes.set(xlabel="rest wavelength [Å]")
    return page


def _draw_example(axes: Axes, example: ExampleSpectrum, rest: Array, shape: Array) -> None:
    mean_flux = assumed_mean_flux(rest * (1 + example.z_qso), rest)
    flux = np.array(example.flux, float) * mean_flux
    continuum = shape * np.linspace(*example.line, len(rest))
    axes.plot(rest, flux, color="0.3", lw=0.7, drawstyle="steps-mid", label="flux in cells of 1 Å")
    axes.plot(rest, continuum, color="C1", label="continuum, T (a + b x)")
    axes.plot(rest, continuum * mean_flux, "--", color="C0", label="continuum × mean flux")
    axes.axhline(0, color="0.7", lw=0.5)
    axes.set(ylabel="relative flux", xlim=rest[[0, -1]])
    axes.set_title(f"ID {example.id}, z = {example.z_qso:.2f}", loc="left")
