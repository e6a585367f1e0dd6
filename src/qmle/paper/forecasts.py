"""The Fisher matrix of a five-year survey: Figure 4, Tables 2 and 3, and its scaling with noise."""

from dataclasses import replace

import numpy as np
from astropy.table import Table
from matplotlib.figure import Figure

from qmle.bins import Bins
from qmle.inference.solve import solve
from qmle.mocks.delta_settings import MockSurvey
from qmle.mocks.delta_spectra import expected_geometries
from qmle.paper.against_truth import redshift_colours, zero_line
from qmle.paper.study import Claim, Inputs, Numbers, Outcome
from qmle.records.tally import FindingKind
from qmle.report.style import COLUMN, K_LABEL
from qmle.result import Result
from qmle.run.accumulate import accumulate
from qmle.settings import Settings
from qmle.units import Array

# MERGED: A survey's Fisher matrix without any spectrum, since F does not depend on δ (paper, section 4.5).


def forecast(survey: MockSurvey, settings: Settings) -> Result:
    """The result for the expected number of quasars at each redshift, with d at its expectation b + t."""
    total = accumulate([], settings)
    forests = 0.0
    chunks = np.zeros(settings.bins.shape[0])
    for stack, expected in expected_geometries(survey):
        one = accumulate([stack], settings)
        b, t = expected * one.b, expected * one.t
        total += replace(one, d=b + t, b=b, t=t, fisher=expected * one.fisher)
        forests += expected * one.forests
        chunks += expected * one.chunks_by_z
    # There are no data, so what the checks on the data found in δ = 0 means nothing.
    for doubt in total.tally.of_kind(FindingKind.DOUBT):
        del total.tally.counts[doubt]
    total = replace(total, forests=round(forests), chunks_by_z=np.rint(chunks).astype(int), diagnostics=None)
    return solve(total, settings)


# MERGED: Figure 4: how the Fisher matrix couples z bins (paper, section 4).

# Weaker couplings would be printed as .00.
_LEAST_LABELLED = 0.005


def figure4(inputs: Inputs, paper: Numbers) -> Outcome:
    result = inputs.result("sn2")
    band = int(np.argmin(abs(result.bins.k_centres - paper["k"])))
    coupling = _between_z_bins(result, band)
    at_lowest_k = _between_z_bins(result, 0)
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


def _between_z_bins(result: Result, band: int) -> Array:
    """F_ij / √(F_ii F_jj) within one k band, shape (z bins, z bins)."""
    shape = result.bins.shape
    block = result.fisher.reshape(*shape, *shape)[:, band, :, band]
    scale = np.sqrt(np.where(np.diag(block) > 0, np.diag(block), np.nan))
    return block / scale / scale[:, None]


def _draw_figure4(coupling: Array, z: Array, k: float) -> Figure:
    figure = Figure((COLUMN, 3.05))
    axes = figure.subplots()
    image = axes.pcolormesh(z, z, coupling, cmap="Blues", vmin=0, vmax=1)
    off_diagonal = ~np.eye(len(z), dtype=bool)
    for i, j in np.argwhere((coupling > _LEAST_LABELLED) & off_diagonal):
        label = f"{coupling[i, j]:.2f}".removeprefix("0")
        axes.text(z[j], z[i], label, ha="center", va="center", fontsize=6.5)
    figure.colorbar(image, label=r"$F_{ij} / \sqrt{F_{ii} F_{jj}}$", shrink=0.85)
    axes.set(xlabel="$z_j$", ylabel="$z_i$", xticks=z[::2], yticks=z[::2], aspect="equal")
    axes.set_title(f"$k = {k:.4f}$ s km$^{{-1}}$")
    return figure


# MERGED: Table 2: the precision of a five-year survey at one k (paper, section 4.5).


