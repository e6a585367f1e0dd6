"""A plain FFT estimator, to compare the optimal one with (paper, section 5).

Each chunk of a forest goes to one z bin, gaps are filled with δ = 0, and modes are averaged without weights.
Nothing corrects for masks or continuum errors. The comparison is drawn in fft_comparison.py, so that an edit
to its figure does not repeat the estimate.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from qmle.bins import Bins
from qmle.errors import QmleError
from qmle.forest import ForestStack
from qmle.units import Array, redshift, spectrograph_window, velocity

Theory = Callable[[Array, Array], Array]
"""A model that takes k in s/km and z, and returns the power in km/s, shape (len(z), len(k))."""

# Pixels lie on an even grid if every step between them, in units of the median step, is this near to a
# whole number. Steps of more than one are gaps.
_GRID_TOLERANCE = 0.25


@dataclass(frozen=True, kw_only=True, eq=False)
class FftSums:
    """The sums from which the FFT estimate and its error follow. Each has shape (bins,), in order k + Nk·z.

    With n the number of a chunk's modes in a bin and s the sum of their power, `modes` is Σn, `power_sum`
    Σs, `modes_squared` Σn², `power_squared` Σs² and `power_times_modes` Σsn, over the `chunks` that have
    n > 0. `k_sum`, `z_sum` and `theory_sum` run over the modes.

    The sums are stored as the arrays of `vars(sums)`, and `FftSums(**arrays)` rebuilds them.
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

    def __add__(self, other: Self) -> Self:
        totals = {name: value + getattr(other, name) for name, value in vars(self).items()}
        return replace(self, **totals)

    @property
    def power(self) -> Array:
        """The mean power of the modes in km/s. This and the other means are NaN in an empty bin."""
        return self._per_mode(self.power_sum)

    @property
    def error(self) -> Array:
        """The error of `power`. It comes from the scatter between chunks, so modes may be correlated."""
        mean = self.power
        scatter = self.power_squared - 2 * mean * self.power_times_modes + mean**2 * self.modes_squared
        bessel_correction = self.chunks / np.where(self.chunks > 1, self.chunks - 1, np.nan)
        return self._per_mode(np.sqrt(np.maximum(scatter, 0) * bessel_correction))

    @property
    def k(self) -> Array:
        """The mean k of the modes in s/km."""
        return self._per_mode(self.k_sum)

    @property
    def z(self) -> Array:
        """The mean redshift of the modes."""
        return self._per_mode(self.z_sum)

    @property
    def theory(self) -> Array:
        """The theory given to `fft_sums`, averaged over the same modes. It is NaN if none was given."""
        return self._per_mode(self.theory_sum)

    def _per_mode(self, total: Array) -> Array:
        return total / np.where(self.modes > 0, self.modes, np.nan)


@dataclass(frozen=True, eq=False)
class ChunkPower:
    """The modes with k > 0 (s/km) of one chunk of a stack. Powers are in km/s."""

    z: float
    k: Array
    raw: Array
    """The power of each forest before the noise and the window are removed, shape (forests, modes)."""
    noise: float
    """The power of the noise, which is the same at every k."""
    window_squared: Array
    """W²(k) of the spectrograph, shape (modes,)."""


def fft_sums(
    stacks: Iterable[ForestStack], bins: Bins, *, chunks: int, theory: Theory | None = None
) -> FftSums:
    """Cut each forest into so many `chunks`, and sum (P_raw − P_noise) / W² over their modes in each bin.

    A chunk whose mean redshift is outside the bins is left out.
    """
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
    """Split the good pixels into equal chunks, the last taking the remainder, and yield the power of each."""
    good = np.flatnonzero(stack.ivar > 0)
    good = good[np.argsort(stack.wavelength[good])]
    size = len(good) // chunks
    if size < 2:
        return
    all_slots = _grid_slots(stack.wavelength[good], stack.source)
    for part in np.split(np.arange(len(good)), size * np.arange(1, chunks)):
        pixels = good[part]
        slots = all_slots[part] - all_slots[part[0]]
        slot_count = slots[-1] + 1
        wavelength = stack.wavelength[pixels].astype(float)
        # On a grid that is even in λ this is the mean width: the FFT treats the pixels as even in velocity.
        pixel_width = float(np.ptp(velocity(wavelength))) / slots[-1]
        filled = np.zeros((len(stack), slot_count))
        filled[:, slots] = stack.deltas[:, pixels]
        modes = np.fft.rfft(filled)[:, 1:]
        k = 2 * np.pi * np.fft.rfftfreq(slot_count, pixel_width)[1:]
        yield ChunkPower(
            z=float(redshift(wavelength).mean()),
            k=k,
            raw=(modes.real**2 + modes.imag**2) * pixel_width / slot_count,
            noise=float(np.sum(1 / stack.ivar[pixels])) * pixel_width / slot_count,
            window_squared=_window_squared(stack, pixels, k, pixel_width),
        )


def _grid_slots(wavelength: Array, source: str) -> Array:
    """Each pixel's index on the full grid, which is even in λ or in ln λ."""
    log_steps = np.diff(np.log(wavelength.astype(float)))
    linear_steps = np.diff(wavelength)
    steps = min(
        log_steps / np.median(log_steps), linear_steps / np.median(linear_steps), key=_distance_from_whole
    )
    whole_steps = np.rint(steps).astype(int)
    if not _distance_from_whole(steps) < _GRID_TOLERANCE or whole_steps.min() < 1:
        raise QmleError(f"{source}: the FFT estimator needs pixels evenly spaced in λ or ln λ")
    return np.r_[0, np.cumsum(whole_steps)]


def _distance_from_whole(values: Array) -> float:
    """The largest distance of any of the values from a whole number."""
    return float(np.max(abs(values - np.rint(values))))


def _window_squared(stack: ForestStack, pixels: Array, k: Array, pixel_width: float) -> Array:
    """W²(k), from the chunk's mean line-spread function where there is a resolution matrix."""
    if stack.resolution_matrix is not None:
        kernel = stack.resolution_matrix[pixels].mean(axis=0)
        phases = np.exp(1j * pixel_width * np.outer(k, np.arange(len(kernel))))
        return abs(phases @ kernel) ** 2
    if stack.resolution_sigma is None:
        raise QmleError(f"{stack.source}: the FFT estimator needs a resolution")
    return spectrograph_window(k, stack.resolution_sigma, pixel_width) ** 2


def _band_sums(chunk: ChunkPower, k_edges: Array, theory: Theory | None) -> dict[str, Array]:
    """What one chunk adds to each field of `FftSums`, shape (k bands,). That class defines n and s."""
    band = np.searchsorted(k_edges, chunk.k, side="right") - 1
    used = (band >= 0) & (band < len(k_edges) - 1)
    k = chunk.k[used]
    forests = len(chunk.raw)
    member = (band[used, None] == np.arange(len(k_edges) - 1)).astype(float)  # (modes, bands)
    n = member.sum(axis=0)
    s = (chunk.raw[:, used] - chunk.noise) @ (member / chunk.window_squared[used, None])  # (forests, bands)
    expected = np.full_like(n, np.nan) if theory is None else theory(k, np.array([chunk.z]))[0] @ member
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
