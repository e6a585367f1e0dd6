"""A plain FFT estimator beside the optimal one (paper, section 5)."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, fields

import numpy as np
from matplotlib.figure import Figure

from qmle.bins import Bins
from qmle.errors import QmleError
from qmle.forest import ForestStack
from qmle.paper.against_truth import (
    RESIDUAL_LABEL,
    at_z,
    chi2_of,
    degrees_of_freedom,
    fits_claim,
    points,
    true_power,
    zero_line,
)
from qmle.paper.study import SIGMAS, Claim, Inputs, Numbers, Outcome
from qmle.report.style import K_LABEL, PAGE
from qmle.result import Result
from qmle.units import Array, redshift, spectrograph_window, velocity

# MERGED: A plain FFT estimator, to compare the optimal one with (paper, section 5).
# MERGED: Each chunk of a forest goes to one z bin, gaps are filled with δ = 0, and modes are averaged without
# MERGED: weights. Nothing corrects for masks or continuum errors.

Theory = Callable[[Array, Array], Array]
"""(k, z) → power in km/s of shape (len(z), len(k))."""
# Pixels count as evenly spaced if each step is within this of a whole number of the usual one.
_GRID_TOLERANCE = 0.25


@dataclass(frozen=True, kw_only=True, eq=False)
class FftSums:
    """Sums for each bin, in the order k + Nk·z. `FftSums(**arrays)` rebuilds them from `vars(sums)`.

    With n the number of a chunk's modes in a bin and s the sum of their power, `modes` is Σn, `power_sum`
    Σs, `modes_squared` Σn², `power_squared` Σs² and `power_times_modes` Σsn. `k_sum`, `z_sum` and
    `theory_sum` run over the modes.
    """

    chunks: Array
    modes: Array
    power_sum: Array
    modes_squared: Array
    power_squared: Array
    power_times_modes: Array
    k_sum: Array
    z_sum: Array
    theory_sum: Array

    def __add__(self, other: "FftSums") -> "FftSums":
        return FftSums(**{name: value + getattr(other, name) for name, value in vars(self).items()})

    @property
    def power(self) -> Array:
        """The mean power of the modes in km/s. This and the other means are NaN in an empty bin."""
        return self._per_mode(self.power_sum)

    @property
    def error(self) -> Array:
        """From the scatter between chunks, so it includes the correlations of a chunk's modes."""
        mean = self.power
        scatter = self.power_squared - 2 * mean * self.power_times_modes + mean**2 * self.modes_squared
        bessel = self.chunks / np.where(self.chunks > 1, self.chunks - 1, np.nan)
        return self._per_mode(np.sqrt(np.maximum(scatter, 0) * bessel))

    @property
    def k(self) -> Array:
        return self._per_mode(self.k_sum)

    @property
    def z(self) -> Array:
        return self._per_mode(self.z_sum)

    @property
    def theory(self) -> Array:
        """The theory given to `fft_sums`, averaged over the same modes. NaN if none was given."""
        return self._per_mode(self.theory_sum)

    def _per_mode(self, total: Array) -> Array:
        return total / np.where(self.modes > 0, self.modes, np.nan)


@dataclass(frozen=True, eq=False)
class ChunkPower:
    """The modes with k > 0 (s/km) of one chunk of a stack. Powers are in km/s."""

    z: float
    k: Array
    raw: Array
    """Shape (forests, modes)."""
    noise: float
    window_squared: Array


def fft_sums(
    stacks: Iterable[ForestStack], bins: Bins, *, chunks: int, theory: Theory | None = None
) -> FftSums:
    """Accumulate (P_raw − P_noise) / W². A chunk whose mean redshift is outside the bins is left out."""
    if chunks < 1:
        raise QmleError("setting chunks: it must be at least 1")
    totals = {field.name: np.zeros(bins.shape) for field in fields(FftSums)}
    for stack in stacks:
        for chunk in chunk_powers(stack, chunks):
            if bins.z_range[0] <= chunk.z < bins.z_range[1]:
                row = round(float(bins.z_position(np.array(chunk.z))))
                for name, values in _band_sums(chunk, bins.k_edges, theory).items():
                    totals[name][row] += values
    return FftSums(**{name: values.ravel() for name, values in totals.items()})


def chunk_powers(stack: ForestStack, chunks: int) -> Iterator[ChunkPower]:
    """Split the good pixels into equal parts, the last taking the remainder, and transform each."""
    good = np.flatnonzero(stack.ivar > 0)
    good = good[np.argsort(stack.wavelength[good])]
    size = len(good) // chunks
    if size < 2:
        return
    all_slots = _grid_slots(stack.wavelength[good], stack.source)
    for part in np.split(np.arange(len(good)), size * np.arange(1, chunks)):
        pixels = good[part]
        slots = all_slots[part] - all_slots[part[0]]
        count = slots[-1] + 1
        wavelength = stack.wavelength[pixels].astype(float)
        # On a linear grid this is the mean width, as if the pixels were even in velocity.
        pixel_width = float(np.ptp(velocity(wavelength))) / slots[-1]
        filled = np.zeros((len(stack), count))
        filled[:, slots] = stack.deltas[:, pixels]
        modes = np.fft.rfft(filled)[:, 1:]
        k = 2 * np.pi * np.fft.rfftfreq(count, pixel_width)[1:]
        yield ChunkPower(
            z=float(redshift(wavelength).mean()),
            k=k,
            raw=(modes.real**2 + modes.imag**2) * pixel_width / count,
            noise=float(np.sum(1 / stack.ivar[pixels])) * pixel_width / count,
            window_squared=_window_squared(stack, pixels, k, pixel_width),
        )


