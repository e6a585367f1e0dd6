"""A measured power spectrum."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qmle.bins import Bins
from qmle.errors import QmleError
from qmle.records.budget import Budget
from qmle.records.differences import QuasarShifts, SplitResult
from qmle.records.sums import Sums
from qmle.settings import Settings
from qmle.settings.input import MeanFluxCurve
from qmle.units import Array


@dataclass(frozen=True, kw_only=True, eq=False)
class BootstrapErrors:
    """The scatter of the band powers when whole quasars are resampled, with F held fixed."""

    covariance: Array
    """Regularised, and positive definite over the bins that have a power."""
    raw_error: Array
    """The scatter before regularisation."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Window:
    """How each band power responds to the true power on the grid `Bins.subdivided`."""

    matrix: Array
    k: Array
    z: Array
    p_fid: Array


@dataclass(frozen=True, kw_only=True, eq=False)
class Result:
    """Band powers in km/s, in the order k + Nk·z. Empty and lost bins are NaN. See docs/python.md."""

    settings: Settings
    sums: Sums
    p_fid: Array
    theta: Array
    covariance: Array
    """F⁻¹, plus the side band's covariance where one was subtracted. Across exposures, the bootstrap's."""
    iteration: int
    delta_chi: float
    delta_chi_fisher: float
    converged: bool
    bootstrap: BootstrapErrors | None = None
    window: Window | None = None
    sideband_power: Array | None = None
    splits: tuple[SplitResult, ...] = ()
    systematics: Budget | None = None
    quasar_shifts: QuasarShifts | None = None
    """What a comparison needs, to allow for shared quasars."""
    pixel_widths: Array | None = None
    """The spectra's Δv in km/s at the centre of each z bin."""
    warnings: tuple[str, ...] = ()
    """A sentence for each doubt about the data or the errors, with its likely cause and its cure."""

    @property
    def bins(self) -> Bins:
        return self.settings.bins

    @property
    def k(self) -> Array:
        return self.bins.k

    @property
    def z(self) -> Array:
        return self.bins.z

    @property
    def power(self) -> Array:
        power = self.p_fid + self.theta - (0 if self.sideband_power is None else self.sideband_power)
        return power if self.correction is None else power + self.correction

    @property
    def correction(self) -> Array | None:
        """What `systematics.correction` has added to the power."""
        term = None if self.systematics is None else self.systematics.correction
        return None if term is None else term.values

    @property
    def error(self) -> Array:
        return np.sqrt(np.diag(self.covariance))

    @property
    def best_covariance(self) -> Array:
        """The bootstrap's if there is one, since it alone knows that the forest is not Gaussian."""
        return self.covariance if self.bootstrap is None else self.bootstrap.covariance

    @property
    def best_error(self) -> Array:
        return np.sqrt(np.diag(self.best_covariance))

    @property
    def total_covariance(self) -> Array:
        """`best_covariance`, plus that of the systematic errors which were estimated."""
        return self.best_covariance + (0 if self.systematics is None else self.systematics.covariance)

    @property
    def fisher(self) -> Array:
        return self.sums.fisher

    @property
    def forests(self) -> int:
        return self.sums.forests

    @property
    def blinded(self) -> bool:
        return self.sums.blinded

    @property
    def blinding(self) -> str:
        """The spectra's own label, such as "desi_y3". Empty if they gave none."""
        return self.sums.blinding

    @property
    def mean_flux(self) -> MeanFluxCurve | None:
        """The curve of `input.mean_flux: fitted`, to be called with z. It also holds the sample's points."""
        return self.settings.input.fitted_mean_flux

    @property
    def empty(self) -> Array:
        """True for bins that no forest touches."""
        return np.diag(self.fisher) == 0

    @property
    def lost(self) -> Array:
        """True for bins that have data, but that a singular Fisher matrix cannot tell apart."""
        return np.isnan(self.theta) & ~self.empty

    def predict(self, theory: Callable[[Array, Array], Array]) -> Array:
        """The band powers that `theory(k, z)` would give on average. It gets flat arrays of equal length."""
        window = self.window
        if window is None:
            raise QmleError("this result has no window matrix; estimate it with `window_subdivisions: 4`")
        return self.p_fid + window.matrix @ (theory(window.k, window.z) - window.p_fid)
