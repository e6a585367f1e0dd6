"""The settings under `input`, which tell the readers about columns, units, a catalogue and the mean flux."""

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


class Input(Section):
    """What the readers must be told about files that do not describe themselves."""

    mean_flux: float | Literal["measured", "fitted"] | MeanFluxTable | MeanFluxCurve | None = None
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
        if self.columns.flux is not None and self.mean_flux is None:
            raise ValueError(
                "`columns.flux` needs `mean_flux`: `fitted`, `measured`, a number or a table's file"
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


def _check_mean_flux(value: Any) -> float:
    # A little above 1 is possible in side bands, where the continuum's error exceeds the absorption.
    if not isinstance(value, int | float) or not 0 < value <= 1.5:
        raise ValueError(f"the mean flux is a share of the continuum, above 0 and up to 1.5, not {value!r}")
    return float(value)
