"""The settings under `input`, which tell the readers about columns, units, a catalogue and the flux."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import field_validator, model_validator

from qmle.settings.section import (
    AnyCase,
    Column,
    Finite,
    Listed,
    Positive,
    Section,
    check_increasing,
    to_number,
)
from qmle.units import Array

# The 1 + z at which a mean flux curve has the optical depth offset + tau0.
_CURVE_PIVOT = 4.5
MEAN_FLUX_WORDS = ("measured", "fitted")
"""The words that `input.mean_flux` takes, beside numbers, tables and curves."""


class Columns(Section):
    """These keys say which column of a table of spectra holds what, where qmle does not know its name.

    Give each column by its name, or by its number counted from 1. A table without a header needs the numbers,
    as in `columns: {wavelength: 1, flux: 2, error: 3}`. See docs/reference/input-formats.md.
    """

    wavelength: Column | None = None
    """The column of the observed wavelength."""
    delta: Column | None = None
    """The column of δ = F / F̄ − 1."""
    flux: Column | None = None
    """The column of the flux, in place of `delta`. It needs `input.mean_flux` or `input.continuum`."""
    continuum: Column | None = None
    """The column of a continuum, by which qmle divides the flux and its error."""
    error: Column | None = None
    """The column of the noise's standard deviation."""
    ivar: Column | None = None
    """The column of the noise's inverse variance, in place of `error`."""
    variance: Column | None = None
    """The column of the noise's variance, in place of `error`."""
    mask: Column | None = None
    """A column that is zero at good pixels, and not zero at those to mask."""
    ignore: Annotated[tuple[Column, ...], Listed] = ()
    """Columns to disregard, such as a continuum or a mask that has been applied already."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        noise = [column for column in (self.error, self.ivar, self.variance) if column is not None]
        if len(noise) > 1:
            raise ValueError("give only one of `error`, `ivar` and `variance`")
        if noise and str(noise[0]).lower() in ("weight", "weights"):
            raise ValueError("WEIGHT includes the forest's own variance, so it cannot serve as the noise")
        if self.delta is not None and (self.flux is not None or self.continuum is not None):
            raise ValueError("give either `delta`, or `flux` and perhaps `continuum`")
        named = [str(column).lower() for key, column in self if key != "ignore" and column is not None]
        if len(set(named)) < len(named):
            raise ValueError("one column is given two meanings")
        return self


class MeanFluxTable(Section):
    """The mean flux F̄ as a table, which you may type or which qmle reads from a file.

    It is interpolated by a monotonic cubic, and must cover the redshifts of all pixels that are used.
    """

    z: Annotated[tuple[Finite, ...], Listed]
    """At least two redshifts, in increasing order."""
    flux: Annotated[tuple[Positive, ...], Listed]
    """The mean flux at each of those redshifts, as a share of the continuum. It may be up to 1.5."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_increasing("z", self.z, 2)
        if len(self.flux) != len(self.z):
            raise ValueError("`z` and `flux` must have the same length")
        _check_mean_flux(max(self.flux))
        return self


class MeanFluxCurve(Section):
    """The mean flux as a curve of the form of Becker et al. (2013).

    The curve is F̄ = exp(−τ), with the optical depth τ = offset + tau0 ((1 + z) / 4.5)^beta. You may give the
    three parameters yourself. With `mean_flux: fitted`, qmle records its fit in this form in the result's
    settings.
    """

    tau0: Finite
    """The part of the optical depth τ that grows with redshift, at z = 3.5."""
    beta: Finite
    """The exponent with which that part grows with 1 + z."""
    offset: Finite = 0.0
    """The constant part of the optical depth."""
    z: Annotated[tuple[Finite, ...], Listed] = ()
    """Only qmle fills this in, after a fit. It holds the redshifts at which the sample's flux was averaged.
    """
    flux: Annotated[tuple[Finite, ...], Listed] = ()
    """Only qmle fills this in, after a fit. It holds the sample's mean flux at each `z`."""
    error: Annotated[tuple[Positive, ...], Listed] = ()
    """Only qmle fills this in, after a fit. It holds the error of each `flux`."""

    def __call__(self, z: Array) -> Array:
        """The mean flux at the redshifts `z`."""
        return np.exp(-self.offset - self.tau0 * ((1 + z) / _CURVE_PIVOT) ** self.beta)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not len(self.z) == len(self.flux) == len(self.error):
            raise ValueError("`z`, `flux` and `error` must have the same length")
        return self


