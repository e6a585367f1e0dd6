"""All settings of an estimate, for the command line, Python and the workflow. See docs/how-to/settings.md."""

from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, ValidationError, ValidationInfo, field_validator, model_validator

from qmle.bins import Bins
from qmle.errors import QmleError
from qmle.quasar_index import POSITION_CARDS
from qmle.settings.binning import MAX_BINS, MAX_PIXELS, MAX_WINDOW_ENTRIES, MAX_Z_BINS, KBins, ZBins
from qmle.settings.estimation import (
    DEFAULT_REALIZATIONS,
    AsLyspeq,
    Bootstrap,
    CrossExposure,
    Fiducial,
    Marginalize,
    Resolution,
)
from qmle.settings.fault_messages import describe
from qmle.settings.input import Input
from qmle.settings.section import AnyCase, Integer, KeyWithoutEffect, Numeric, Positive, Section, Switchable
from qmle.settings.selection import Cuts, Masks
from qmle.settings.splits import Splits, cards_of, check_split_size
from qmle.settings.systematics import Systematics
from qmle.units import Array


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
    fisher_sample: Annotated[float, Field(gt=0, le=1), Numeric] | None = None
    accuracy: Integer = Field(default=1, ge=1, le=4)
    window_subdivisions: Annotated[int, Field(ge=1, le=16), Numeric] | None = None
    chunks: Integer = Field(default=1, ge=1, le=1000)
    chunk_length: Positive | None = None
    rebin: Positive | None = None
    noise_smoothing_pixels: Annotated[float, Field(gt=0, le=MAX_PIXELS), Numeric] | None = None
    cuts: Cuts = Cuts()
    masks: Masks = Masks()
    as_lyspeq: AsLyspeq = AsLyspeq()
    input: Input = Input()
    cross_exposure: Annotated[CrossExposure | None, Switchable] = None
    bootstrap: Bootstrap = Field(default=Bootstrap(), validate_default=True)

    splits: Splits = ()
    keep_quasar_groups: bool = True
    systematics: Systematics = Systematics()
    empty_tables: tuple[str, ...] = ()
    """The settings whose files had no row. `load_settings` fills this in, so that the result can warn."""

    @property
    def bins(self) -> Bins:
        """The (k, z) bins that `k_bins` and `z_bins` describe."""
        z_bins = self.z_bins
        z_centres = z_bins.first + z_bins.width * np.arange(z_bins.count)
        return Bins(self.k_bins.all_edges, z_centres, z_bins.width)

    def in_forest(self, wavelength: Array, z_qso: float | None) -> Array:
        """Which observed wavelengths in Å lie within the z bins, and within `cuts.rest_frame`."""
        return self.bins.covers(wavelength) & self.cuts.in_rest_frame(wavelength, z_qso)

    def with_input(self, **changes: Any) -> Self:
        """A copy with some keys of `input` replaced. They are not checked."""
        return self.model_copy(update={"input": self.input.model_copy(update=changes)})

    def without_resolution(self) -> Self:
        """A copy for a pass that needs only the flux. It spares the work of making and checking matrices."""
        return self.model_copy(update={"resolution": Resolution(source="fixed", sigma=0)})

    @property
    def keeps_terms(self) -> bool:
        """Whether each forest's own part of the sums is kept, as the bootstrap needs."""
        return self.bootstrap.realizations > 0

    @property
    def needs_each_d(self) -> bool:
        """Whether each forest of a stack needs its own d, or their sum is enough."""
        return self.keeps_terms or self.keep_quasar_groups or bool(self.splits)

    @property
    def cards_needed(self) -> tuple[str, ...]:
        """The header cards and catalogue columns that the readers keep in `Forest.cards`."""
        of_exposures = self.cross_exposure.cards_needed if self.cross_exposure else ()
        absorbers = self.masks.absorbers
        of_absorbers = POSITION_CARDS if absorbers is not None and absorbers.ra else ()
        return (*cards_of(self.splits), *self.as_lyspeq.cards_needed, *of_exposures, *of_absorbers)

    @field_validator("bootstrap")
    @classmethod
    def _turn_on_for_cross_exposure(cls, bootstrap: Bootstrap, info: ValidationInfo) -> Bootstrap:
        """Under `cross_exposure` F⁻¹ is no covariance, so without the bootstrap there would be no errors."""
        if info.data.get("cross_exposure") is None or bootstrap.realizations:
            return bootstrap
        return bootstrap.model_copy(update={"realizations": DEFAULT_REALIZATIONS})

    @model_validator(mode="after")
    def _check_modes(self) -> Self:
        if self.cross_exposure is not None and self.fisher == "tridiagonal":
            raise ValueError("`cross_exposure` needs `fisher: fast` or `exact`, not `tridiagonal`")
        if self.cross_exposure is not None and self.rebin is not None:
            raise ValueError("`cross_exposure` needs the exposures' common grid, so remove `rebin`")
        if self.chunk_length is not None and self.chunks > 1:
            raise ValueError("give either `chunks` or `chunk_length`, not both")
        if self.input.continuum is not None and self.cuts.rest_frame is None:
            raise ValueError(
                "`input.continuum` needs `cuts.rest_frame`, the range to fit, such as [1050, 1180] for the "
                "forest or [1268, 1380] for a side band"
            )
        if self.fisher != "tridiagonal":
            self._refuse_unused(["fisher_threshold"], "`fisher: tridiagonal`")
        if self.fisher == "exact":
            self._refuse_unused(["accuracy"], "`fisher: fast` or `tridiagonal`")
        if self.fisher != "fast" or self.cross_exposure is not None or self.fiducial.model == "none":
            self._refuse_unused(["fisher_sample"], "`fisher: fast` and a fiducial, and no `cross_exposure`")
        return self

    @model_validator(mode="after")
    def _check_size(self) -> Self:
        bands = len(self.k_bins.all_edges) - 1
        redshifts = self.z_bins.count
        size = bands * redshifts
        if size > MAX_BINS:
            raise ValueError(f"k_bins and z_bins make {size} bins; the limit is {MAX_BINS}. Use fewer bins")
        check_split_size(self.splits, size)
        if redshifts > MAX_Z_BINS:
            raise ValueError(f"z_bins.count is {redshifts}; the limit is {MAX_Z_BINS}. Use wider z bins")
        # This is the size of `Bins.subdivided`, which gives the window matrix its columns.
        fine = bands * (self.window_subdivisions or 0) * (2 * redshifts + 1)
        if size * fine > MAX_WINDOW_ENTRIES:
            raise ValueError(
                f"window_subdivisions makes a window matrix of {size} × {fine}; the limit is "
                f"{MAX_WINDOW_ENTRIES} entries. Use fewer subdivisions or fewer bins"
            )
        return self


class UnusedSetting(QmleError):
    """The refusal of a setting that has no effect without another."""

    path: tuple[int | str, ...]
    """The setting's key, after those of the groups that hold it."""


def parse_settings(mapping: Any) -> Settings:
    """Check a mapping of settings. A fault raises `QmleError`, which names the key."""
    try:
        return Settings.model_validate(mapping)
    except ValidationError as error:
        message, first = describe(error, Settings), error.errors()[0]
    if isinstance(cause := first.get("ctx", {}).get("error"), KeyWithoutEffect):
        refusal = UnusedSetting(message)
        refusal.path = (*first["loc"], cause.key)
        raise refusal
    raise QmleError(message)
