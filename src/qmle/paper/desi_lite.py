"""Figure 2: the power of 800,000 DESI-lite spectra (paper, section 4)."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from qmle.mocks.instrument import DESI_LITE_PIXEL_KMS, DESI_LITE_RESOLVING_POWER
from qmle.paper.claims import SIGMAS, Check, Claim
from qmle.paper.drawing import zero_line
from qmle.paper.statistics import at_z, chi2_of, degrees_of_freedom, fits_claim, same_chi2_claim, true_power
from qmle.paper.study import Inputs, Numbers, Outcome
from qmle.plots.style import DIMENSIONLESS_LABEL, K_LABEL, PAGE
from qmle.result import Result
from qmle.theory.lognormal import flux_power, mean_flux
from qmle.units import Array, resolution_sigma, spectrograph_window

_BAND_WIDTH_AT_K_NOISE = 0.005
_PANELS_A_ROW = 3
# A panel of residuals reaches this many times its largest error below k_N.
_RESIDUAL_REACH = 4


def study(inputs: Inputs, paper: Numbers) -> Outcome:
    result = inputs.result("desi_lite")
    dof = degrees_of_freedom(result)
    full = chi2_of(result)
    pulls = (result.power - true_power(result)) / result.error
    diagonal = float(np.nansum(pulls**2))
    noise = inputs.mocks("desi_lite").noise
    k_bare = noise_scale(result.bins.z_centres, noise, paper["quasars_for_k_noise"], smoothed=False)
    k_noise = noise_scale(result.bins.z_centres, noise, paper["quasars_for_k_noise"], smoothed=True)
    band: dict[str, Any] = {"tolerance": _BAND_WIDTH_AT_K_NOISE, "basis": "the width of the band it lies in"}
    claims = [
        Claim("degrees of freedom", paper["dof"], dof, 0, "exact"),
        fits_claim("chi2 against its expectation", full, dof),
        same_chi2_claim("chi2 with the full Fisher matrix", paper["chi2"], full, dof),
        same_chi2_claim("chi2 from the diagonal", paper["chi2_diagonal"], diagonal, dof),
        Claim("k_N in s/km by the footnote, mean over z", paper["k_noise"], k_bare, **band),
        Check("the same for the power as the spectrograph passes it", paper["k_noise"], k_noise, **band),
        Claim(
            "delta chi of the first iteration",
            paper=paper["first_delta_chi"],
            ours=result.delta_chi,
            tolerance=SIGMAS / np.sqrt(2 * dof),
            basis="3 sigma of an rms of unit Gaussians",
        ),
    ]
    summary = rf"{result.forests:,} spectra: $\chi^2 = {full:.0f}$ for {dof} bins (diagonal: {diagonal:.0f})"
    return Outcome(claims, _figure(result, k_noise, summary))


def noise_scale(z: Array, noise: float, quasars: int, *, smoothed: bool) -> float:
    """k_N: where P, or P W² if `smoothed`, falls to the paper's (σ Δv / F̄)² / √N."""
    k = np.geomspace(0.005, 0.15, 400)
    window = spectrograph_window(k, resolution_sigma(DESI_LITE_RESOLVING_POWER), DESI_LITE_PIXEL_KMS)
    powers = flux_power(k, z) * (window**2 if smoothed else 1)
    levels = (noise * DESI_LITE_PIXEL_KMS / mean_flux(z)) ** 2 / np.sqrt(quasars)
    # The power falls with k, and `interp` wants it to rise.
    crossings = [np.interp(-level, -power, k) for level, power in zip(levels, powers, strict=True)]
    return float(np.mean(crossings))


def _figure(result: Result, k_noise: float, summary: str) -> Figure:
    redshifts = result.bins.z_centres
    rows = math.ceil(len(redshifts) / _PANELS_A_ROW)
    figure = Figure((PAGE, 0.7 + 1.95 * rows))
    grid = figure.subplots(2 * rows, _PANELS_A_ROW, sharex=True, height_ratios=(2, 1) * rows)
    figure.set_layout_engine("constrained", h_pad=0.01, hspace=0)
    for place, z in enumerate(redshifts):
        row, column = divmod(place, _PANELS_A_ROW)
        upper, lower = grid[2 * row : 2 * row + 2, column]
        _panel(upper, lower, result, z, k_noise)
        if column == 0:
            upper.set_ylabel(DIMENSIONLESS_LABEL)
            lower.set_ylabel(r"$\Delta P/P$ [%]")
        if place >= len(redshifts) - _PANELS_A_ROW:
            lower.set_xlabel(K_LABEL)
    figure.legend(*upper.get_legend_handles_labels(), loc="outside lower center", ncols=4, title=summary)
    return figure


def _panel(upper: Axes, lower: Axes, result: Result, z: float, k_noise: float) -> None:
    """One z bin: its power above, and its residuals below."""
    row = at_z(result, z)
    k = result.bins.k_centres
    power, error = result.power[row], result.error[row]
    truth = true_power(result)[row]
    limits = 0.75 * k[0], 1.15 * result.bins.k_edges[-1]
    fine = np.geomspace(*limits, 200)
    curve = fine * flux_power(fine, z) / np.pi
    upper.plot(fine, curve, ":", color="k", label="true power")
    signal = error < truth
    for chosen, colour, label in ((signal, "C0", "estimate"), (~signal, "0.65", "error above the power")):
        style: dict[str, Any] = {"fmt": "o", "color": colour, "lw": 0.7, "ms": 2.2}
        upper.errorbar(
            k[chosen], (k * power / np.pi)[chosen], (k * error / np.pi)[chosen], label=label, **style
        )
        lower.errorbar(k[chosen], 100 * (power / truth - 1)[chosen], 100 * (error / truth)[chosen], **style)
    noisy_label = f"$k > k_N = {k_noise:.3f}$ s km$^{{-1}}$"
    for axes in (upper, lower):
        axes.axvspan(k_noise, limits[1], color="0.92", lw=0, zorder=0, label=noisy_label)
    zero_line(lower)
    upper.set(xscale="log", yscale="log", xlim=limits, ylim=(3e-4, 0.9))
    upper.tick_params(axis="y", which="minor", labelleft=False)
    upper.text(0.05, 0.9, f"$z = {z:.1f}$", transform=upper.transAxes, va="top")
    reach = _RESIDUAL_REACH * 100 * np.max((error / truth)[k < k_noise])
    if np.isfinite(reach):
        lower.set_ylim(-reach, reach)
    lower.yaxis.set_major_locator(MaxNLocator(3, symmetric=True))
