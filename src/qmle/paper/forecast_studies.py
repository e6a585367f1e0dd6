"""The forecasts of a five-year survey: Figure 4, Tables 2 and 3, and how F scales with the noise.

The inputs sn1, sn2 and sn4 are the forecasts for spectra with a signal-to-noise ratio (S/N) of 1, 2 and 4.
"""

import numpy as np
from astropy.table import Table
from matplotlib.figure import Figure

from qmle.bins import Bins
from qmle.paper.drawing import draw_reference_line
from qmle.paper.study import Claim, Inputs, Numbers, Outcome
from qmle.report.style import COLUMN, K_LABEL, ordered_colours
from qmle.result import Result
from qmle.units import Array

# Figure 4 prints the couplings above this in their cells. Weaker ones would be printed as .00.
_FIGURE4_LEAST_LABELLED = 0.005

# Each row of Table 3 names two bins, i and j, and then has a column of F_ij from each forecast.
_TABLE3_BIN_COLUMNS = ("z_i", "k_i", "z_j", "k_j")
_TABLE3_FORECAST_BY_COLUMN = {"F1": "sn1", "F2": "sn2", "F4": "sn4"}

# The study of the noise scaling doubles each of these S/N, and draws the outcome in this style of line.
_SCALING_LINE_BY_SNR = {1: "-", 2: "--"}
# The figure of the noise scaling draws one z bin in so many.
_SCALING_Z_BIN_STEP = 4


def figure4(inputs: Inputs, paper: Numbers) -> Outcome:
    """Figure 4: how the Fisher matrix couples z bins (paper, section 4)."""
    result = inputs.result("sn2")
    band = int(np.argmin(abs(result.bins.k_centres - paper["k"])))
    coupling = _coupling_of_z_bins(result, band)
    at_lowest_k = _coupling_of_z_bins(result, 0)
    claims = [
        Claim(
            "mean coupling of neighbouring z bins",
            paper=paper["neighbours"],
            ours=np.nanmean(np.diag(coupling, 1)),
            tolerance=0.05,
            basis="half of the one digit given",
        ),
        Claim(
            "the same for second neighbours at the lowest k",
            paper=paper["second_neighbours_at_lowest_k"],
            ours=np.nanmean(np.diag(at_lowest_k, 2)),
            tolerance=0.005,
            basis="half of the one digit given",
        ),
    ]
    return Outcome(claims, _draw_figure4(coupling, result.bins.z_centres, result.bins.k_centres[band]))


def _coupling_of_z_bins(result: Result, band: int) -> Array:
    """The coupling F_ij / √(F_ii F_jj) within one k band, shape (z bins, z bins). Empty bins give NaN."""
    shape = result.bins.shape
    block = result.fisher.reshape(*shape, *shape)[:, band, :, band]
    scale = np.sqrt(np.where(np.diag(block) > 0, np.diag(block), np.nan))
    return block / scale / scale[:, None]


def _draw_figure4(coupling: Array, z: Array, k: float) -> Figure:
    figure = Figure((COLUMN, 3.05))
    axes = figure.subplots()
    image = axes.pcolormesh(z, z, coupling, cmap="Blues", vmin=0, vmax=1)
    off_diagonal = ~np.eye(len(z), dtype=bool)
    for i, j in np.argwhere((coupling > _FIGURE4_LEAST_LABELLED) & off_diagonal):
        label = f"{coupling[i, j]:.2f}".removeprefix("0")
        axes.text(z[j], z[i], label, ha="center", va="center", fontsize=6.5)
    figure.colorbar(image, label=r"$F_{ij} / \sqrt{F_{ii} F_{jj}}$", shrink=0.85)
    axes.set(xlabel="$z_j$", ylabel="$z_i$", xticks=z[::2], yticks=z[::2], aspect="equal")
    axes.set_title(f"$k = {k:.4f}$ s km$^{{-1}}$")
    return figure


def table2(inputs: Inputs, paper: Numbers) -> Outcome:
    """Table 2: the precision σ / P of a five-year survey at one k, by z and S/N (paper, section 4.5).

    A further table, `model_power`, has the power of the model in every bin.
    """
    forecasts = {quality: inputs.result(quality) for quality in inputs.files}
    model = forecasts["sn2"]
    band = model.k == model.k[np.argmin(abs(model.k - paper["k"]))]
    precisions = {
        f"precision_{quality}": (result.error / result.p_fid)[band] for quality, result in forecasts.items()
    }
    table = Table({"z": model.z[band].round(9), "P": model.p_fid[band], **precisions}, units={"P": "km/s"})
    table.meta["k"] = f"{model.k[band][0]:.4g} s/km"

    claims = [claim for printed in paper["rows"] for claim in _claims_of_table2_row(printed, table)]
    whole = Table({"z": model.z.round(9), "k": model.k, "P": model.p_fid}, units={"k": "s/km", "P": "km/s"})
    return Outcome(claims, tables={"table2": table, "model_power": whole})


