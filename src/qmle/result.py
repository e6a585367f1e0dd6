"""A measured power spectrum, with its errors and its warnings."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from importlib import import_module
from typing import Any, NamedTuple, Self

import numpy as np

from qmle.bins import Bins
from qmle.errors import QmleError
from qmle.records.budget import Budget
from qmle.records.differences import QuasarShifts, SplitResult
from qmle.records.sums import Sums
from qmle.settings import Settings
from qmle.settings.input import ContinuumTemplate, MeanFluxCurve
from qmle.units import Array

BUDGET_WARNING_CODE = "error_budget"
BUDGET_WARNING_LABEL = "Error budget: "
"""Starts the sentence of each warning with that code. Stored results rely on it: it must never change."""


@dataclass(frozen=True)
class WarningRecord:
    """One doubt about the data or the errors. Code tells warnings apart by `code`, never by their words."""

    code: str
    sentence: str
    """What users read: the doubt, its likely cause and its cure."""


class FisherInverse(NamedTuple):
    matrix: Array
    """F⁻¹, shape (bins, bins), with zeros in the rows and columns of empty bins."""
    measured: Array
    """True for the bins that are neither empty nor lost, shape (bins,)."""


@dataclass(eq=False)
class KeptInverse:
    """Where a result keeps F⁻¹, beside all that it depends on. `inference.solve.fisher_inverse` reads it."""

    fisher: Array | None = None
    fisher_mode: str = ""
    """The setting `fisher`, which decides how nearly singular a matrix may be."""
    inverse: FisherInverse | None = None
    """A result that was read from a file has None here, until the inverse is first needed."""


@dataclass(frozen=True, kw_only=True, eq=False)
class BootstrapErrors:
    """The scatter of the band powers when whole quasars are resampled, with the Fisher matrix held fixed.

    See docs/explanation/covariance.md.
    """

    covariance: Array
    """The regularised covariance in (km/s)², which is positive definite over the bins that have a power."""
    raw_error: Array
    """The standard deviation of each band power in km/s, before regularisation. Do not weight a fit with it.
    """


@dataclass(frozen=True, kw_only=True, eq=False)
class Window:
    """How each band power responds to the true power on a finer grid. `Result.predict` applies it."""

    matrix: Array
    """The response, with a row for each bin of the result and a column for each point of the grid."""
    k: Array
    """The wavenumber of each point of the grid, in s/km."""
    z: Array
    """The redshift of each point of the grid."""
    p_fid: Array
    """The fiducial power at each point of the grid, in km/s."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Result:
    """A measured power spectrum, with its errors and its warnings.

    A bin is one k band in one z bin. Vectors have one value per bin, and matrices one row and column. All
    bands of the first z bin come first, so band n of z bin m has the index n + Nk·m. k is in s/km, and power
    in km/s. A bin without an estimate is NaN. See docs/how-to/python.md.
    """

    settings: Settings
    """The settings that made this result. You can pass them back to `estimate`."""
    sums: Sums
    p_fid: Array
    """The fiducial power at the centre of each bin."""
    theta: Array
    """The estimated departure from the fiducial power `p_fid`."""
    covariance: Array
    """The Gaussian covariance of `power` in (km/s)²: the inverse of `fisher`, plus the side band's covariance
    if one was subtracted. With `cross_exposure` it is the bootstrap's.
    """
    iteration: int
    """The number of the iteration that gave this result, counted from 1."""
    delta_chi: float
    """Δχ, the rms change of the power in the last iteration, in units of its error."""
    delta_chi_fisher: float
    """Δχ_F, which is Δχ with the correlations between the bins taken into account."""
    converged: bool
    """Whether Δχ or Δχ_F is below 0.01. The first iteration measures its change from the fiducial, so this is
    usually false after only one.
    """
    bootstrap: BootstrapErrors | None = None
    """The `BootstrapErrors`, or `None` if the bootstrap was off."""
    window: Window | None = None
    """The `Window`, or `None` if `window_subdivisions` was not set."""
    sideband_power: Array | None = None
    """The side band's power that was subtracted from each bin, or `None` if none was."""
    splits: tuple[SplitResult, ...] = ()
    """A `SplitResult` for each entry of the setting `splits`."""
    systematics: Budget | None = None
    """The `Budget` of systematic errors, or `None` if the result has none."""
    quasar_shifts: QuasarShifts | None = None
    """How far each group of quasars moves the power. With these a comparison allows for shared quasars."""
    pixel_widths: Array | None = None
    """The width Δv of the spectra's pixels, in km/s, at the centre of each z bin."""
    resolution_widths: Array | None = None
    """The spectrograph's Gaussian σ in km/s in each z bin. For DESI it is Δv, as in DESI's error budget."""
    warnings: tuple[str, ...] = ()
    """A sentence for each doubt about the data or the errors, with its likely cause and its cure. Read these
    first. See docs/reference/warnings.md.
    """
    warning_codes: Mapping[str, str] = field(default_factory=dict, repr=False)
    """The code of each of those sentences, where it is known. `with_warnings` sets both fields."""
    kept_inverse: KeptInverse = field(default_factory=KeptInverse, repr=False)

    def __post_init__(self) -> None:
        # Copies made by `replace` share one inverse, unless the copy has another F or another mode.
        kept = self.kept_inverse
        if kept.fisher is not self.fisher or kept.fisher_mode != self.settings.fisher:
            object.__setattr__(self, "kept_inverse", KeptInverse(self.fisher, self.settings.fisher))

    @property
    def warning_records(self) -> tuple[WarningRecord, ...]:
        return tuple(WarningRecord(self.warning_codes.get(text, ""), text) for text in self.warnings)

    def with_warnings(self, records: Sequence[WarningRecord]) -> Self:
        """A copy that has these warnings and no others."""
        codes = {record.sentence: record.code for record in records}
        return replace(self, warnings=tuple(record.sentence for record in records), warning_codes=codes)

    def replacing_warnings(self, code: str, sentences: Iterable[str]) -> Self:
        """A copy in which these sentences come last, in place of any earlier warnings with this code."""
        others = [record for record in self.warning_records if record.code != code]
        new = [WarningRecord(code, sentence) for sentence in sentences]
        return self.with_warnings([*others, *new])

    @property
    def bins(self) -> Bins:
        """The `Bins`, which hold the edges and centres along each axis."""
        return self.settings.bins

    @property
    def k(self) -> Array:
        """The wavenumber at the centre of each bin."""
        return self.bins.k

    @property
    def z(self) -> Array:
        """The redshift at the centre of each bin."""
        return self.bins.z

    @property
    def power(self) -> Array:
        """The measured power: `p_fid + theta`, less any `sideband_power`, plus any `correction`."""
        power = self.p_fid + self.theta
        if self.sideband_power is not None:
            power = power - self.sideband_power
        if self.correction is not None:
            power = power + self.correction
        return power

    @property
    def correction(self) -> Array | None:
        """What the setting `systematics.correction` has added to each bin's power, or `None`."""
        term = None if self.systematics is None else self.systematics.correction
        return None if term is None else term.values

    @property
    def error(self) -> Array:
        """The square root of the diagonal of `covariance`."""
        return np.sqrt(np.diag(self.covariance))

    @property
    def best_covariance(self) -> Array:
        """The statistical covariance to use in a fit.

        It is the bootstrap's if there is one, as only that allows for a non-Gaussian forest. Otherwise it is
        `covariance`.
        """
        return self.covariance if self.bootstrap is None else self.bootstrap.covariance

    @property
    def best_error(self) -> Array:
        """The square root of the diagonal of `best_covariance`."""
        return np.sqrt(np.diag(self.best_covariance))

    @property
    def total_covariance(self) -> Array:
        """`best_covariance`, plus that of the systematic errors which were estimated."""
        return self.best_covariance + (0 if self.systematics is None else self.systematics.covariance)

    @property
    def fisher(self) -> Array:
        """The Fisher matrix F in (s/km)². After a side band is subtracted, it is still the forest's."""
        return self.sums.fisher

    @property
    def forests(self) -> int:
        """The number of forests that were used, or of quasars in a cross-exposure estimate."""
        return self.sums.forests

    @property
    def blinded(self) -> bool:
        """Whether any of the spectra was blinded."""
        return self.sums.blinded

    @property
    def blinding(self) -> str:
        """The spectra's label of their blinding, such as "desi_y3". It is empty if they gave none."""
        return self.sums.blinding

    @property
    def mean_flux(self) -> MeanFluxCurve | None:
        """The curve of `input.mean_flux: fitted`, or `None`. Call it with redshifts to get the mean flux."""
        return self.settings.input.fitted_mean_flux

    @property
    def continuum(self) -> ContinuumTemplate | None:
        """The template of `input.continuum: fitted`, or `None`. Call it with rest wavelengths in Å."""
        return self.settings.input.fitted_continuum

    @property
    def empty(self) -> Array:
        """True for bins that no forest touches."""
        return np.diag(self.fisher) == 0

    @property
    def lost(self) -> Array:
        """True for bins that have data, but that the Fisher matrix cannot tell from their neighbours."""
        return np.isnan(self.theta) & ~self.empty

    def predict(self, theory: Callable[[Array, Array], Array]) -> Array:
        """Return the band powers that would be measured on average if `theory` were the true power.

        `theory(k, z)` gets two flat arrays of equal length, and returns the power in km/s. The result must
        have been made with `window_subdivisions`.
        """
        window = self.window
        if window is None:
            raise QmleError("this result has no window matrix; estimate it with `window_subdivisions: 4`")
        return self.p_fid + window.matrix @ (theory(window.k, window.z) - window.p_fid)

    # The next two methods import by name. A plain import would make the estimator depend on the exports and
    # the plots, and the workflow would then repeat every batch after an edit to those.

    def to_table(self) -> Any:
        """Return an `astropy.table.Table` with a row per bin, and the columns and units of `power.ecsv`."""
        return import_module("qmle.results.exports").power_table(self)

    def _repr_mimebundle_(self, **_options: Any) -> dict[str, str]:
        """What a notebook shows: the summary and the plot of the power."""
        return import_module("qmle.report.notebook").shown_in_notebook(self)
