"""All settings of an estimate, for the command line, Python and the workflow. `parse_settings` builds them.

The docstrings of the groups and their fields are written for users, and become docs/reference/settings.md.
"""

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
    """Every key is optional, and the defaults suit DESI's deltas."""

    k_bins: KBins = KBins()
    """The bands of wavenumber k in which the power is measured. A list alone stands for `edges`."""
    z_bins: ZBins = ZBins()
    """The redshift bins in which the power is measured."""
    fiducial: Fiducial = Fiducial()
    """The first guess of the power. A word alone, as in `fiducial: none`, stands for `model`."""
    resolution: Resolution = Resolution()
    """Where the spectrograph's resolution comes from. A word alone, as in `resolution: header`, stands for
    `source`.
    """
    marginalize: Marginalize = Marginalize()
    """The smooth shapes that are ignored in each forest, because errors of the continuum look like them. A
    number alone stands for `log_wavelength_order`, and `null` marginalises nothing.
    """
    nyquist_fraction: Positive | None = 0.85
    """A forest adds nothing to bands whose centre is at or above this share of its Nyquist frequency. That
    frequency is π/Δv for pixels that are Δv km/s wide. With `null`, every forest enters every band.
    """
    min_pixels: Integer = Field(default=100, ge=4, le=MAX_PIXELS)
    """The fewest unmasked pixels that a forest or chunk needs in order to be used. With `rebin`, the rebinned
    pixels are counted.
    """
    iterations: Integer = Field(default=1, ge=1)
    """The most passes over the spectra. Each pass after the first weights the data with the smoothed result
    of the one before. The passes stop sooner when Δχ or Δχ_F, the rms change of the power in units of its
    error, is below 0.01. See docs/how-to/settings.md#iterations.
    """
    smoothing: Annotated[Literal["linear", "log"], AnyCase] = "log"
    """How a result is smoothed, for the next iteration and for the error budget. The spline is fitted to P
    against k if this is `linear`, and to ln P against ln k if it is `log`.
    """
    fisher: Annotated[Literal["fast", "exact", "tridiagonal"], AnyCase] = "fast"
    """How the Fisher matrix is computed. `fast` uses qmle's own algorithm. `exact` writes out the paper's
    formulae, which is far slower and serves as a check. `tridiagonal` keeps only the elements between each
    bin and its neighbours in k and in z. See docs/explanation/fast-algorithm.md.
    """
    fisher_threshold: Positive | None = None
    """With `fisher: tridiagonal`, keep further diagonals in k, until a whole diagonal of the normalised
    Fisher matrix F_ab / √(F_aa F_bb) is below this value.
    """
    fisher_sample: Annotated[float, Field(gt=0, le=1), Numeric] | None = None
    """Compute the Fisher matrix from about this share of the quasars, such as 0.15, to speed up a large
    survey. The power is still measured from all of them. It needs `fisher: fast` and a fiducial, and cannot
    be combined with `cross_exposure`. See docs/explanation/fast-algorithm.md.
    """
    accuracy: Integer = Field(default=1, ge=1, le=4)
    """A higher value makes `fisher: fast` and `tridiagonal` more accurate and slower. The error at each level
    is measured in docs/validation/estimator.md.
    """
    window_subdivisions: Annotated[int, Field(ge=1, le=16), Numeric] | None = None
    """Compute the window matrix, which turns a theory into band powers and which `Result.predict` needs. Each
    k band is divided into this many finer ones for it, such as 4. See docs/explanation/covariance.md.
    """
    chunks: Integer = Field(default=1, ge=1, le=1000)
    """Split each forest into this many chunks of equal length in velocity, which are treated as independent.
    A forest gets fewer chunks if one would have under `min_pixels` pixels. See
    docs/how-to/settings.md#chunks.
    """
    chunk_length: Positive | None = None
    """In place of `chunks`, split each forest into the fewest equal chunks that are at most this long, in
    km/s. A chunk that masks leave with under `min_pixels` pixels joins its neighbour.
    """
    rebin: Positive | None = None
    """Average the pixels into new ones of this width in km/s. A spectrum whose pixels are wider is left as it
    is. It cannot be combined with a resolution matrix or with `cross_exposure`. See
    docs/how-to/high-resolution.md.
    """
    noise_smoothing_pixels: Annotated[float, Field(gt=0, le=MAX_PIXELS), Numeric] | None = None
    """Smooth the noise that weights the pixels, with a Gaussian whose σ is this many pixels. The weights then
    do not follow the absorption. The noise that is subtracted from the power is not smoothed. With `rebin`,
    the rebinned pixels are counted.
    """
    cuts: Cuts = Cuts()
    """Rules that leave out whole forests or single pixels."""
    masks: Masks = Masks()
    """Wavelength intervals and absorbers to leave out."""
    as_lyspeq: AsLyspeq = AsLyspeq()
    """Options that copy the behaviour of the code lyspeq."""
    input: Input = Input()
    """How to read files that do not describe themselves, and how to turn flux into δ."""
    cross_exposure: Annotated[CrossExposure | None, Switchable] = None
    """Correlate only different exposures of a quasar, so that no noise has to be subtracted. `true` turns
    this on with the group's defaults.
    """
    bootstrap: Bootstrap = Field(default=Bootstrap(), validate_default=True)
    """Find the errors by resampling the quasars. A number alone, as in `bootstrap: 5000`, stands for
    `realizations`.
    """

    splits: Splits = ()
    """Ways to divide the sample into groups, each of which is tested against the rest. A word alone stands
    for a split's `by`, as in `splits: [snr, z_qso, petal]`.
    """
    keep_quasar_groups: bool = True
    """Store how far each of 256 groups of quasars moves the power. `qmle compare` needs this to allow for
    quasars that two results share. Turning it off saves time only where many forests have the same pixels,
    noise and resolution, as mocks do. See docs/explanation/differences.md.
    """
    systematics: Systematics = Systematics()
    """The systematic errors to estimate, and a correction to add to the power."""
    empty_tables: tuple[str, ...] = ()
    """Only qmle fills this in. It names the settings whose files had no rows, so that the result can warn
    about them.
    """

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
