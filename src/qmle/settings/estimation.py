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
    """The fiducial power is a first guess. It weights the data, and qmle measures the departure from it.

    The model `pd13` is the fitting function of Palanque-Delabrouille et al. (2013), times a Lorentzian:

    k P / π = A q^(3 + n + α ln q + β ln x) x^B / (1 + (k / k₁)²),

    where q = k / (0.009 s/km) and x = (1 + z) / 4.

    A `table` is interpolated by cubic splines. Beyond its range it is constant in z and towards low k, and
    falls as a power law towards high k. See docs/how-to/settings.md#the-fiducial-power.
    """

    model: Annotated[Literal["pd13", "none", "table", "lognormal"], AnyCase] = "pd13"
    """`pd13` is the formula above. `none` is zero power. `table` takes the power from `file`, or from `z`,
    `k` and `power`, and is chosen for you if you give those. `lognormal` is the true power of qmle's mocks.
    """
    A: NonNegative = 0.0763089
    """The amplitude A of `pd13`."""
    n: Finite = -2.52054
    """The slope n of `pd13` in k."""
    alpha: Finite = -0.127968
    """The curvature α of `pd13` in k."""
    B: Finite = 3.67469
    """The exponent B with which `pd13` grows with 1 + z."""
    beta: Finite = 0.285951
    """The change β of the slope of `pd13` with redshift."""
    k1: Number = Field(default=0.036923931, gt=0)
    """The scale k₁ of the Lorentzian of `pd13`, in s/km. `.inf` turns the Lorentzian off."""
    file: str | None = None
    """A table with the columns z, k and P, and a row for each point of a full grid. qmle reads it into the
    keys `z`, `k` and `power`. See docs/reference/tables.md.
    """
    z: Annotated[tuple[Finite, ...], Listed] | None = None
    """The redshifts of a `table`, in increasing order."""
    k: Annotated[tuple[Positive, ...], Listed] | None = None
    """The wavenumbers of a `table` in s/km, in increasing order. There must be at least two."""
    power: Annotated[tuple[Annotated[tuple[Finite, ...], Listed], ...], Listed] | None = None
    """The power of a `table` in km/s, with a row for each `z` and a value in it for each `k`."""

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
    """The spectrograph blurs each spectrum, and qmle must know by how much in order to correct the power.

    See docs/how-to/settings.md#the-resolution.
    """

    source: Annotated[Literal["auto", "header", "fixed", "matrix"], AnyCase] = "auto"
    """`matrix` takes each forest's resolution matrix, such as DESI's `RESOMAT`. `header` takes one Gaussian
    width for each forest, from `MEANRESO`, a resolving power or the catalogue. `auto` takes the matrix if a
    forest has one, and otherwise the width. A forest that lacks what is needed is skipped and counted.
    `fixed` gives every forest the same `sigma` or `resolving_power`.
    """
    fold_above_nyquist: bool = False
    """With a resolution matrix, integrate the fiducial power to infinite k, and not only to the Nyquist
    frequency. This is the model of the code lyspeq, and it biases the power at high k. See
    docs/explanation/method.md.
    """
    sigma: NonNegative | None = None
    """For `source: fixed`, the Gaussian σ of the spectrograph in km/s, without the width of the pixel."""
    resolving_power: Positive | None = None
    """For `source: fixed`, the resolving power λ / FWHM, in place of `sigma`."""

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
    """Errors of the continuum add a smooth shape to each forest, which would count as power at low k.

    So qmle marginalises over polynomials in each forest or chunk: it ignores whatever part of δ has their
    shape. See docs/how-to/settings.md#errors-of-the-continuum.
    """

    log_wavelength_order: _Order | None = 1
    """The highest order of the polynomials in ln λ. Order 0 removes the mean of δ, order 1 also its slope,
    and order 2 also its curvature. `null` marginalises none.
    """
    wavelength_order: _Order | None = None
    """Also marginalise polynomials in λ up to this order. They always include the constant."""
    variance: Positive | None = None
    """With `null`, the polynomials are removed exactly. A number is the prior variance of the amplitude of
    each template (ln λ/λ_Lyα)ⁿ and (λ/λ_Lyα)ⁿ, which the paper calls N.
    """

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
    """The bootstrap finds the covariance of the power by resampling whole quasars.

    Unlike the inverse of the Fisher matrix, it does not assume that the forest is Gaussian. See
    docs/explanation/covariance.md.
    """

    realizations: Integer = Field(default=0, ge=0, le=_MAX_REALIZATIONS)
    """The number of resamplings, such as 5000. Above 5000, qmle draws none and computes the covariance that
    they tend to, which is faster. 0 turns the bootstrap off, except with `cross_exposure`, where it stands
    for 20,000. 1 is refused.
    """
    seed: Integer = Field(default=0, ge=0)
    """The seed of the random draws. It has no effect above 5000 realisations."""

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
    """The cross-exposure estimate correlates only pairs of different exposures of a quasar.

    It always runs the bootstrap. It cannot be combined with `rebin`, `fisher_sample` or a tridiagonal
    `fisher`. See docs/how-to/cross-exposure.md.
    """

    differ_in: Annotated[tuple[_TypedField, ...], Listed] = ("night",)
    """What else the two exposures of a pair must differ in, so that they share no noise. With `[]`, every
    pair of different exposures is allowed.
    """
    min_overlap: Annotated[float, Field(ge=0, le=1), Numeric] = 0.6
    """The least overlap of a pair: the wavelength range that both exposures cover, as a share of the range
    that either covers. An exposure's range runs from its first to its last pixel that passes the cuts.
    """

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
    """These keys copy how the code lyspeq 6.1.0 masks, weights, splits and cuts forests.

    A converted lyspeq config turns them on, so that the two codes agree. None is needed for a right answer.
    See docs/how-to/other-tools.md.
    """

    outliers: bool = False
    """Mask pixels whose δ lies more than 5σ below −1 or above 1 / F̄. Here σ is the largest of 1, the pixel's
    noise and the forest's robust scatter.
    """
    noise: Annotated[Literal["smoothed", "mean"], AnyCase] | None = None
    """The noise variance that weights the pixels. `smoothed` takes a Gaussian mean of the variance, with a σ
    of `noise_smoothing_pixels` and cut off at 25 pixels. `mean` takes the chunk's mean variance. With either,
    pixels 3.5σ above the median variance keep their own.
    """
    max_forest_length: Positive | None = None
    """A length in km/s. Let L be this length divided by `chunks`. If `chunks` is above 1, each forest is
    split into the fewest equal chunks shorter than L. Chunks shorter than 0.45 L are left out.
    """
    max_pixel_spacing: Positive | None = None
    """Leave out chunks whose length per unmasked pixel is above this, in km/s."""
    header_snr: bool = False
    """Apply `cuts.min_snr` to the header's value `MEANSNR`, where a forest has one."""

    @property
    def cards_needed(self) -> tuple[str, ...]:
        """The header cards that the readers must keep for these rules."""
        return ("MEANSNR",) if self.header_snr else ()