def table2(inputs: Inputs, paper: Numbers) -> Outcome:
    forecasts = {quality: inputs.result(quality) for quality in inputs.files}
    model = forecasts["sn2"]
    band = model.k == model.k[np.argmin(abs(model.k - paper["k"]))]
    precisions = {f"precision_{quality}": (r.error / r.p_fid)[band] for quality, r in forecasts.items()}
    table = Table({"z": model.z[band].round(9), "P": model.p_fid[band], **precisions}, units={"P": "km/s"})
    table.meta["k"] = f"{model.k[band][0]:.4g} s/km"

    claims = []
    for z, power, *percents in paper["rows"]:
        row = table[int(np.argmin(abs(table["z"] - z)))]
        claims.append(
            Claim(f"P at z = {z}", power, row["P"], 0.005 * power, "0.5%: three digits are printed")
        )
        for name, percent in zip(precisions, percents, strict=True):
            printed = percent / 100
            basis = "4%: the paper drew its quasars at random"
            claims.append(Claim(f"{name} at z = {z}", printed, row[name], 0.04 * printed, basis))
    whole = Table({"z": model.z.round(9), "k": model.k, "P": model.p_fid}, units={"k": "s/km", "P": "km/s"})
    return Outcome(claims, tables={"table2": table, "model_power": whole})


# MERGED: Table 3: the Fisher matrices of a five-year survey (paper, section 4.5).

_COLUMNS = {"F1": "sn1", "F2": "sn2", "F4": "sn4"}
_PLACE = ("z_i", "k_i", "z_j", "k_j")


def table3(inputs: Inputs, paper: Numbers) -> Outcome:
    forecasts = {name: inputs.result(quality) for name, quality in _COLUMNS.items()}
    bins = forecasts["F1"].bins
    i, j = np.triu_indices(bins.size)
    whole = Table(
        {"z_i": bins.z[i].round(9), "k_i": bins.k[i], "z_j": bins.z[j].round(9), "k_j": bins.k[j]}
        | {name: result.fisher[i, j] for name, result in forecasts.items()},
        units={"k_i": "s/km", "k_j": "s/km"} | dict.fromkeys(_COLUMNS, "s2/km2"),
    )
    z_bin, k_band = np.divmod(np.arange(bins.size), bins.shape[1])
    # As in the paper: each bin with itself, and with the next in k and in z.
    table = whole[abs(z_bin[i] - z_bin[j]) + abs(k_band[i] - k_band[j]) <= 1]
    claims = [claim for printed in paper["rows"] for claim in _claims_of_row(printed, table)]
    return Outcome(claims, tables={"table3": table, "fisher_matrices": whole[whole["F1"] != 0]})


def _claims_of_row(printed: list[float], table: Table) -> list[Claim]:
    """A printed row has its place, then F at each S/N. The place is rounded, so ours is the nearest."""
    place, values = printed[: len(_PLACE)], printed[len(_PLACE) :]
    places = np.array([table[name] for name in _PLACE]).T
    distances = abs(np.log(places / place)).sum(axis=1)
    row = table[int(np.argmin(distances))]
    return [
        Claim(
            "{} of ({}, {}) and ({}, {})".format(name, *place),
            paper=value,
            ours=row[name],
            tolerance=0.01 * value,
            basis="1%: the paper drew its quasars at random",
        )
        for name, value in zip(_COLUMNS, values, strict=True)
    ]


# MERGED: F ∝ (S/N)⁴ where noise dominates (paper, section 4.5).

_LINE_BY_SNR = {1: "-", 2: "--"}
_Z_BINS_APART = 4


def noise_scaling_study(inputs: Inputs, paper: Numbers) -> Outcome:
    results = {snr: inputs.result(f"sn{snr}") for snr in (1, 2, 4)}
    bins = results[1].bins
    diagonals = {snr: np.diag(result.fisher).reshape(bins.shape) for snr, result in results.items()}
    # For each S/N, the power of S/N by which F grows when that doubles. Shape (z bins, k bands).
    exponents = {
        snr: np.log2(diagonals[2 * snr] / np.where(diagonals[snr] > 0, diagonals[snr], np.nan))
        for snr in _LINE_BY_SNR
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
    rows = np.arange(0, bins.shape[0], _Z_BINS_APART)
    for snr, line in _LINE_BY_SNR.items():
        for row, colour in zip(rows, redshift_colours(len(rows)), strict=True):
            label = f"$z = {bins.z_centres[row]:.1f}$" if snr == 1 else None
            axes.plot(bins.k_centres, exponents[snr][row], line, color=colour, label=label)
        axes.plot([], [], line, color="k", label=f"S/N from {snr} to {2 * snr}")
    zero_line(axes, limit)
    label = r"$\Delta \ln F_{\alpha\alpha}\, /\, \Delta \ln(\mathrm{S/N})$"
    axes.set(xscale="log", xlabel=K_LABEL, ylabel=label)
    axes.legend(loc="lower right")
    return figure
