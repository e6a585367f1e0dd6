"""The settings of the systematic errors, and of a correction to the power.

See docs/how-to/error-budget.md.
"""

from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import Field, field_validator, model_validator

from qmle.settings.section import (
    FILE_NOT_READ,
    Finite,
    Listed,
    NonNegative,
    Numeric,
    Positive,
    Section,
    is_null,
    to_number,
)

DESI_TERMS = (
    "dla_completeness",
    "bal_completeness",
    "resolution",
    "continuum",
    "continuum_add",
    "noise_scale",
    "noise_add",
)
"""The columns of DESI's table `SYSTEMATICS`, in its order, without their prefix `E_`."""

_Share = Annotated[float, Field(ge=0, lt=1), Numeric]
"""A relative uncertainty. It must be below 1, so that a 2 typed for 2% is refused."""


class TermTable(Section):
    """A user's table, with one entry for each of its rows. `load_settings` reads it from a file."""

    k: Annotated[tuple[Positive, ...], Listed] = Field(min_length=1)
    values: Annotated[tuple[Finite, ...], Listed]
    z: Annotated[tuple[NonNegative, ...], Listed] | None = None
    relative: bool = False
    """Whether the values are shares of the power, and not km/s."""
    source: str = ""

    @model_validator(mode="after")
    def _check(self) -> Self:
        z = self.z or (0.0,) * len(self.k)
        if not len(self.k) == len(self.values) == len(z):
            raise ValueError("`k`, `values` and `z` need one entry for each row of the table")
        if len(set(zip(z, self.k, strict=True))) < len(z):
            raise ValueError("the table has two rows with the same z and k")
        return self


class Term(Section):
    """A power in each bin: `share` times a fraction of P, the change in a variant, or a table."""

    fraction: Annotated[float, Field(gt=-1, lt=1), Numeric] | None = None
    variant: str | None = None
    baseline: str | None = None
    table: TermTable | None = None
    share: Finite = 1.0

    @classmethod
    def _expand(cls, value: Any) -> Any:
        return value if isinstance(value, Mapping | Section) or is_null(value) else {"fraction": value}

    @field_validator("fraction", mode="before")
    @classmethod
    def _explain_words(cls, value: Any) -> Any:
        try:
            return to_number(value)
        except ValueError as error:
            raise ValueError(f"{error}. For other terms write {{variant: NAME}} or {{table: FILE}}") from None

    @field_validator("table", mode="before")
    @classmethod
    def _refuse_file(cls, value: Any) -> Any:
        if isinstance(value, str):
            raise ValueError(FILE_NOT_READ)
        return value

    @property
    def variants(self) -> tuple[str, ...]:
        """The names of the other results that this term needs."""
        return tuple(name for name in (self.variant, self.baseline) if name is not None)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if sum(kind is not None for kind in (self.fraction, self.variant, self.table)) != 1:
            raise ValueError("give exactly one of `fraction`, `variant` and `table`")
        if self.variant is None:
            self._refuse_unused(["baseline"], "`variant`")
        elif self.variant == self.baseline:
            raise ValueError("`variant` and `baseline` must be two different results")
        return self


class ExtraTerm(Term):
    """A term for which DESI has no column."""

    name: str = Field(pattern=r"^[A-Za-z][A-Za-z0-9_]{0,39}$")
    correlated: bool = True


class Systematics(Section):
    """The terms of the systematic error, and a correction that is added to the power."""

    noise_scale: _Share | None = None
    resolution: _Share | None = None
    pixel_angstrom: Positive | None = None
    dla_completeness: Term | None = None
    bal_completeness: Term | None = None
    continuum: Term | None = None
    continuum_add: Term | None = None
    noise_add: Term | None = None
    extra: Annotated[tuple[ExtraTerm, ...], Listed] = ()
    correction: Term | None = None

    @property
    def asked(self) -> bool:
        """Whether any term or a correction is set."""
        return self != Systematics()

    @property
    def variants(self) -> tuple[str, ...]:
        """The names of the results that the terms and the correction need."""
        terms = [value for _, value in self if isinstance(value, Term)] + list(self.extra)
        return tuple(sorted({name for term in terms for name in term.variants}))

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.resolution is None:
            self._refuse_unused(["pixel_angstrom"], "`resolution`")
        taken = {*DESI_TERMS, "syst", "stat", "pk"}
        for term in self.extra:
            if term.name.lower() in taken:
                raise ValueError(f"`extra` cannot have the name {term.name}, which is taken")
            taken.add(term.name.lower())
        return self
