"""The checks on each forest that is used: its pixels, mean δ, noise and χ². See docs/reference/warnings.md.

The checks change nothing. What they find in single forests is counted in the tally as doubts, and what
can only be judged over the whole sample is added up in `Diagnostics`.
"""

import sys
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from math import comb

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from qmle.forest import ForestStack
from qmle.numerics.condensation import Inverse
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
from qmle.units import Array, redshift, wavelength_at

# A forest is too rough if its χ² exceeds these multiples of what the noise and the signal should add to it.
_ROUGH_NOISE_MULTIPLE = 2.0
_ROUGH_SIGNAL_MULTIPLE = 10.0
# It is too smooth if its χ² is below this share of what the noise alone should add.
_SMOOTH_NOISE_SHARE = 0.5
# In both tests the noise's part is given the benefit of this many standard deviations of χ².
_SIGNIFICANCE = 6.0
# Once forests share a geometry, a forest's own χ² costs more than all the rest of its estimate. So of a
# large stack only about this many are rated: half with the highest peaks, and half as they come.
_MOST_RATED = 128
# A pixel with this variance in C has no weight, and so is no degree of freedom.
_WEIGHTLESS_NOISE = 1e7

# The noise that a forest really has shows in its power near the Nyquist frequency, where signal is scarce.
# The eighth difference of δ picks that out: it passes 0.4% of the power at half the Nyquist frequency.
_DIFFERENCE_ORDER = 8
_DIFFERENCE = np.array([(-1) ** n * comb(_DIFFERENCE_ORDER, n) for n in range(_DIFFERENCE_ORDER + 1)], float)
# The difference passes about this share of all modes.
_SHARE_OF_MODES = 0.2
# The noise is not judged from fewer differences than this, nor where the signal could be so many times it.
_FEWEST_DIFFERENCES = 50
_MOST_SIGNAL_OVER_NOISE = 3.0
# The signal is integrated over these k Δv, in radians per pixel, which reach through the first aliases.
_PHASES, _PHASE_STEP = np.linspace(0.25 * np.pi, 3.75 * np.pi, 57, retstep=True)
# The factor by which the difference multiplies the power at each of those phases.
_DIFFERENCE_GAIN = (2 * np.sin(_PHASES / 2)) ** (2 * _DIFFERENCE_ORDER)


@dataclass(frozen=True, eq=False)
class _ChiSquared:
    """χ² = δᵀC⁻¹δ of some forests, and what is expected of it."""

    chi2: Array
    of_noise: float
    """The part of χ² that the noise should add, Tr(C⁻¹N)."""
    degrees: int
    """The number of degrees of freedom, which is the mean of χ² if C is right."""


@dataclass(frozen=True, eq=False)
class _NoiseExcess:
    """How the power near the Nyquist frequency compares with what the stated noise allows."""

    ln_ratio: Array
    """For each forest: ln of its power, over that of its stated noise and the most signal that is likely."""
    variance: float
    """The variance of each `ln_ratio`, for Gaussian noise."""


