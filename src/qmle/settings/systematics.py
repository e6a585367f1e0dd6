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
    """qmle fills in these keys from the file that you give as a term's `table`."""

    k: Annotated[tuple[Positive, ...], Listed] = Field(min_length=1)
    """The wavenumber of each row, in s/km."""
    values: Annotated[tuple[Finite, ...], Listed]
    """The term's value in each row, in km/s unless `relative` is set."""
    z: Annotated[tuple[NonNegative, ...], Listed] | None = None
    """The redshift of each row. Without it, the table holds at every redshift."""
    relative: bool = False
    """Whether the values are fractions of the smoothed power, and not km/s."""
    source: str = ""
    """The name of the file, for the result's record."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        z = self.z or (0.0,) * len(self.k)
        if not len(self.k) == len(self.values) == len(z):
            raise ValueError("`k`, `values` and `z` need one entry for each row of the table")
        if len(set(zip(z, self.k, strict=True))) < len(z):
            raise ValueError("the table has two rows with the same z and k")
        return self


class Term(Section):
    """A term gives a power in each bin, which serves as a systematic error or as a correction.

    Give exactly one of `fraction`, `variant` and `table`. A number alone stands for `fraction`. Below, TERM
    stands for any key of `systematics` that takes a term, such as `continuum`.
    """

    fraction: Annotated[float, Field(gt=-1, lt=1), Numeric] | None = None
    """The term is this fraction of the smoothed power, such as 0.01 for 1%."""
    variant: str | None = None
    """The name of another result, made with other settings or data. The term is that result's power less this
    one's, smoothed over k and z. The name is one of the workflow's `survey.variants`, or one that you give to
    `qmle budget --variant`.
    """
    baseline: str | None = None
    """The name of a third result, which is subtracted from `variant` in place of this one. The relative
    change between those two, which may be mocks, is then applied to this result's smoothed power.
    """
    table: TermTable | None = None
    """A file with the columns `z`, `k` in s/km, and either `value` in km/s or `fraction` of the smoothed
    power. It is interpolated in ln k and z. Without `z`, it holds at every redshift.
    """
    share: Finite = 1.0
    """A factor that multiplies the term, such as 0.15 to take 15% of a variant's change."""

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
    """`extra` is a list of further systematic errors. Each entry is a term with a name of its own."""

    name: str = Field(pattern=r"^[A-Za-z][A-Za-z0-9_]{0,39}$")
    """The term's name, which gives it the column `E_NAME`. It starts with a letter, and has up to 40 letters,
    digits and underscores.
    """
    correlated: bool = True
    """Whether the term is fully correlated within a z bin. With `false`, it is uncorrelated between bins."""


class Systematics(Section):
    """The systematic errors of the power, under the names that DESI gives them, and a correction to it.

    An error that you do not set is reported as not estimated. No error is correlated between two z bins. See
    docs/how-to/error-budget.md.
    """

    noise_scale: _Share | None = None
    """The relative uncertainty of the noise power, such as 0.02 for 2%. The error is this times the noise
    power, and is fully correlated within a z bin.
    """
    resolution: _Share | None = None
    """The relative uncertainty of the resolution, such as 0.015. The error is this times 2 (k Δv)² times the
    smoothed power, and is fully correlated within a z bin. Δv is the spectrograph's Gaussian σ, or on DESI's
    grid the width of a pixel.
    """
    pixel_angstrom: Positive | None = None
    """A width in Å to take as Δv in the error `resolution`, in place of the spectra's own."""
    dla_completeness: Term | None = None
    """The error from damped Lyα absorbers that were not masked. It is fully correlated within a z bin."""
    bal_completeness: Term | None = None
    """The error from broad absorption lines that were not masked. It is fully correlated within a z bin."""
    continuum: Term | None = None
    """The error from the fit of the continua, in the part that is fully correlated within a z bin."""
    continuum_add: Term | None = None
    """The error from the fit of the continua, in the part that is uncorrelated between bins."""
    noise_add: Term | None = None
    """An additive error of the noise power, which is uncorrelated between bins."""
    extra: Annotated[tuple[ExtraTerm, ...], Listed] = ()
    """Further errors, for which DESI has no column."""
    correction: Term | None = None
    """A term that is added to the power itself, and is not an error."""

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
