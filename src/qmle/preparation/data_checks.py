"""The checks on each forest that is used: its pixels, mean δ, noise and χ². See docs/checks.md."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate
from math import comb

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from qmle.forest import ForestStack
from qmle.preparation.geometry import Geometry, Piece
from qmle.preparation.pixel_faults import PixelFaults, expected_variance, find_pixel_faults, in_cache_blocks
from qmle.records import findings
from qmle.records.diagnostics import (
    CHI2_EDGES,
    MOST_SIGNAL,
    MOST_SUSPECTS,
    REST_EDGES,
    Diagnostics,
    Profile,
    Rating,
    observed_edges,
    worst_of,
)
from qmle.records.tally import Tally
from qmle.settings import Settings
from qmle.settings.estimation import Fiducial
from qmle.theory.fiducial import fiducial_power
from qmle.units import C_KMS, LYA_ANGSTROM, Array

# MERGED: The checks on each forest that is used: its pixels, its mean δ and its χ². See docs/checks.md.
# MERGED: They change nothing. What they find goes to `Tally.doubts` and to `Diagnostics`.


# A forest is suspect if its χ² exceeds these multiples of what noise and signal should add to it,
# or falls below that share of the noise's, by so many standard deviations.
_MOST_NOISE, _MOST_SIGNAL, _LEAST_NOISE, _SIGNIFICANCE = 2.0, 10.0, 0.5, 6.0
# A forest's own χ² costs more than all its share of the estimate once it shares a geometry. So of a large
# stack, only so many are rated: the highest peaks, and as many others as they come.
_MOST_RATED = 128
# A pixel with this variance in C has no weight, and so is no degree of freedom.
_WEIGHTLESS_NOISE = 1e7


@dataclass(frozen=True, eq=False)
class _Fit:
    """χ² = δᵀC⁻¹δ of some forests, and what is expected of it."""

    chi2: Array
    of_noise: float
    """Tr(C⁻¹N): the noise's part."""
    degrees: int