class DataChecks:
    """Checks the pieces of each set of forests that it is given, and adds up their diagnostics."""

    def __init__(self, settings: Settings, tally: Tally) -> None:
        self._settings = settings
        self._tally = tally
        self._bins = settings.bins
        self._observed_edges = observed_edges(self._bins)
        profile_sizes = {
            "all": 1,
            "noise": 1,
            "z": self._bins.shape[0],
            "observed": len(self._observed_edges) - 1,
            "rest": len(REST_EDGES) - 1,
        }
        # The profiles lie side by side in one array of `Profile.moments`, so that one pass adds to them all.
        self._columns: dict[str, slice] = {}
        width = 0
        for name, size in profile_sizes.items():
            self._columns[name] = slice(width, width + size)
            width += size
        self._moments = np.zeros((6, width))
        self._chi2_counts = np.zeros(len(CHI2_EDGES) - 1)
        self._ratings: list[Rating] = []

    def add(
        self,
        stack: ForestStack,
        pieces: Sequence[Piece],
        inverses: Sequence[Inverse] = (),
        *,
        repeats: int = 1,
    ) -> None:
        """Check some forests of `stack`, whose chunks are `pieces`.

        `inverses` holds each piece's C⁻¹. Without them, χ² is not checked. `repeats` is the number of
        exposures that share each forest's signal, and so are not independent.
        """
        v = np.concatenate([piece.geometry.v[piece.geometry.good] for piece in pieces])
        noise = np.concatenate([piece.geometry.noise[piece.geometry.good] for piece in pieces])
        deltas = _unmasked_deltas(pieces)
        wavelength = wavelength_at(v)
        variance = expected_variance(wavelength, noise)

        faults = find_pixel_faults(deltas, variance, noise, self._settings.cuts.outlier_sigma)
        self._tally.add(findings.SPIKES, int(faults.spikes.sum()), stack.source)
        self._tally.add(findings.FILL_VALUES, int(faults.fills.sum()), stack.source)
        # A spike has its own warning, and would swamp the mean.
        ordinary = deltas[faults.spikes == 0] if faults.spikes.any() else deltas
        columns = self._columns_of_pixels(wavelength, stack.z_qso)
        self._add_profiles(ordinary, columns, noise, 1 / variance, repeats)
        longest = max(pieces, key=lambda piece: len(piece.geometry.v))
        self._add_noise(longest)
        if inverses:
            self._rate(stack.source, pieces, inverses, faults)

    def diagnostics(self) -> Diagnostics:
        """The totals over all forests that were added."""
        return Diagnostics(
            profiles={name: Profile(self._moments[:, own].copy()) for name, own in self._columns.items()},
            chi2_counts=self._chi2_counts,
            worst=worst_of(self._ratings),
        )

    def _columns_of_pixels(self, wavelength: Array, z_qso: float | None) -> Array:
        """The column of the moments that each pixel adds to in each profile of δ: (profiles, pixels)."""
        z = redshift(wavelength)
        bin_of_pixel = {
            "all": np.zeros(len(z), int),
            "z": np.rint(self._bins.z_position(z)).astype(int),
            "observed": _bin_of(wavelength, self._observed_edges),
        }
        if z_qso is not None and 0 < z_qso < np.inf:
            bin_of_pixel["rest"] = _bin_of(wavelength / (1 + z_qso), REST_EDGES)
        return np.array([self._columns[name].start + index for name, index in bin_of_pixel.items()])

    def _add_profiles(self, deltas: Array, columns: Array, noise: Array, weight: Array, repeats: int) -> None:
        """Add each forest's W = Σ w and S = Σ w δ in every bin to the moments that `Profile` describes."""
        # A run of pixels that share their bin in every profile is summed once.
        runs = _run_starts(columns)
        factor = weight.astype(deltas.dtype)
        run_sums = np.concatenate(
            [np.add.reduceat(rows * factor, runs, axis=1) for rows in in_cache_blocks(deltas)]
        )
        run_weights = np.add.reduceat([weight, weight**2 * noise], runs, axis=1)

        # One product with a matrix of zeros and ones then adds the runs into the bins that they touch.
        run_columns = columns[:, runs]
        touched = run_columns.ravel()[_run_starts(run_columns.reshape(1, -1))]
        in_bin = np.zeros((len(runs), len(touched)))
        in_bin[np.arange(len(runs)), touched.searchsorted(run_columns)] = 1
        s = run_sums @ in_bin
        w, noise_in_s = run_weights @ in_bin

        forests = len(deltas)
        total = s.sum(axis=0)
        squares = repeats * np.array([forests * w**2, w * total, np.einsum("fb,fb->b", s, s)])
        self._moments[:, touched] += np.array([forests * w, total, *squares, forests * noise_in_s])

    def _add_noise(self, piece: Piece) -> None:
        """Add to the profile `noise`, in which each forest has W = 1 and S = ln of its excess of noise."""
        excess = _noise_excess(piece, slice(_MOST_RATED), self._settings.fiducial)
        if excess is None:
            return
        forests = len(excess.ln_ratio)
        total = excess.ln_ratio.sum()
        squares = excess.ln_ratio @ excess.ln_ratio
        moments = np.array([forests, total, forests, total, squares, forests * excess.variance])
        self._moments[:, self._columns["noise"].start] += moments

    def _rate(
        self, source: str, pieces: Sequence[Piece], inverses: Sequence[Inverse], faults: PixelFaults
    ) -> None:
        """Add the forests' χ² to its histogram, count those that are far off, and keep the worst."""
        rated, weights = _choose_rated(faults)
        fit = _chi_squared(pieces, inverses, rated, self._settings)
        reduced = np.where(np.isfinite(fit.chi2), fit.chi2 / fit.degrees, sys.float_info.max)
        self._chi2_counts += np.bincount(_bin_of(reduced, CHI2_EDGES), weights, len(self._chi2_counts))

        margin = _SIGNIFICANCE * np.sqrt(2 * fit.degrees)
        of_signal = max(fit.degrees - fit.of_noise, 0)
        highest = _ROUGH_NOISE_MULTIPLE * (fit.of_noise + margin) + _ROUGH_SIGNAL_MULTIPLE * of_signal
        if self._settings.fiducial.model == "none":
            # Without a fiducial, nothing says how much signal to expect.
            highest = np.inf
        too_rough = fit.chi2 > highest
        too_smooth = fit.chi2 < _SMOOTH_NOISE_SHARE * (fit.of_noise - margin)
        # Spikes explain a high χ² and fill values a low one, and both have their own warnings.
        has_spikes = faults.spikes[rated] > 0
        has_fills = faults.fills[rated] > 0
        self._tally.add(findings.TOO_ROUGH, int((too_rough & ~has_spikes).sum()), source)
        self._tally.add(findings.TOO_SMOOTH, int((too_smooth & ~has_fills).sum()), source)

        symptoms = {
            "spikes": has_spikes,
            "fill values": has_fills,
            "χ² too high": too_rough,
            "χ² too low": too_smooth,
        }
        for index, row in enumerate(rated):
            first_symptom = next((name for name, found in symptoms.items() if found[index]), "")
            rating = Rating(
                id=int(pieces[0].ids[row]),
                chi2=float(reduced[index]),
                peak=float(faults.peak[row]),
                fault=first_symptom,
                source=source,
            )
            self._ratings.append(rating)
        if len(self._ratings) > 2 * MOST_SUSPECTS:
            self._ratings = list(worst_of(self._ratings))