BECKER_2013 = MeanFluxCurve(tau0=0.751, beta=2.9, offset=-0.132)
"""The mean flux that Becker et al. (2013) measured from z = 2 to 5."""


class ExampleSpectrum(Section):
    """Only qmle fills in these keys. They hold one of the fitted forests, which `continuum.png` shows."""

    id: int
    """The quasar's ID."""
    z_qso: Finite
    """The quasar's redshift."""
    flux: tuple[Finite | None, ...]
    """The flux, divided by F̄ and by its own mean, at the template's wavelengths. `null` marks a gap."""
    line: tuple[Finite, Finite]
    """The quasar's line a + b x at the first and the last of the template's wavelengths."""


class ContinuumTemplate(Section):
    """Only qmle fills in these keys. They record in a result's settings what `continuum: fitted` found.

    Each quasar's continuum is its own straight line a + b x, times one template T that the whole sample
    shares. See docs/explanation/continuum.md.
    """

    rest_wavelength: tuple[Positive, ...]
    """The wavelengths at which the template is given, in Å in the rest frame."""
    flux: tuple[Positive, ...]
    """The template T at each of those wavelengths."""
    forests: int
    """The number of forests that the template was fitted to."""
    stacked: tuple[Finite | None, ...]
    """The mean of those forests' flux, each divided by its (a + b x) F̄. T follows it. `null` marks a gap."""
    examples: tuple[ExampleSpectrum, ...]
    """A few of those forests, for the plot."""

    def __call__(self, rest_wavelength: Array) -> Array:
        """The template at rest wavelengths in Å. Beyond its ends it keeps its last values."""
        return np.asarray(np.interp(rest_wavelength, self.rest_wavelength, self.flux))

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_increasing("rest_wavelength", self.rest_wavelength, 2)
        columns = (self.flux, self.stacked, *(example.flux for example in self.examples))
        if any(len(column) != len(self.rest_wavelength) for column in columns):
            raise ValueError("every `flux` and `stacked` must have the length of `rest_wavelength`")
        return self


