"""What went into an estimate and what was left out, in words."""

from collections.abc import Iterable
from itertools import groupby

import numpy as np

from qmle.bins import Bins
from qmle.pipeline.report.budget_summary import budget_lines
from qmle.result import Result
from qmle.units import Array


def summary(result: Result) -> str:
    tally, bins = result.sums.tally, result.bins
    lines = ["BLINDED: some spectra are blinded, and so is this result"] if result.blinded else []
    across_exposures = result.settings.cross_exposure is not None
    lines.append(f"{'Quasars' if across_exposures else 'Forests'} used: {result.forests}")
    lines.append(f"{'Exposures' if across_exposures else 'Forests'} skipped: {tally.skipped.total()}")
    lines += [f"  {count}: {reason}" for reason, count in tally.skipped.most_common()]
    if tally.notes:
        lines += ["Also counted:", *(f"  {count}: {note}" for note, count in sorted(tally.notes.items()))]
    lines += [f"Empty bins: {result.empty.sum()} of {bins.size}", *_named(result.empty, bins)]
    if result.lost.any():
        lines.append(
            f"Bins lost to a singular Fisher matrix: {result.lost.sum()}. Wider bins would keep them"
        )
        lines += _named(result.lost, bins)
    if result.sideband_power is not None:
        lacking = np.isnan(result.sideband_power) & np.isfinite(result.theta)
        lines += [f"Side band subtracted. Bins that it lacks: {lacking.sum()}", *_named(lacking, bins)]
    if (curve := result.mean_flux) is not None:
        lines.append(
            f"Mean flux: fitted, offset {curve.offset:.4f}, tau0 {curve.tau0:.4f}, beta {curve.beta:.3f}"
        )
    if result.bootstrap is not None:
        lines.append(
            f"Bootstrap: {result.settings.bootstrap.realizations} realisations over quasars, F fixed"
        )
    lines.append(f"Convergence: {_convergence(result)}")
    lines += budget_lines(result)
    # Last, where a terminal shows them.
    return "\n".join([*lines, *warning_lines(result.warnings)])


def warning_lines(warnings: Iterable[str]) -> list[str]:
    return [f"Warning: {' '.join(warning.splitlines())}" for warning in warnings]


def _convergence(result: Result) -> str:
    change = f"delta chi = {result.delta_chi:.3g}, with the full Fisher matrix {result.delta_chi_fisher:.3g}"
    if result.converged:
        return f"converged at iteration {result.iteration} ({change})"
    if result.settings.iterations == 1:
        return f"not tested, as one iteration was asked for (from the fiducial, {change})"
    return f"NOT converged after {result.iteration} iterations ({change})"


def _named(chosen: Array, bins: Bins) -> list[str]:
    """One line for each run of z bins in which the same k bands are chosen."""
    lines = []
    rows = zip(bins.z_centres, chosen.reshape(bins.shape), strict=True)
    for bands, run in groupby(rows, key=lambda row: _k_ranges(row[1], bins.k_edges)):
        z = [f"{centre:.4g}" for centre, _ in run]
        if bands:
            lines.append(f"  z = {z[0] if len(z) == 1 else f'{z[0]} to {z[-1]}'}: {bands}")
    return lines


def _k_ranges(chosen: Array, edges: Array) -> str:
    if chosen.all():
        return "every k"
    ends = edges[np.flatnonzero(np.diff(np.r_[False, chosen, False]))].reshape(-1, 2)
    return ", ".join(f"k = {low:.4g} to {high:.4g} s/km" for low, high in ends)
