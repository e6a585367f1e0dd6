"""The settings that leave forests and pixels out: `cuts` and `masks`."""

from typing import Annotated, Any, Self

import numpy as np
from pydantic import (
    BeforeValidator,
    Field,
    field_validator,
    model_validator,
)

from qmle.settings.absorber_list import Absorbers
from qmle.settings.id_list import Ids
from qmle.settings.section import (
    FILE_NOT_READ,
    Finite,
    Listed,
    Positive,
    Section,
    is_null,
    to_list,
)
from qmle.units import LYA_ANGSTROM, Array

# The atmosphere passes no shorter wavelength, and no quasar's rest frame is masked at a longer one.
_ATMOSPHERE_LIMIT_ANGSTROM = 3000.0
SHORTEST_ANGSTROM = 800.0
"""An interval that ends below this is in another unit than Å, in any frame."""


class Cuts(Section):
    """Cuts leave out whole forests or single pixels. The summary counts what each cut has removed."""

    min_snr: Finite | None = None
    """Leave out forests whose signal-to-noise ratio is below this. That ratio is the mean of (1 + δ) √ivar
    over the forest's pixels, before any rebinning.
    """
    rest_frame: Annotated[tuple[Positive, Positive], Listed] | None = None
    """Keep only the wavelengths `[low, high]`, in Å in the quasar's rest frame, such as `[1050, 1180]` for
    the forest. Every quasar then needs a redshift.
    """
    exclude_ids: Ids = Field(default=(), validate_default=True)
    """The IDs or names of quasars to leave out, or a file that lists them, such as a copy of a result's
    `worst_forests.txt`. See docs/reference/tables.md.
    """
    outlier_sigma: Positive | None = None
    """Mask pixels whose |δ| is above this many times the expected scatter, which is √(noise variance +
    fiducial signal variance). A usual value is 7. It also masks fill values, such as a run of equal numbers.
    See docs/reference/warnings.md.
    """

    def in_rest_frame(self, wavelength: Array, z_qso: float | None) -> Array:
        """Which observed wavelengths in Å `rest_frame` keeps. Without it or a redshift, all are kept."""
        if self.rest_frame is None or z_qso is None:
            return np.ones(len(wavelength), bool)
        low, high = self.rest_frame
        rest = wavelength / (1 + z_qso)
        return (rest >= low) & (rest <= high)

    @field_validator("rest_frame")
    @classmethod
    def _check_range(cls, limits: tuple[float, float] | None) -> tuple[float, float] | None:
        if limits is not None and limits[0] >= limits[1]:
            raise ValueError("must be [low, high] in Å, with low below high")
        return limits


def to_intervals(value: Any) -> Any:
    """A list of intervals [low, high]. A single interval may stand alone, outside any list."""
    is_file_name = isinstance(value, str) and not is_null(value) and not value.lstrip().startswith("[")
    if is_file_name:
        raise ValueError(FILE_NOT_READ)
    items = to_list(value)
    has_two_items = isinstance(items, list | tuple) and len(items) == 2
    # An item with a comma in it is the text of a whole interval.
    if has_two_items and np.isscalar(items[0]) and "," not in str(items[0]):
        return [items]
    return items


_Intervals = Annotated[
    tuple[Annotated[tuple[Positive, Positive], Listed], ...], BeforeValidator(to_intervals)
]


class Masks(Section):
    """Masks leave out stretches of the spectra, such as sky lines and damped Lyα absorbers (DLAs).

    See docs/how-to/masks.md.
    """

    observed: _Intervals = ()
    """Intervals `[low, high]` of observed wavelength to mask, in Å in vacuum, or a file of them. One interval
    may stand alone, without the outer list.
    """
    rest_frame: _Intervals = ()
    """Intervals `[low, high]` to mask in each quasar's rest frame, in Å, or a file of them. Every quasar then
    needs a redshift.
    """
    absorbers: Absorbers | None = None
    """The strong absorbers to mask: a file that lists them, or a list of rows `[quasar, z, log10 N_HI]`. See
    docs/reference/tables.md.
    """
    absorber_width: Positive = 1.0
    """The full width of an absorber's mask, in units of the absorber's equivalent width."""
    correct_wings: bool = True
    """Divide the flux by each absorber's damping wings outside its mask. Set it to `false` for deltas in
    which qsonic or picca has corrected the wings already.
    """

    @property
    def are_set(self) -> bool:
        """Whether there is any interval or catalogue of absorbers to mask."""
        return bool(self.observed or self.rest_frame or self.absorbers)

    def in_wrong_frame(self, frame: str, z_range: tuple[float, float]) -> list[tuple[float, float]]:
        """The intervals of "observed" or "rest_frame" whose wavelengths only suit the other frame.

        `z_range` is that of the forests, since spectra from space do reach into the ultraviolet.
        """
        if frame == "rest_frame":
            return [(low, high) for low, high in self.rest_frame if low > _ATMOSPHERE_LIMIT_ANGSTROM]
        bluest, reddest = (LYA_ANGSTROM * (1 + z) for z in z_range)
        if reddest < _ATMOSPHERE_LIMIT_ANGSTROM:
            return []
        return [(low, high) for low, high in self.observed if high < min(bluest, _ATMOSPHERE_LIMIT_ANGSTROM)]

    @field_validator("observed", "rest_frame")
    @classmethod
    def _check_intervals(cls, intervals: tuple[tuple[float, float], ...]) -> tuple[tuple[float, float], ...]:
        for low, high in intervals:
            if low >= high or high < SHORTEST_ANGSTROM:
                raise ValueError(
                    f"each must be [low, high] in Å, with low below high, not [{low:g}, {high:g}]"
                )
        return intervals

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.absorbers is None:
            self._refuse_unused(["absorber_width", "correct_wings"], "`absorbers`")
        return self