class Input(Section):
    """These keys tell qmle what the files of spectra do not. Deltas from qsonic or picca need none of them.

    Files of flux need either `mean_flux` or `continuum`. See docs/reference/input-formats.md.
    """

    mean_flux: float | Literal["measured", "fitted"] | MeanFluxTable | MeanFluxCurve | None = None
    """The mean flux F̄, which turns flux F that is divided by its continuum into δ = F / F̄ − 1. `fitted`
    fits one smooth curve to the whole sample, and is the usual choice. `measured` takes each forest's own
    mean, which distorts the trend with redshift. You may also give one number up to 1.5, a file of z and mean
    flux, a table `{z: [...], flux: [...]}` or a curve. See docs/how-to/high-resolution.md.
    """
    continuum: Literal["fitted"] | ContinuumTemplate | None = None
    """Set this to `fitted` for files of flux, in any unit, that is not divided by its continuum. qmle then
    fits the continua within `cuts.rest_frame`, which must be set. It takes the place of `mean_flux`. See
    docs/how-to/continuum.md.
    """
    flux_limits: Annotated[tuple[Finite, Finite], Listed] | None = None
    """Mask spikes: pixels whose normalised flux lies more than four times its error outside `[low, high]`.
    The limits must enclose 0 and 1, as `[-0.25, 1.25]` does. It needs `mean_flux`.
    """
    catalogue: str | None = None
    """A table of quasars that gives what their spectra lack: the redshift, the resolution, the position, or a
    value to split by. See docs/reference/tables.md.
    """
    catalogue_first: bool = False
    """Where the catalogue and a spectrum's header both give a value, take the catalogue's. Either way, the
    summary counts the disagreements.
    """
    wavelength_unit: Annotated[Literal["angstrom", "nm", "micron", "m", "log10"], AnyCase] | None = None
    """The unit of the wavelengths, which overrides any that the file states. `log10` is the logarithm of the
    wavelength in Å. If neither gives a unit, it is Å.
    """
    ivar_of: Annotated[Literal["auto", "delta", "flux"], AnyCase] = "auto"
    """For a file that holds both δ and a continuum, whether its noise is that of the `delta` or of the
    `flux`. `auto` decides from the file's layout, and refuses a layout that it does not know.
    """
    columns: Columns = Columns()
    """Which column of a table holds what."""
    meanreso: Annotated[Literal["auto", "with_pixel", "without_pixel"], AnyCase] = "auto"
    """Whether the resolution `MEANRESO` in a header includes the width of the pixel. DESI's is `with_pixel`,
    and BOSS's is `without_pixel`. `auto` finds out from the file. See docs/reference/input-formats.md.
    """
    squad_chi2: Annotated[Literal["total", "reduced", "ignored"], AnyCase] = "total"
    """qmle corrects the errors of UVES SQUAD's spectra with their column `CHACLIP`. This says whether that
    column is the `total` χ² or the `reduced` χ² per degree of freedom. With `ignored`, the errors are not
    corrected. See docs/how-to/high-resolution.md.
    """

    @property
    def fits_mean_flux(self) -> bool:
        """Whether the mean flux is fitted to the sample.

        This stays true once the fitted curve stands in the settings, so that the settings of a result fit
        another sample anew.
        """
        return self.mean_flux == "fitted" or self.fitted_mean_flux is not None

    @property
    def fitted_mean_flux(self) -> MeanFluxCurve | None:
        """The curve that `mean_flux: fitted` made, or None if the mean flux is anything else."""
        curve = self.mean_flux
        return curve if isinstance(curve, MeanFluxCurve) and curve.z else None

    @property
    def fitted_continuum(self) -> ContinuumTemplate | None:
        """The template that `continuum: fitted` made, or None if there is none yet."""
        return self.continuum if isinstance(self.continuum, ContinuumTemplate) else None

    @property
    def needs_first_pass(self) -> bool:
        """Whether the mean flux or the continuum is fitted to the sample before the estimate."""
        return self.fits_mean_flux or self.continuum is not None

    @field_validator("continuum", mode="before")
    @classmethod
    def _choose_continuum(cls, value: Any) -> Any:
        if value is None or isinstance(value, ContinuumTemplate):
            return value
        if isinstance(value, Mapping) and "rest_wavelength" in value:
            return ContinuumTemplate.model_validate(value)
        if isinstance(value, str) and value.strip().lower() == "fitted":
            return "fitted"
        raise ValueError(
            f"must be `fitted`, not {value!r}; a column that holds the continuum goes in `columns.continuum`"
        )

    @field_validator("mean_flux", mode="before")
    @classmethod
    def _choose_kind(cls, value: Any) -> Any:
        """Decide which kind of mean flux is meant, so that a fault gets one message and not one per kind."""
        if value is None or isinstance(value, MeanFluxTable | MeanFluxCurve):
            return value
        if isinstance(value, Mapping):
            kind = MeanFluxCurve if value.keys() & {"tau0", "beta", "offset"} else MeanFluxTable
            return kind.model_validate(value)
        if isinstance(value, str) and value.strip().lower() in MEAN_FLUX_WORDS:
            return value.strip().lower()
        return _check_mean_flux(to_number(value))

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.continuum is not None:
            self._check_beside_continuum()
        elif self.columns.flux is not None and self.mean_flux is None:
            raise ValueError(
                "`columns.flux` needs `mean_flux`: `fitted`, `measured`, a number or a table's file; "
                "or `continuum: fitted`, if the flux is not divided by its continuum"
            )
        if self.flux_limits is not None and not self.flux_limits[0] <= 0 < 1 <= self.flux_limits[1]:
            raise ValueError(
                "`flux_limits` must enclose 0 and 1, as [-0.25, 1.25] does, or it cuts the forest"
            )
        if self.mean_flux is None:
            self._refuse_unused(["flux_limits"], "`mean_flux`")
        if self.catalogue is None:
            self._refuse_unused(["catalogue_first"], "`catalogue`")
        if self.columns.delta is not None and self.mean_flux is not None:
            raise ValueError("`mean_flux` has no effect on `columns.delta`; remove one of them")
        return self

    def _check_beside_continuum(self) -> None:
        rivals = {
            "mean_flux": (self.mean_flux, "takes up the mean flux too"),
            "flux_limits": (self.flux_limits, "masks spikes through `cuts.outlier_sigma`"),
            "columns.continuum": (self.columns.continuum, "uses no continuum from the file"),
            "columns.delta": (self.columns.delta, "needs flux"),
        }
        for key, (value, reason) in rivals.items():
            if value is not None:
                raise ValueError(f"`continuum: fitted` {reason}, so remove either it or `{key}`")


def _check_mean_flux(value: Any) -> float:
    # A little above 1 is possible in side bands, where the continuum's error exceeds the absorption.
    if not isinstance(value, int | float) or not 0 < value <= 1.5:
        raise ValueError(f"the mean flux is a share of the continuum, above 0 and up to 1.5, not {value!r}")
    return float(value)