def _unmasked_deltas(pieces: Sequence[Piece]) -> Array:
    """The δ of all good pixels, shape (forests, pixels). A large stack is not copied unless it must be."""
    if len(pieces) == 1 and pieces[0].geometry.good.all():
        return pieces[0].deltas
    return np.concatenate([piece.deltas.compress(piece.geometry.good, axis=1) for piece in pieces], axis=1)


def _run_starts(rows: Array) -> Array:
    """The indices of the first column of `rows`, and of each column that differs from the one before it."""
    changes = np.ones(rows.shape[1], bool)
    changes[1:] = (rows[:, 1:] != rows[:, :-1]).any(axis=0)
    return changes.nonzero()[0]


def _bin_of(values: Array, edges: Array) -> Array:
    """The index of each value's bin. The first and last bins take all that lies beyond the edges."""
    return edges[1:-1].searchsorted(values, side="right")


def _choose_rated(faults: PixelFaults) -> tuple[Array, Array]:
    """The rows whose χ² is computed, and how many forests each stands for."""
    count = len(faults.peak)
    if count <= _MOST_RATED:
        return np.arange(count), np.ones(count)
    is_extreme = (faults.spikes > 0) | (faults.fills > 0)
    highest_peaks = np.argsort(faults.peak)[-_MOST_RATED // 2 :]
    is_extreme[highest_peaks] = True
    extreme, rest = np.flatnonzero(is_extreme), np.flatnonzero(~is_extreme)
    sample = rest[: _MOST_RATED // 2]
    forests_per_sampled = len(rest) / max(len(sample), 1)
    weights = np.r_[np.ones(len(extreme)), np.full(len(sample), forests_per_sampled)]
    return np.r_[extreme, sample], weights


def _chi_squared(
    pieces: Sequence[Piece], inverses: Sequence[Inverse], rows: Array, settings: Settings
) -> _ChiSquared:
    """The χ² of the forests `rows`, summed over their pieces."""
    marginalize = settings.marginalize
    projected_modes = 0
    if marginalize.log_wavelength_order is not None and marginalize.variance is None:
        projected_modes = 1 + marginalize.log_wavelength_order + (marginalize.wavelength_order or 0)
    chi2 = np.zeros(len(rows))
    of_noise = 0.0
    degrees = 0
    for piece, inverse in zip(pieces, inverses, strict=True):
        geometry, good = piece.geometry, piece.geometry.good
        deltas = piece.deltas[rows].astype(inverse.dtype)
        with np.errstate(over="ignore", invalid="ignore"):
            chi2 += np.einsum("fi,fi->f", deltas @ inverse, deltas)
        noise = np.minimum(geometry.noise, geometry.weight_noise)
        of_noise += float(inverse.diagonal()[good] @ noise[good])
        has_weight = good & (geometry.weight_noise < _WEIGHTLESS_NOISE)
        degrees += int(has_weight.sum()) - projected_modes
    return _ChiSquared(chi2, of_noise, max(degrees, 1))


def _noise_excess(piece: Piece, rows: slice, fiducial: Fiducial) -> _NoiseExcess | None:
    """The excess of noise in the forests `rows`, or None if the piece is too short or its signal too high."""
    geometry = piece.geometry
    if len(geometry.v) < _FEWEST_DIFFERENCES:
        return None
    # A difference counts only if it spans no mask and no gap.
    is_break = ~geometry.good[1:] | ~geometry.good[:-1] | (np.diff(geometry.v) > 1.5 * geometry.pixel_width)
    is_unbroken = np.convolve(is_break, np.ones(_DIFFERENCE_ORDER), "valid") == 0
    count = np.count_nonzero(is_unbroken)
    if count < _FEWEST_DIFFERENCES:
        return None
    stated_variance = np.convolve(geometry.noise, _DIFFERENCE**2, "valid")
    weights = is_unbroken / stated_variance / count
    signal_over_noise = MOST_SIGNAL * _signal_in_difference(geometry, fiducial) * weights.sum()
    if signal_over_noise > _MOST_SIGNAL_OVER_NOISE:
        return None
    differences = sliding_window_view(piece.deltas[rows], _DIFFERENCE_ORDER + 1, axis=1) @ _DIFFERENCE
    ratio = differences**2 @ weights / (1 + signal_over_noise)
    # One forest of spikes or of zeros must not outvote the others.
    ln_ratio = np.log(np.clip(ratio, 0.1, 10))
    return _NoiseExcess(ln_ratio, variance=2 / (_SHARE_OF_MODES * count))


def _signal_in_difference(geometry: Geometry, fiducial: Fiducial) -> float:
    """The variance that the fiducial power adds to a difference. Without one, the default stands in."""
    if fiducial.model == "none":
        fiducial = Fiducial()
    k = _PHASES / geometry.pixel_width
    middle_z = geometry.z[[len(geometry.v) // 2]]
    power = fiducial_power(fiducial, k, middle_z)[0]
    if geometry.matrix is None:
        window_squared = geometry.window_squared(k)
    else:
        mean_kernel = geometry.matrix @ geometry.good / geometry.good.sum()
        window_squared = abs(_waves(len(mean_kernel)) @ mean_kernel) ** 2
    passed = window_squared * _DIFFERENCE_GAIN
    return float(abs(power) @ passed * _PHASE_STEP / (np.pi * geometry.pixel_width))


@lru_cache(maxsize=4)
def _waves(pixels: int) -> Array:
    """The matrix that takes a kernel of `pixels` values to its Fourier transform at `_PHASES`."""
    return np.exp(1j * np.outer(_PHASES, np.arange(pixels)))
