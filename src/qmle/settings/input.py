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
    """Columns by name, or by number from 1, where their names do not say what they hold."""

    wavelength: Column | None = None
    delta: Column | None = None
    flux: Column | None = None
    continuum: Column | None = None
    error: Column | None = None
    ivar: Column | None = None
    variance: Column | None = None
    mask: Column | None = None
    ignore: Annotated[tuple[Column, ...], Listed] = ()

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
    """The mean flux F̄ at some increasing redshifts."""

    z: Annotated[tuple[Finite, ...], Listed]
    flux: Annotated[tuple[Positive, ...], Listed]

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_increasing("z", self.z, 2)
        if len(self.flux) != len(self.z):
            raise ValueError("`z` and `flux` must have the same length")
        _check_mean_flux(max(self.flux))
        return self


class MeanFluxCurve(Section):
    """F̄ = exp(−τ), with τ = offset + tau0 ((1 + z) / 4.5)^beta (Becker et al. 2013).

    A curve that `mean_flux: fitted` made also holds the sample's mean flux in bins of z.
    """

    tau0: Finite
    beta: Finite
    offset: Finite = 0.0
    z: Annotated[tuple[Finite, ...], Listed] = ()
    flux: Annotated[tuple[Finite, ...], Listed] = ()
    error: Annotated[tuple[Positive, ...], Listed] = ()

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
    """One of the forests that a template was fitted to, which is kept for the plot."""

    id: int
    z_qso: Finite
    flux: tuple[Finite | None, ...]
    """The flux over F̄ and over its own mean, at the template's wavelengths. None marks a gap."""
    line: tuple[Finite, Finite]
    """The quasar's a + b x at the first and the last of those wavelengths."""


class ContinuumTemplate(Section):
    """The shape T that `continuum: fitted` found for a sample's quasars, at rest wavelengths in Å."""

    rest_wavelength: tuple[Positive, ...]
    flux: tuple[Positive, ...]
    forests: int
    """How many forests it was fitted to."""
    stacked: tuple[Finite | None, ...]
    """Their mean flux over (a + b x) F̄, which T follows. None marks a gap."""
    examples: tuple[ExampleSpectrum, ...]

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
    """What the readers must be told about files that do not describe themselves."""

    mean_flux: float | Literal["measured", "fitted"] | MeanFluxTable | MeanFluxCurve | None = None
    continuum: Literal["fitted"] | ContinuumTemplate | None = None
    flux_limits: Annotated[tuple[Finite, Finite], Listed] | None = None
    catalogue: str | None = None
    catalogue_first: bool = False
    wavelength_unit: Annotated[Literal["angstrom", "nm", "micron", "m", "log10"], AnyCase] | None = None
    ivar_of: Annotated[Literal["auto", "delta", "flux"], AnyCase] = "auto"
    columns: Columns = Columns()
    meanreso: Annotated[Literal["auto", "with_pixel", "without_pixel"], AnyCase] = "auto"
    squad_chi2: Annotated[Literal["total", "reduced", "ignored"], AnyCase] = "total"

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
