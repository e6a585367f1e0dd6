"""How the power is estimated: the model in the covariance, the bootstrap and the estimator's modes."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self, get_args

import numpy as np
from pydantic import BeforeValidator, Field, field_validator, model_validator

from qmle.settings.section import (
    AnyCase,
    Finite,
    Integer,
    Listed,
    NonNegative,
    Number,
    Numeric,
    Positive,
    Section,
    as_switch,
    check_increasing,
    is_null,
)
from qmle.units import resolution_sigma

# The bootstrap draws at most this many realisations. For more, it computes the covariance that they tend to.
MOST_DRAWS = 5000
_MAX_REALIZATIONS = 100_000_000
# The default under `cross_exposure`, where only the bootstrap gives errors. It is above `MOST_DRAWS`.
DEFAULT_REALIZATIONS = 20_000

_ExposureField = Literal["night", "fiber", "petal"]
"""The fields of `Forest` in which the two exposures of a pair can be asked to differ."""
_OTHER_SPELLINGS = {"fibre": "fiber", "petal_loc": "petal"}

# A polynomial of a higher order is no error of the continuum, but the forest's own large scales.
_Order = Annotated[int, Field(ge=0, le=10), Numeric]


class Fiducial(Section):
    """The fiducial power, which weights the data and from which the band powers are measured."""

    model: Annotated[Literal["pd13", "none", "table", "lognormal"], AnyCase] = "pd13"
    A: NonNegative = 0.0763089
    n: Finite = -2.52054
    alpha: Finite = -0.127968
    B: Finite = 3.67469
    beta: Finite = 0.285951
    k1: Number = Field(default=0.036923931, gt=0)
    # The model `table` has one row of `power` per redshift. `load_settings` replaces `file` by the rest.
    file: str | None = None
    z: Annotated[tuple[Finite, ...], Listed] | None = None
    k: Annotated[tuple[Positive, ...], Listed] | None = None
    power: Annotated[tuple[Annotated[tuple[Finite, ...], Listed], ...], Listed] | None = None

    @classmethod
    def _expand(cls, value: Any) -> Any:
        if value is None:
            raise ValueError("is empty; write `fiducial: none` for no fiducial, or remove it for the default")
        if isinstance(value, Mapping) and not is_null(value.get("power")):
            return {"model": "table", **value}
        return {"model": value} if isinstance(value, str) else value

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.model != "pd13":
            self._refuse_unused(["A", "n", "alpha", "B", "beta", "k1"], "`model: pd13`")
        if self.model != "table":
            self._refuse_unused(["file", "z", "k", "power"], "`model: table`")
            return self
        if self.file is not None:
            raise ValueError("`file` is not read here; pass the settings through `load_settings`")
        if self.z is None or self.k is None or self.power is None:
            raise ValueError("`model: table` needs `file`, or all of `z`, `k` and `power`")
        check_increasing("z", self.z, 1)
        check_increasing("k", self.k, 2)
        if len(self.power) != len(self.z) or any(len(row) != len(self.k) for row in self.power):
            raise ValueError(
                f"`power` needs {len(self.z)} rows (one per z) of {len(self.k)} values (one per k)"
            )
        return self


class Resolution(Section):
    """Where the spectrograph's resolution comes from: a forest's matrix, its header, or one fixed value."""

    source: Annotated[Literal["auto", "header", "fixed", "matrix"], AnyCase] = "auto"
    fold_above_nyquist: bool = False
    sigma: NonNegative | None = None
    resolving_power: Positive | None = None

    @classmethod
    def _expand(cls, value: Any) -> Any:
        return {"source": value} if isinstance(value, str) else value

    @property
    def fixed_sigma(self) -> float:
        """The σ in km/s of `source: fixed`, whichever way it was given."""
        if self.resolving_power:
            return resolution_sigma(self.resolving_power)
        return self.sigma or 0.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.source != "fixed":
            self._refuse_unused(["sigma", "resolving_power"], "`source: fixed`")
        elif (self.sigma is None) == (self.resolving_power is None):
            raise ValueError(
                "`source: fixed` needs exactly one of `sigma` (km/s) and `resolving_power`, "
                "as in `resolution: {source: fixed, sigma: 50}`"
            )
        if self.source in ("header", "fixed"):
            self._refuse_unused(["fold_above_nyquist"], "`source: matrix` or `auto`")
        return self


class Marginalize(Section):
    """The polynomials that are marginalised in each forest or chunk, to remove errors of the continuum."""

    log_wavelength_order: _Order | None = 1
    wavelength_order: _Order | None = None
    variance: Positive | None = None

    @classmethod
    def _expand(cls, value: Any) -> Any:
        if as_switch(value) is False:
            value = None
        has_powers_of_wavelength = isinstance(value, Mapping) and not is_null(value.get("wavelength_order"))
        if has_powers_of_wavelength and is_null(value.get("log_wavelength_order", 1)):
            # The polynomials in λ need a constant term, which is the order 0 of those in ln λ.
            return {**value, "log_wavelength_order": 0}
        if value is None or isinstance(value, int | str):
            return {"log_wavelength_order": value}
        return value

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.log_wavelength_order is None:
            self._refuse_unused(["variance"], "a `log_wavelength_order`")
        return self


class Bootstrap(Section):
    """The resampling of quasars that gives a covariance. It is off with 0 realisations."""

    realizations: Integer = Field(default=0, ge=0, le=_MAX_REALIZATIONS)
    seed: Integer = Field(default=0, ge=0)

    @classmethod
    def _expand(cls, value: Any) -> Any:
        if as_switch(value) is False or is_null(value):
            return {}
        return {"realizations": value} if isinstance(value, int | float | str | np.number) else value

    @field_validator("realizations")
    @classmethod
    def _check_count(cls, count: int) -> int:
        if count == 1:
            raise ValueError("one realisation has no scatter; use 0 for no bootstrap, or thousands for one")
        return count


def _usual_spelling(name: Any) -> Any:
    return _OTHER_SPELLINGS.get(name, name) if isinstance(name, str) else name


_TypedField = Annotated[_ExposureField, BeforeValidator(_usual_spelling), AnyCase]


class CrossExposure(Section):
    """The estimator that correlates only different exposures of a quasar.

    See docs/how-to/cross-exposure.md.
    """

    differ_in: Annotated[tuple[_TypedField, ...], Listed] = ("night",)
    min_overlap: Annotated[float, Field(ge=0, le=1), Numeric] = 0.6

    @property
    def cards_needed(self) -> tuple[str, ...]:
        """The cards that readers must keep. picca writes lists in them, which `Forest`'s fields cannot be."""
        return ("EXPID", "NIGHT", "FIBER", "PETAL")

    @field_validator("differ_in")
    @classmethod
    def _in_one_order(cls, given: tuple[_ExposureField, ...]) -> tuple[_ExposureField, ...]:
        """Sort the fields and drop repeats, so that settings which mean the same compare equal."""
        return tuple(field for field in get_args(_ExposureField) if field in given)


class AsLyspeq(Section):
    """lyspeq's own ways to mask, weight, split and cut forests. See docs/how-to/other-tools.md."""

    outliers: bool = False
    noise: Annotated[Literal["smoothed", "mean"], AnyCase] | None = None
    max_forest_length: Positive | None = None
    max_pixel_spacing: Positive | None = None
    header_snr: bool = False

    @property
    def cards_needed(self) -> tuple[str, ...]:
        """The header cards that the readers must keep for these rules."""
        return ("MEANSNR",) if self.header_snr else ()
