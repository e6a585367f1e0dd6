"""Whether there are quasars enough at each wavelength for qsonic's fits and for a calibration."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from qmle.errors import QmleError
from qmle.tables.column_names import Quantity
from qmle.tables.table_file import read_table
from qmle.units import Array

# qsonic fits the variance of δ in bins of this width.
_BIN_ANGSTROM = 120
# qsonic gives up on a bin that has fewer spectra than this.
_FEWEST_IN_BIN = 25
# qsonic stops if it has to give up on more than this share of the bins.
_MOST_EMPTY_SHARE = 0.4
# qsonic draws a cubic spline through the bins, which needs four of them.
_FEWEST_BINS = 4
# Each bin is split again by noise level, so in practice it needs about this many spectra.
_AMPLE_IN_BIN = 200
# The columns of the calibrations that qsonic and picca write.
_NOISE_FACTOR = Quantity("eta")
_STACKED_FLUX = Quantity("stacked_flux", "stack")
_BIN_CENTRE = Quantity("lambda", "loglam")


@dataclass(frozen=True, eq=False)
class Coverage:
    """The observed wavelengths in Å at which each spectrum's region begins and ends, shape (spectra,).

    The region is the part of the rest frame that qsonic fits: the forest, a side band or a calibration's.
    """

    blue: Array
    red: Array

    @classmethod
    def of(cls, z: Array, rest_frame: tuple[float, ...], observed: tuple[float, ...]) -> Self:
        """The coverage of quasars at the redshifts z, with each region cut to the `observed` range."""
        blue, red = (np.clip((1 + z) * end, observed[0], observed[1]) for end in rest_frame)
        return cls(blue, red)

    @property
    def observed(self) -> tuple[float, float]:
        """The narrowest range of whole Å that loses no pixel."""
        return float(math.floor(self.blue.min())), float(math.ceil(self.red.max()))

    def count(self, low: Array, high: Array) -> Array:
        """How many spectra overlap each of the wavelength ranges from `low` to `high`."""
        begun = np.searchsorted(np.sort(self.blue), high, side="right")
        ended = np.searchsorted(np.sort(self.red), low, side="left")
        return begun - ended

    def range_with(self, fewest: int) -> tuple[float, float] | None:
        """The longest range in which every wavelength has at least `fewest` spectra, or None."""
        wavelength = np.arange(self.observed[0], self.observed[1] + 1)
        return _longest_run(wavelength, self.count(wavelength, wavelength) >= fewest)

    def ample_range(self) -> tuple[float, float] | None:
        """The longest range with spectra enough for qsonic's fit of the variance. None if it is too short."""
        ample = self.range_with(_AMPLE_IN_BIN)
        if ample is None or ample[1] - ample[0] < _FEWEST_BINS * _BIN_ANGSTROM:
            return None
        return ample


def is_observed(z: Array, rest_frame: tuple[float, ...], observed: tuple[float, ...], share: float) -> Array:
    """qsonic's own cut: true for quasars with at least this share of the region in the observed range."""
    margin = share * (rest_frame[1] - rest_frame[0])
    z_lowest = observed[0] / (rest_frame[1] - margin) - 1
    z_highest = observed[1] / (rest_frame[0] + margin) - 1
    return (z >= z_lowest) & (z <= z_highest)


def check_enough(coverage: Coverage) -> None:
    """Refuse a sample that is so small, or spans so few Å, that qsonic is sure to fail on it."""
    low, high = coverage.observed
    bins = round((high - low) / _BIN_ANGSTROM)
    edges = np.linspace(low, high, max(bins, 1) + 1)
    filled = coverage.count(edges[:-1], edges[1:]) >= _FEWEST_IN_BIN
    if 1 - filled.mean() > _MOST_EMPTY_SHARE:
        raise QmleError(too_few_message(coverage))
    if bins < _FEWEST_BINS:
        raise QmleError(
            f"the spectra span only {low:g} to {high:g} Å, and qsonic needs "
            f"{_FEWEST_BINS * _BIN_ANGSTROM} Å; widen `survey.raw.observed`, or add redshifts"
        )


