"""The checks on each forest that is used: its pixels, its mean δ and its χ². See docs/checks.md.

They change nothing. What they find goes to `Tally.doubts` and to `Diagnostics`.
"""

import sys
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from qmle.forest import ForestStack
from qmle.preparation.checks.noise_level import noise_excess
from qmle.preparation.checks.pixel_faults import (
    PixelFaults,
    expected_variance,
    find_pixel_faults,
    in_cache_blocks,
)
from qmle.preparation.geometry import Piece
from qmle.records.diagnostics import (
    CHI2_EDGES,
    MOST_SUSPECTS,
    REST_EDGES,
    Diagnostics,
    Profile,
    Rating,
    observed_edges,
    worst_of,
)
from qmle.records.sums import Tally
from qmle.settings import Settings
from qmle.units import C_KMS, LYA_ANGSTROM, Array

_SPIKES = (
    "pixels whose δ is far beyond both the noise and any forest. Such spikes are cosmic rays, or fill values "
    "with IVAR > 0, and one of them can outweigh a survey. Mask them with `cuts.outlier_sigma`, such as 7, "
    "or give worst_forests.txt to cuts.exclude_ids"
)
_FILLS = (
    "pixels that repeat one value of δ, which noise never does. They are probably fill values where there "
    "are no data, and bias the power. Give them IVAR = 0, or mask these outliers with `cuts.outlier_sigma`"
)
_TOO_ROUGH = (
    "forests with a χ² far above what their noise and the fiducial allow. They hold spikes or a bad "
    "continuum, or their noise is understated. Set `cuts.outlier_sigma`, check the noise, or give "
    "worst_forests.txt to cuts.exclude_ids"
)
_TOO_SMOOTH = (
    "forests that scatter less than their noise alone would. Their noise is overstated or their δ was "
    "smoothed, and the power is too low. Check that IVAR is the inverse variance of δ's noise"
)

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
        self._tally.doubt(_SPIKES, int(faults.spikes.sum()), stack.source)
        self._tally.doubt(_FILLS, int(faults.fills.sum()), stack.source)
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
        self._tally.doubt(_TOO_ROUGH, int((too_rough & ~has_spikes).sum()), source)
        self._tally.doubt(_TOO_SMOOTH, int((too_smooth & ~has_fills).sum()), source)

        findings = {
            "spikes": has_spikes,
            "fill values": has_fills,
            "χ² too high": too_rough,
            "χ² too low": too_smooth,
        }
        verdicts = [
            next((name for name, found in findings.items() if found[n]), "") for n in range(len(rated))
        ]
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
