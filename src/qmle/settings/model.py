"""What the covariance holds: the fiducial power, the resolution and the marginalised modes."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from qmle.settings.section import Section, check_increasing
from qmle.settings.values import (
    AnyCase,
    Finite,
    Listed,
    NonNegative,
    Number,
    Numeric,
    Positive,
    is_null,
)
from qmle.units import resolution_sigma

# A polynomial of a higher order is no error of the continuum, but the forest's own large scales.
_Order = Annotated[int, Field(ge=0, le=10), Numeric]


class Fiducial(Section):
    model: Annotated[Literal["pd13", "none", "table", "lognormal"], AnyCase] = "pd13"
    A: NonNegative = 0.0763089
    n: Finite = -2.52054
    alpha: Finite = -0.127968
    B: Finite = 3.67469
    beta: Finite = 0.285951
    k1: Number = Field(default=0.036923931, gt=0)
    # Model `table`: the power, one row a redshift. `load_settings` replaces `file` by these.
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
            raise ValueError(f"`power` needs {len(self.z)} rows (one a z) of {len(self.k)} values (one a k)")
        return self


class Resolution(Section):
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
        return resolution_sigma(self.resolving_power) if self.resolving_power else self.sigma or 0.0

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
    log_wavelength_order: _Order | None = 1
    wavelength_order: _Order | None = None
    variance: Positive | None = None

    @classmethod
    def _expand(cls, value: Any) -> Any:
        if value is False or (isinstance(value, str) and value.lower() in ("false", "off", "no")):
            value = None
        has_powers_of_wavelength = isinstance(value, Mapping) and not is_null(value.get("wavelength_order"))
        if has_powers_of_wavelength and is_null(value.get("log_wavelength_order", 1)):
            return {**value, "log_wavelength_order": 0}  # Both kinds share their constant.
        return {"log_wavelength_order": value} if value is None or isinstance(value, int | str) else value

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.log_wavelength_order is None:
            self._refuse_unused(["variance"], "a `log_wavelength_order`")
        return self