def too_few_message(coverage: Coverage) -> str:
    """The message for a sample with too few quasars. It names a narrower range if one would do."""
    low, high = coverage.observed
    cure = "give a catalogue with more quasars, a thousand or more"
    ample = coverage.ample_range()
    if ample and ample != (low, high):
        cure = f"narrow `survey.raw.observed` to [{ample[0]:g}, {ample[1]:g}], or give more quasars"
    return (
        f"too few quasars: {len(coverage.blue)} spectra cover {low:g} to {high:g} Å, and qsonic's fit of "
        f"their variance needs about {_AMPLE_IN_BIN} at most wavelengths; {cure}"
    )


def check_calibrators(calibrators: Coverage, observed: tuple[float, float], rest: tuple[float, ...]) -> int:
    """Return the smallest number of calibrating spectra at any wavelength, or refuse it as too small.

    Every forest is divided by the stack of these spectra, and so takes on the stack's noise.
    """
    wavelength = np.arange(observed[0], observed[1] + 1)
    fewest = int(calibrators.count(wavelength, wavelength).min())
    if fewest < _FEWEST_IN_BIN:
        ample = calibrators.range_with(_FEWEST_IN_BIN) if len(calibrators.blue) else None
        narrow = f"narrow `survey.raw.observed` to [{ample[0]:g}, {ample[1]:g}], " if ample else ""
        middle = (rest[0] + rest[1]) / 2
        raise QmleError(
            f"too few quasars calibrate {observed[0]:g} to {observed[1]:g} Å; give quasars from z = "
            f"{observed[0] / middle - 1:.2f} to {observed[1] / middle - 1:.2f} in `calibration.quasars` "
            f"(DR1 has them in QSO_cat_iron_cumulative), {narrow}or turn `calibration` off"
        )
    return fewest


def check_calibration_file(path: Path, observed: tuple[float, float], noise: bool) -> None:
    """Refuse a calibration of the noise, or else of the flux, that does not span the `observed` range.

    qsonic would extrapolate it without a word, and so spoil the flux or the noise.
    """
    if noise:
        table = read_table(path, [_NOISE_FACTOR], extensions=["VAR_FUNC"])
        factor = table.need(_NOISE_FACTOR, " in the HDU VAR_FUNC, as in qsonic's attributes.fits")
        # A bin that qsonic could not fit has no error.
        measured = table.numbers("e_var_lss" if "e_var_lss" in table.cells else factor) > 0
    else:
        table = read_table(path, [_STACKED_FLUX], extensions=["STACKED_FLUX", "STACK_DELTAS"])
        measured = table.numbers(table.need(_STACKED_FLUX, ", as in qsonic's attributes.fits")) != 0
    name = table.need(_BIN_CENTRE)
    centres = table.numbers(name) if name == "lambda" else 10 ** table.numbers(name)
    if measured.sum() < 2:
        raise QmleError(f"{path}: it holds no calibration; give qsonic's attributes.fits")
    step = centres[1] - centres[0]
    # Gaps are harmless: qsonic bridges those of the noise, and leaves the flux as it is in a masked line.
    calibrated = centres[measured] if noise else centres
    low = calibrated[0] - step / 2
    high = calibrated[-1] + step / 2
    slack = step / 2 + 1
    if low - slack > observed[0] or high + slack < observed[1]:
        what = "noise" if noise else "flux"
        raise QmleError(
            f"{path}: it calibrates the {what} only from {low:.0f} to {high:.0f} Å, but "
            f"the spectra span {observed[0]:g} to {observed[1]:g}; calibrate with more quasars, narrow "
            "`survey.raw.observed`, or turn `calibration` off"
        )


def _longest_run(wavelength: Array, good: Array) -> tuple[float, float] | None:
    """The first and last wavelength of the longest stretch in which `good` is true. None if it never is."""
    steps = np.diff(good.astype(int), prepend=0, append=0)
    starts, stops = np.flatnonzero(steps == 1), np.flatnonzero(steps == -1)
    if len(starts) == 0:
        return None
    best = np.argmax(stops - starts)
    return float(wavelength[starts[best]]), float(wavelength[stops[best] - 1])
