"""The k bands and z bins, and the limits on an estimate's size."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from qmle.settings.section import Integer, Listed, NonNegative, Positive, Section, check_increasing, is_null
from qmle.units import Array

# Anything larger than these is refused before its memory is taken. The pixels are those of one piece.
MAX_BINS = 8000
MAX_Z_BINS = 500
MAX_PIXELS = 15000
MAX_WINDOW_ENTRIES = MAX_BINS**2


class KBins(Section):
    """The bands of wavenumber k, in s/km, in which the power is measured.

    Bands of equal width come first, and bands of equal width in log k follow them. If you describe only one
    of the two kinds, you get none of the other. You may instead list all the `edges`. A band's centre is the
    mean of its two edges. See docs/how-to/settings.md#bands-of-k.
    """

    start: NonNegative = 0.0
    """The lower edge of the first band, in s/km. It must be above 0 if there are no linear bands."""
    linear_count: Integer = Field(default=60, ge=0, le=MAX_BINS)
    """The number of linear bands."""
    linear_width: Positive = 5e-4
    """The width of each linear band, in s/km."""
    log_count: Integer = Field(default=25, ge=0, le=MAX_BINS)
    """The number of logarithmic bands, which begin where the linear ones end."""
    log_width: Positive = 0.01
    """The width of each logarithmic band in log₁₀ k. A width of 0.1 gives ten bands per decade."""
    edges: Annotated[tuple[NonNegative, ...], Listed] | None = None
    """The edges of all bands in s/km, in increasing order. They take the place of the other five keys."""

    @classmethod
    def _expand(cls, value: Any) -> Any:
        if isinstance(value, list | tuple | np.ndarray):
            return {"edges": value}
        if not isinstance(value, Mapping):
            return value
        has_linear = _asks_for_bands(value, "linear")
        has_log = _asks_for_bands(value, "log")
        if is_null(value.get("edges")):
            # Whoever describes one kind of band does not expect the default bands of the other kind too.
            if has_linear and not has_log:
                return {"log_count": 0, **value}
            if has_log and not has_linear:
                return {"linear_count": 0, **value}
            return value
        is_dump_of_every_key = value.keys() == cls.model_fields.keys()
        if (has_linear or has_log) and not is_dump_of_every_key:
            raise ValueError("give either `edges`, or counts and widths, not both")
        # A count of 0 asks for no bands, so it does not contradict the edges.
        return {key: item for key, item in value.items() if not (key.endswith("_count") and str(item) == "0")}

    @property
    def all_edges(self) -> Array:
        """The edges of all bands in s/km, whichever way they were given."""
        if self.edges is not None:
            return np.array(self.edges)
        return _edges(self.start, self.linear_count, self.linear_width, self.log_count, self.log_width).copy()

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.edges is not None:
            if self.model_copy(update={"edges": None}) != KBins():
                raise ValueError("give either `edges`, or `start`, counts and widths, not both")
            check_increasing("edges", self.edges, 2)
            return self
        if self.linear_count + self.log_count == 0:
            raise ValueError("there is no band; set `linear_count` or `log_count` above 0")
        if self.linear_count == 0 and self.start == 0:
            raise ValueError(
                "log bands cannot begin at k = 0; set `start` above 0, "
                "or put linear bands first with `linear_count` and `linear_width`"
            )
        if self.log_count * self.log_width > 20:
            raise ValueError("the log bands span more than 20 decades; `log_width` is in dex")
        check_increasing("edges", self.all_edges.tolist(), 2)
        return self


class ZBins(Section):
    """The redshift bins in which the power is measured.

    The bins are triangular: a pixel between two centres counts towards both, and more towards the nearer one.
    Pixels more than half a `width` below the first centre or above the last are cut. See
    docs/how-to/settings.md#redshift-bins.
    """

    first: NonNegative = 2.0
    """The redshift at the centre of the first bin."""
    width: Positive = 0.2
    """The distance in redshift from one centre to the next."""
    count: Integer = Field(default=14, ge=1)
    """The number of bins, which may be up to 500."""


def _asks_for_bands(given: Mapping[str, Any], kind: str) -> bool:
    """Whether the given keys describe some `linear` or `log` bands, and do not turn them off."""
    is_mentioned = f"{kind}_count" in given or f"{kind}_width" in given
    return is_mentioned and str(given.get(f"{kind}_count")) != "0"


@lru_cache(maxsize=16)
def _edges(start: float, linear_count: int, linear_width: float, log_count: int, log_width: float) -> Array:
    linear = start + linear_width * np.arange(linear_count + 1)
    logarithmic = linear[-1] * 10 ** (log_width * np.arange(1, log_count + 1))
    return np.r_[linear, logarithmic]