def _grid_slots(wavelength: Array, source: str) -> Array:
    """Each pixel's index on the full grid, which is even in λ or in ln λ."""
    gaps = [np.diff(np.log(wavelength.astype(float))), np.diff(wavelength)]
    steps = min((gap / np.median(gap) for gap in gaps), key=_distance_from_whole)
    whole_steps = np.rint(steps).astype(int)
    if not _distance_from_whole(steps) < _GRID_TOLERANCE or whole_steps.min() < 1:
        raise QmleError(f"{source}: the FFT estimator needs pixels evenly spaced in λ or ln λ")
    return np.r_[0, np.cumsum(whole_steps)]


def _distance_from_whole(values: Array) -> float:
    return float(np.max(abs(values - np.rint(values))))


def _window_squared(stack: ForestStack, pixels: Array, k: Array, pixel_width: float) -> Array:
    """W²(k), from the chunk's mean line-spread function where there is a resolution matrix."""
    if stack.resolution_matrix is not None:
        kernel = stack.resolution_matrix[pixels].mean(axis=0)
        return abs(np.exp(1j * pixel_width * np.outer(k, np.arange(len(kernel)))) @ kernel) ** 2
    if stack.resolution_sigma is None:
        raise QmleError(f"{stack.source}: the FFT estimator needs a resolution")
    return spectrograph_window(k, stack.resolution_sigma, pixel_width) ** 2


def _band_sums(chunk: ChunkPower, k_edges: Array, theory: Theory | None) -> dict[str, Array]:
    """One chunk's terms of `FftSums`, for each k band."""
    band = np.searchsorted(k_edges, chunk.k, side="right") - 1
    used = (band >= 0) & (band < len(k_edges) - 1)
    k = chunk.k[used]
    forests = len(chunk.raw)
    member = (band[used, None] == np.arange(len(k_edges) - 1)).astype(float)  # (modes, bands)
    n = member.sum(axis=0)
    s = (chunk.raw[:, used] - chunk.noise) @ (member / chunk.window_squared[used, None])  # (forests, bands)
    expected = n * np.nan if theory is None else theory(k, np.array([chunk.z]))[0] @ member
    return {
        "chunks": forests * (n > 0),
        "modes": forests * n,
        "power_sum": s.sum(axis=0),
        "modes_squared": forests * n**2,
        "power_squared": (s**2).sum(axis=0),
        "power_times_modes": s.sum(axis=0) * n,
        "k_sum": forests * (k @ member),
        "z_sum": forests * n * chunk.z,
        "theory_sum": forests * expected,
    }


# MERGED: An FFT estimator beside the optimal one, on the same clean and masked spectra (paper, section 5).

_SHOWN_Z = 2.4
_HIGHEST_K = 0.03


def fft_study(inputs: Inputs, paper: Numbers) -> Outcome:
    results = {run: inputs.result(run) for run in ("clean", "masked")}
    ffts = {run: FftSums(**np.load(inputs.path(f"fft_{run}"))) for run in results}
    claims = []
    for run, result in results.items():
        claims.append(fits_claim(f"chi2 of QMLE, {run}", chi2_of(result), degrees_of_freedom(result)))
        claims.append(_fft_misses_claim(run, ffts[run], true_power(result)))
    return Outcome(claims, _figure(results, ffts))


def _fft_misses_claim(run: str, fft: FftSums, truth: Array) -> Claim:
    pulls = (fft.power - truth) / fft.error
    pulls = pulls[np.isfinite(pulls)]
    return Claim(
        f"chi2 of the FFT against the same truth, {run}",
        paper=len(pulls) + SIGMAS * np.sqrt(2 * len(pulls)),
        ours=pulls @ pulls,
        tolerance=0,
        basis="the methods differ: 3 sigma above the degrees of freedom",
        relation="at least",
    )


def _figure(results: dict[str, Result], ffts: dict[str, FftSums]) -> Figure:
    figure = Figure((PAGE, 3.0))
    left, right = figure.subplots(1, 2)
    clean, fft = results["clean"], ffts["clean"]
    truth = true_power(clean)
    row = at_z(clean, _SHOWN_Z) & (clean.k < _HIGHEST_K)
    curves = {
        "QMLE": (clean.power, clean.error, truth),
        "FFT": (fft.power, fft.error, truth),
        "FFT, against the truth averaged over its modes": (fft.power, fft.error, fft.theory),
    }
    for series, (label, (power, error, reference)) in enumerate(curves.items()):
        residual = 100 * (power / reference - 1)
        points(left, series, clean.k[row], residual[row], (100 * error / reference)[row], label=label)
    shifts = [results["masked"].power - clean.power, ffts["masked"].power - fft.power]
    for series, shift in enumerate(shifts):
        points(right, series, clean.k[row], 100 * (shift / truth)[row])
    left.set(title=f"{clean.forests:,} clean spectra, $z = {_SHOWN_Z}$", ylabel=RESIDUAL_LABEL)
    right.set(title="The same spectra with masks", ylabel="change of $P$ [%]")
    for axes in (left, right):
        zero_line(axes)
        axes.set(xscale="log", xlabel=K_LABEL)
    figure.legend(loc="outside lower center", ncols=3)
    return figure