def _claims_of_table2_row(printed: list[float], table: Table) -> list[Claim]:
    """Compare a row of the paper, which holds z, P and the precision in percent at each S/N, with ours."""
    z, power, *percents = printed
    row = table[int(np.argmin(abs(table["z"] - z)))]
    claims = [Claim(f"P at z = {z}", power, row["P"], 0.005 * power, "0.5%: three digits are printed")]
    _, _, *precision_columns = table.colnames
    for name, percent in zip(precision_columns, percents, strict=True):
        precision = percent / 100
        basis = "4%: the paper drew its quasars at random"
        claims.append(Claim(f"{name} at z = {z}", precision, row[name], 0.04 * precision, basis))
    return claims


def table3(inputs: Inputs, paper: Numbers) -> Outcome:
    """Table 3: the Fisher matrix of a five-year survey at each S/N (paper, section 4.5).

    A further table, `fisher_matrices`, has every element of the upper triangle that is not zero.
    """
    forecasts = {name: inputs.result(quality) for name, quality in _TABLE3_FORECAST_BY_COLUMN.items()}
    bins = forecasts["F1"].bins
    i, j = np.triu_indices(bins.size)
    pairs = {"z_i": bins.z[i].round(9), "k_i": bins.k[i], "z_j": bins.z[j].round(9), "k_j": bins.k[j]}
    elements = {name: result.fisher[i, j] for name, result in forecasts.items()}
    units = {"k_i": "s/km", "k_j": "s/km"} | dict.fromkeys(elements, "s2/km2")
    whole = Table(pairs | elements, units=units)

    # The paper's table pairs each bin with itself, with the next in k and with the next in z.
    z_bin, k_band = np.divmod(np.arange(bins.size), bins.shape[1])
    steps_apart = abs(z_bin[i] - z_bin[j]) + abs(k_band[i] - k_band[j])
    table = whole[steps_apart <= 1]
    claims = [claim for printed in paper["rows"] for claim in _claims_of_table3_row(printed, table)]
    return Outcome(claims, tables={"table3": table, "fisher_matrices": whole[whole["F1"] != 0]})


def _claims_of_table3_row(printed: list[float], table: Table) -> list[Claim]:
    """Compare a row of the paper, which holds z and k of two bins and then F at each S/N, with ours."""
    printed_bins = printed[: len(_TABLE3_BIN_COLUMNS)]
    values = printed[len(_TABLE3_BIN_COLUMNS) :]
    z_i, k_i, z_j, k_j = printed_bins
    # The paper rounds its k, so we take the row of ours that is nearest.
    our_bins = np.array([table[name] for name in _TABLE3_BIN_COLUMNS]).T
    distances = abs(np.log(our_bins / printed_bins)).sum(axis=1)
    row = table[int(np.argmin(distances))]
    return [
        Claim(
            f"{name} of ({z_i}, {k_i}) and ({z_j}, {k_j})",
            paper=value,
            ours=row[name],
            tolerance=0.01 * value,
            basis="1%: the paper drew its quasars at random",
        )
        for name, value in zip(_TABLE3_FORECAST_BY_COLUMN, values, strict=True)
    ]


def noise_scaling_study(inputs: Inputs, paper: Numbers) -> Outcome:
    """Check that F ∝ (S/N)⁴ where noise dominates (paper, section 4.5)."""
    results = {snr: inputs.result(f"sn{snr}") for snr in (1, 2, 4)}
    bins = results[1].bins
    diagonals = {snr: np.diag(result.fisher).reshape(bins.shape) for snr, result in results.items()}
    # The exponent n in F ∝ (S/N)ⁿ between each S/N and its double, shape (z bins, k bands).
    exponents = {
        snr: np.log2(diagonals[2 * snr] / np.where(diagonals[snr] > 0, diagonals[snr], np.nan))
        for snr in _SCALING_LINE_BY_SNR
    }
    claims = [
        Claim(
            f"least exponent over z in the highest band, S/N from {snr} to {2 * snr}",
            paper=paper["exponent"],
            ours=np.nanmin(exponent[:, -1]),
            tolerance=0.01 * paper["exponent"],
            basis="1%",
        )
        for snr, exponent in exponents.items()
    ]
    return Outcome(claims, _draw_noise_scaling(bins, exponents, paper["exponent"]))


def _draw_noise_scaling(bins: Bins, exponents: dict[int, Array], limit: float) -> Figure:
    figure = Figure((COLUMN, 2.8))
    axes = figure.subplots()
    rows = np.arange(0, bins.shape[0], _SCALING_Z_BIN_STEP)
    for snr, line in _SCALING_LINE_BY_SNR.items():
        for row, colour in zip(rows, ordered_colours(len(rows)), strict=True):
            label = f"$z = {bins.z_centres[row]:.1f}$" if snr == 1 else None
            axes.plot(bins.k_centres, exponents[snr][row], line, color=colour, label=label)
        # This empty curve only explains the style of line in the legend.
        axes.plot([], [], line, color="k", label=f"S/N from {snr} to {2 * snr}")
    draw_reference_line(axes, limit)
    label = r"$\Delta \ln F_{\alpha\alpha}\, /\, \Delta \ln(\mathrm{S/N})$"
    axes.set(xscale="log", xlabel=K_LABEL, ylabel=label)
    axes.legend(loc="lower right")
    return figure