class DataChecks:
    """Takes the pieces of each set of forests, and adds up their diagnostics."""

    def __init__(self, settings: Settings, tally: Tally) -> None:
        self._settings = settings
        self._tally = tally
        self._bins = settings.bins
        self._observed_edges = observed_edges(self._bins)
        sizes = {"all": 1, "noise": 1, "z": self._bins.shape[0]}
        sizes |= {"observed": len(self._observed_edges) - 1, "rest": len(REST_EDGES) - 1}
        # The profiles lie side by side, so that one pass adds to them all.
        stops = dict(zip(sizes, accumulate(sizes.values()), strict=True))
        self._columns = {name: slice(stop - sizes[name], stop) for name, stop in stops.items()}
        self._moments = np.zeros((6, sum(sizes.values())))
        self._chi2_counts = np.zeros(len(CHI2_EDGES) - 1)
        self._ratings: list[Rating] = []

    def add(
        self, stack: ForestStack, pieces: Sequence[Piece], inverses: Sequence[Array] = (), *, repeats: int = 1
    ) -> None:
        """`pieces` are the chunks of some forests of `stack`. Without each one's C⁻¹, there is no χ².

        `repeats` is the number of exposures that share the signal of each, and so are not independent.
        """
        v = np.concatenate([piece.geometry.v[piece.geometry.good] for piece in pieces])
        noise = np.concatenate([piece.geometry.noise[piece.geometry.good] for piece in pieces])
        deltas = _unmasked_deltas(pieces)
        wavelength = LYA_ANGSTROM * np.exp(v / C_KMS)
        variance = expected_variance(wavelength, noise)

        faults = find_pixel_faults(deltas, variance, noise, self._settings.cuts.outlier_sigma)
        self._tally.add(findings.SPIKES, int(faults.spikes.sum()), stack.source)
        self._tally.add(findings.FILL_VALUES, int(faults.fills.sum()), stack.source)
        # A spike has its own warning, and would swamp the mean.
        ordinary = deltas[faults.spikes == 0] if faults.spikes.any() else deltas
        self._add_profiles(ordinary, wavelength, noise, 1 / variance, stack.z_qso, repeats)
        self._add_noise(max(pieces, key=lambda piece: len(piece.geometry.v)))
        if inverses:
            self._rate(stack.source, pieces, inverses, faults)

    def diagnostics(self) -> Diagnostics:
        return Diagnostics(
            profiles={name: Profile(self._moments[:, own].copy()) for name, own in self._columns.items()},
            chi2_counts=self._chi2_counts,
            worst=worst_of(self._ratings),
        )

    def _add_profiles(
        self, deltas: Array, wavelength: Array, noise: Array, weight: Array, z_qso: float | None, repeats: int
    ) -> None:
        z = wavelength / LYA_ANGSTROM - 1
        bin_of_pixel = {
            "all": np.zeros(len(z), int),
            "z": np.rint(self._bins.z_position(z)).astype(int),
            "observed": _bin_of(wavelength, self._observed_edges),
        }
        if z_qso is not None and 0 < z_qso < np.inf:
            bin_of_pixel["rest"] = _bin_of(wavelength / (1 + z_qso), REST_EDGES)

        columns = np.array([self._columns[name].start + index for name, index in bin_of_pixel.items()])

        # Runs of pixels that share a bin in every profile are summed once.
        runs = _run_starts(columns)
        factor = weight.astype(deltas.dtype)
        sums = np.concatenate(
            [np.add.reduceat(rows * factor, runs, axis=1) for rows in in_cache_blocks(deltas)]
        )
        weights = np.add.reduceat([weight, weight**2 * noise], runs, axis=1)
        run_columns = columns[:, runs]
        touched = run_columns.ravel()[_run_starts(run_columns.reshape(1, -1))]
        in_bin = np.zeros((len(runs), len(touched)))
        in_bin[np.arange(len(runs)), touched.searchsorted(run_columns)] = 1
        s, (w, n) = sums @ in_bin, weights @ in_bin
        count, total = len(deltas), s.sum(axis=0)
        squares = repeats * np.array([count * w**2, w * total, np.einsum("fb,fb->b", s, s)])
        self._moments[:, touched] += np.array([count * w, total, *squares, count * n])

    def _add_noise(self, piece: Piece) -> None:
        excess = noise_excess(piece, slice(_MOST_RATED), self._settings.fiducial)
        if excess is not None:
            count, total = len(excess.ln_ratio), excess.ln_ratio.sum()
            squares = excess.ln_ratio @ excess.ln_ratio
            moments = np.array([count, total, count, total, squares, count * excess.variance])
            self._moments[:, self._columns["noise"].start] += moments

    def _rate(
        self, source: str, pieces: Sequence[Piece], inverses: Sequence[Array], faults: PixelFaults
    ) -> None:
        ids = pieces[0].ids
        rated, weights = _choose_rated(faults)
        fit = _fit(pieces, inverses, rated, self._settings)
        reduced = np.where(np.isfinite(fit.chi2), fit.chi2 / fit.degrees, sys.float_info.max)
        self._chi2_counts += np.bincount(_bin_of(reduced, CHI2_EDGES), weights, len(self._chi2_counts))

        margin = _SIGNIFICANCE * np.sqrt(2 * fit.degrees)
        of_signal = max(fit.degrees - fit.of_noise, 0)
        too_rough = fit.chi2 > _MOST_NOISE * (fit.of_noise + margin) + _MOST_SIGNAL * of_signal
        # Without a fiducial, nothing says how much signal to expect.
        too_rough &= self._settings.fiducial.model != "none"
        too_smooth = fit.chi2 < _LEAST_NOISE * (fit.of_noise - margin)
        has_spikes, has_fills = faults.spikes[rated] > 0, faults.fills[rated] > 0
        self._tally.add(findings.TOO_ROUGH, int((too_rough & ~has_spikes).sum()), source)
        self._tally.add(findings.TOO_SMOOTH, int((too_smooth & ~has_fills).sum()), source)

        signs = {
            "spikes": has_spikes,
            "fill values": has_fills,
            "χ² too high": too_rough,
            "χ² too low": too_smooth,
        }
        verdicts = [next((name for name, found in signs.items() if found[n]), "") for n in range(len(rated))]
        self._ratings += [
            Rating(
                id=int(ids[row]),
                chi2=float(chi2),
                peak=float(faults.peak[row]),
                fault=fault,
                source=source,
            )
            for row, chi2, fault in zip(rated, reduced, verdicts, strict=True)
        ]
        if len(self._ratings) > 2 * MOST_SUSPECTS:
            self._ratings = list(worst_of(self._ratings))


def _unmasked_deltas(pieces: Sequence[Piece]) -> Array:
    """Shape (forests, pixels). A large stack is not copied unless it must be."""
    if len(pieces) == 1 and pieces[0].geometry.good.all():
        return pieces[0].deltas
    return np.concatenate([piece.deltas.compress(piece.geometry.good, axis=1) for piece in pieces], axis=1)


def _run_starts(rows: Array) -> Array:
    """The first column, and each that differs from the one before it."""
    changes = np.ones(rows.shape[1], bool)
    changes[1:] = (rows[:, 1:] != rows[:, :-1]).any(axis=0)
    return changes.nonzero()[0]


def _bin_of(values: Array, edges: Array) -> Array:
    return edges[1:-1].searchsorted(values, side="right")


