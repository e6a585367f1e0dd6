"""All settings of an estimate, for the command line, Python and the workflow. See docs/settings.md."""

from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, ValidationError, model_validator

from qmle.bins import Bins
from qmle.errors import QmleError
from qmle.settings.binning import KBins, ZBins
from qmle.settings.bootstrap import MAX_BOOTSTRAP_ENTRIES, Bootstrap
from qmle.settings.cuts import Cuts
from qmle.settings.input import Input
from qmle.settings.limits import MAX_BINS, MAX_PIXELS, MAX_WINDOW_ENTRIES
from qmle.settings.messages import describe
from qmle.settings.model import Fiducial, Marginalize, Resolution
from qmle.settings.section import Section
from qmle.settings.values import (
    AnyCase,
    Integer,
    Numeric,
    Positive,
)


class Settings(Section):
    """Everything that decides an estimate. Build it with `parse_settings`."""

    k_bins: KBins = KBins()
    z_bins: ZBins = ZBins()
    fiducial: Fiducial = Fiducial()
    resolution: Resolution = Resolution()
    marginalize: Marginalize = Marginalize()
    nyquist_fraction: Positive | None = 0.85
    min_pixels: Integer = Field(default=100, ge=4, le=MAX_PIXELS)
    iterations: Integer = Field(default=1, ge=1)
    smoothing: Annotated[Literal["linear", "log"], AnyCase] = "log"
    fisher: Annotated[Literal["fast", "exact", "tridiagonal"], AnyCase] = "fast"
    fisher_threshold: Positive | None = None
    accuracy: Integer = Field(default=1, ge=1, le=4)
    window_subdivisions: Annotated[int, Field(ge=1, le=16), Numeric] | None = None
    chunks: Integer = Field(default=1, ge=1, le=1000)
    noise_smoothing_pixels: Annotated[float, Field(gt=0, le=MAX_PIXELS), Numeric] | None = None
    cuts: Cuts = Cuts()
    input: Input = Input()
    bootstrap: Bootstrap = Bootstrap()

    @property
    def bins(self) -> Bins:
        z = self.z_bins
        return Bins(self.k_bins.all_edges, z.first + z.width * np.arange(z.count), z.width)

    @property
    def keeps_terms(self) -> bool:
        """Whether each forest's own part of the sums is kept, as the bootstrap needs."""
        return self.bootstrap.realizations > 0

    @model_validator(mode="after")
    def _check_modes(self) -> Self:
        if self.fisher != "tridiagonal":
            self._refuse_unused(["fisher_threshold"], "`fisher: tridiagonal`")
        if self.fisher == "exact":
            self._refuse_unused(["accuracy"], "`fisher: fast` or `tridiagonal`")
        return self

    @model_validator(mode="after")
    def _check_size(self) -> Self:
        bands, redshifts = len(self.k_bins.all_edges) - 1, self.z_bins.count
        size = bands * redshifts
        if size > MAX_BINS:
            raise ValueError(f"k_bins and z_bins make {size} bins; the limit is {MAX_BINS}. Use fewer bins")
        fine = bands * (self.window_subdivisions or 0) * (2 * redshifts + 1)
        if size * fine > MAX_WINDOW_ENTRIES:
            raise ValueError(
                f"window_subdivisions makes a window matrix of {size} × {fine}; the limit is "
                f"{MAX_WINDOW_ENTRIES} entries. Use fewer subdivisions or fewer bins"
            )
        if size * self.bootstrap.realizations > MAX_BOOTSTRAP_ENTRIES:
            raise ValueError(
                f"bootstrap.realizations is too large for {size} bins; "
                f"the limit there is {MAX_BOOTSTRAP_ENTRIES // size}"
            )
        return self


def parse_settings(mapping: Any) -> Settings:
    """Check a mapping of settings. A fault raises `QmleError`, which names the key."""
    try:
        return Settings.model_validate(mapping)
    except ValidationError as error:
        raise QmleError(describe(error, Settings)) from None