def _choose_rated(faults: PixelFaults) -> tuple[Array, Array]:
    """The rows whose χ² is computed, and how many forests each stands for."""
    count = len(faults.peak)
    if count <= _MOST_RATED:
        return np.arange(count), np.ones(count)
    is_extreme = (faults.spikes > 0) | (faults.fills > 0)
    is_extreme[np.argsort(faults.peak)[-_MOST_RATED // 2 :]] = True
    extreme, rest = np.flatnonzero(is_extreme), np.flatnonzero(~is_extreme)
    sample = rest[: _MOST_RATED // 2]
    weights = np.r_[np.ones(len(extreme)), np.full(len(sample), len(rest) / max(len(sample), 1))]
    return np.r_[extreme, sample], weights


def _fit(pieces: Sequence[Piece], inverses: Sequence[Array], rows: Array, settings: Settings) -> _Fit:
    marginalize = settings.marginalize
    projected = 0
    if marginalize.log_wavelength_order is not None and marginalize.variance is None:
        projected = 1 + marginalize.log_wavelength_order + (marginalize.wavelength_order or 0)
    chi2, of_noise, degrees = np.zeros(len(rows)), 0.0, 0
    for piece, inverse in zip(pieces, inverses, strict=True):
        geometry, good = piece.geometry, piece.geometry.good
        deltas = piece.deltas[rows].astype(inverse.dtype)
        with np.errstate(over="ignore", invalid="ignore"):
            chi2 += np.einsum("fi,fi->f", deltas @ inverse, deltas)
        of_noise += float(inverse.diagonal()[good] @ np.minimum(geometry.noise, geometry.weight_noise)[good])
        degrees += int((good & (geometry.weight_noise < _WEIGHTLESS_NOISE)).sum()) - projected
    return _Fit(chi2, of_noise, max(degrees, 1))


# MERGED: The noise that a forest really has, from its power near the Nyquist frequency, where signal is scarce.

# The eighth difference passes 0.4% of the power at half the Nyquist frequency, and a fifth of all modes.
_ORDER, _SHARE_OF_MODES = 8, 0.2
_DIFFERENCE = np.array([(-1) ** n * comb(_ORDER, n) for n in range(_ORDER + 1)], float)
_LEAST_PIXELS = 50
# Where the signal could be this many times the noise, the noise cannot be judged.
_MOST_SIGNAL_OVER_NOISE = 3.0
# Radians a pixel, through the first aliases.
_PHASES, _PHASE_STEP = np.linspace(0.25 * np.pi, 3.75 * np.pi, 57, retstep=True)
_PASSED = (2 * np.sin(_PHASES / 2)) ** (2 * _ORDER)


@dataclass(frozen=True, eq=False)
class NoiseExcess:
    ln_ratio: Array
    """For each forest: ln of its power, over that of its stated noise and the most signal that is likely."""
    variance: float
    """Of each of those, for Gaussian noise."""


def noise_excess(piece: Piece, rows: slice, fiducial: Fiducial) -> NoiseExcess | None:
    """Of the forests `rows`. None where the piece is too short, or its signal too strong, to tell."""
    geometry = piece.geometry
    if len(geometry.v) < _LEAST_PIXELS:
        return None
    # A difference counts only if it spans no mask and no gap.
    is_break = ~geometry.good[1:] | ~geometry.good[:-1] | (np.diff(geometry.v) > 1.5 * geometry.pixel_width)
    whole = np.convolve(is_break, np.ones(_ORDER), "valid") == 0
    count = np.count_nonzero(whole)
    if count < _LEAST_PIXELS:
        return None
    weights = whole / np.convolve(geometry.noise, _DIFFERENCE**2, "valid") / count
    signal_over_noise = MOST_SIGNAL * _signal_variance(geometry, fiducial) * weights.sum()
    if signal_over_noise > _MOST_SIGNAL_OVER_NOISE:
        return None
    differences = sliding_window_view(piece.deltas[rows], _ORDER + 1, axis=1) @ _DIFFERENCE
    ratio = differences**2 @ weights / (1 + signal_over_noise)
    # One forest of spikes or of zeros must not outvote the others.
    return NoiseExcess(np.log(np.clip(ratio, 0.1, 10)), 2 / (_SHARE_OF_MODES * count))


def _signal_variance(geometry: Geometry, fiducial: Fiducial) -> float:
    """What the fiducial adds to the square of a difference. Without one, the default stands in."""
    k = _PHASES / geometry.pixel_width
    middle = geometry.z[[len(geometry.v) // 2]]
    power = fiducial_power(Fiducial() if fiducial.model == "none" else fiducial, k, middle)[0]
    window_squared = geometry.window_squared(k)
    if geometry.matrix is not None:
        kernel = geometry.matrix @ geometry.good / geometry.good.sum()
        window_squared = abs(_waves(len(kernel)) @ kernel) ** 2
    return float(abs(power) @ (window_squared * _PASSED) * _PHASE_STEP / (np.pi * geometry.pixel_width))


@lru_cache(maxsize=4)
def _waves(pixels: int) -> Array:
    return np.exp(1j * np.outer(_PHASES, np.arange(pixels)))
