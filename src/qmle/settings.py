"""The one schema of settings, for the command line, Python and the workflow. See docs/settings.md."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Annotated, Any, Literal, Self, get_args

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator, model_validator

from qmle.bins import Bins
from qmle.errors import QmleError
from qmle.settings_messages import describe
from qmle.settings_values import (
    AnyCase,
    Column,
    Finite,
    Integer,
    Listed,
    NonNegative,
    Number,
    Numeric,
    Positive,
    QuasarId,
    is_null,
    to_number,
)
from qmle.units import Array, resolution_sigma

MAX_BINS = 8000
MAX_PIXELS = 15000
MAX_REALIZATIONS = 100_000
MAX_WINDOW_ENTRIES = MAX_BINS**2
MAX_BOOTSTRAP_ENTRIES = 200_000_000


class Section(BaseModel):
    """An immutable group of settings that refuses unknown keys."""

    model_config = ConfigDict(frozen=True, extra="forbid", ser_json_inf_nan="constants")

    @model_validator(mode="before")
    @classmethod
    def _spell_out(cls, value: Any) -> Any:
        value = cls._expand(value)
        if not isinstance(value, Mapping):
            return {} if is_null(value) else value
        optional = {
            key for key, field in cls.model_fields.items() if type(None) in get_args(field.annotation)
        }
        return {key: None if key in optional and is_null(item) else item for key, item in value.items()}

    @classmethod
    def _expand(cls, value: Any) -> Any:
        """The mapping that a shorthand stands for."""
        return value

    def _refuse_unused(self, keys: Sequence[str], needs: str) -> None:
        """A key at its default is let through, so that a dump of every key stays valid."""
        for key in keys:
            if getattr(self, key) != type(self).model_fields[key].default:
                raise ValueError(f"`{key}` has no effect without {needs}; remove it, or set that")


def _check_increasing(name: str, values: Sequence[float], fewest: int) -> None:
    if len(values) < fewest:
        raise ValueError(f"`{name}` needs at least {fewest} values, and has {len(values)}")
    for low, high in pairwise(values):
        if high <= low:
            raise ValueError(f"`{name}` must increase, but {high} follows {low}")


class KBins(Section):
    start: NonNegative = 0.0
    linear_count: Integer = Field(default=60, ge=0, le=MAX_BINS)
    linear_width: Positive = 5e-4
    log_count: Integer = Field(default=25, ge=0, le=MAX_BINS)
    log_width: Positive = 0.01
    edges: Annotated[tuple[NonNegative, ...], Listed] | None = None

    @classmethod
    def _expand(cls, value: Any) -> Any:
        if isinstance(value, list | tuple | np.ndarray):
            return {"edges": value}
        if not isinstance(value, Mapping):
            return value
        asked = [
            kind
            for kind in ("linear", "log")
            if value.keys() & {f"{kind}_count", f"{kind}_width"} and str(value.get(f"{kind}_count")) != "0"
        ]
        if is_null(value.get("edges")):
            # Whoever describes one kind of band does not expect the default bands of the other kind too.
            return {f"{kind}_count": 0 for kind in ("linear", "log") if asked and kind not in asked} | {
                **value
            }
        if asked and value.keys() != cls.model_fields.keys():
            raise ValueError("give either `edges`, or counts and widths, not both")
        return {key: item for key, item in value.items() if not (key.endswith("_count") and str(item) == "0")}

    @property
    def all_edges(self) -> Array:
        if self.edges is not None:
            return np.array(self.edges)
        linear = self.start + self.linear_width * np.arange(self.linear_count + 1)
        return np.r_[linear, linear[-1] * 10 ** (self.log_width * np.arange(1, self.log_count + 1))]

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.edges is not None:
            if self.model_copy(update={"edges": None}) != KBins():
                raise ValueError("give either `edges`, or `start`, counts and widths, not both")
            _check_increasing("edges", self.edges, 2)
            return self
        if self.linear_count + self.log_count == 0:
            raise ValueError("there is no band; set `linear_count` or `log_count` above 0")
        if self.linear_count == 0 and self.start == 0:
            raise ValueError(
                "log bands cannot begin at k = 0; set `start` above 0, "
                "or put linear bands first with `linear_count` and `linear_width`"
            )
        if self.log_count * self.log_width > 20:
            raise ValueError("the log bands span more than 20 decades; `log_width` is in dex")
        _check_increasing("edges", self.all_edges.tolist(), 2)
        return self


class ZBins(Section):
    first: NonNegative = 2.0
    width: Positive = 0.2
    count: Integer = Field(default=14, ge=1)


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
        _check_increasing("z", self.z, 1)
        _check_increasing("k", self.k, 2)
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
    log_wavelength_order: Annotated[Literal[0, 1, 2], Numeric] | None = 1
    variance: Positive | None = None

    @classmethod
    def _expand(cls, value: Any) -> Any:
        if value is False or (isinstance(value, str) and value.lower() in ("false", "off", "no")):
            value = None
        return {"log_wavelength_order": value} if value is None or isinstance(value, int | str) else value

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.log_wavelength_order is None:
            self._refuse_unused(["variance"], "a `log_wavelength_order`")
        return self


class Cuts(Section):
    min_snr: Finite | None = None
    rest_frame: Annotated[tuple[Positive, Positive], Listed] | None = None
    exclude_ids: Annotated[tuple[QuasarId, ...], Listed] = ()
    outlier_sigma: Positive | None = None

    @field_validator("rest_frame")
    @classmethod
    def _check_range(cls, limits: tuple[float, float] | None) -> tuple[float, float] | None:
        if limits is not None and limits[0] >= limits[1]:
            raise ValueError("must be [low, high] in Å, with low below high")
        return limits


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
    z: Annotated[tuple[Finite, ...], Listed]
    flux: Annotated[tuple[Positive, ...], Listed]

    @model_validator(mode="after")
    def _check(self) -> Self:
        _check_increasing("z", self.z, 2)
        if len(self.flux) != len(self.z):
            raise ValueError("`z` and `flux` must have the same length")
        _check_mean_flux(max(self.flux))
        return self


def _check_mean_flux(value: Any) -> float:
    # A little above 1 is possible in side bands, where the continuum's error exceeds the absorption.
    if not isinstance(value, int | float) or not 0 < value <= 1.5:
        raise ValueError(f"the mean flux is a share of the continuum, above 0 and up to 1.5, not {value!r}")
    return float(value)


class Input(Section):
    """How to read files that do not say it themselves."""

    mean_flux: float | Literal["measured"] | MeanFluxTable | None = None
    wavelength_unit: Annotated[Literal["angstrom", "nm", "micron", "m", "log10"], AnyCase] | None = None
    ivar_of: Annotated[Literal["auto", "delta", "flux"], AnyCase] = "auto"
    columns: Columns = Columns()

    @field_validator("mean_flux", mode="before")
    @classmethod
    def _choose_kind(cls, value: Any) -> Any:
        """Choosing here gives one message, where the union would give one for each of its kinds."""
        if value is None or isinstance(value, MeanFluxTable):
            return value
        if isinstance(value, Mapping):
            return MeanFluxTable.model_validate(value)
        if isinstance(value, str) and value.strip().lower() == "measured":
            return "measured"
        return _check_mean_flux(to_number(value))

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.columns.flux is not None and self.mean_flux is None:
            raise ValueError("`columns.flux` needs `mean_flux`: a number, a table's file, or `measured`")
        if self.columns.delta is not None and self.mean_flux is not None:
            raise ValueError("`mean_flux` has no effect on `columns.delta`; remove one of them")
        return self


class Bootstrap(Section):
    realizations: Integer = Field(default=0, ge=0, le=MAX_REALIZATIONS)
    seed: Integer = Field(default=0, ge=0)

    @classmethod
    def _expand(cls, value: Any) -> Any:
        if value is False or is_null(value):
            return {}
        return {"realizations": value} if isinstance(value, int | str) else value

    @field_validator("realizations")
    @classmethod
    def _check_count(cls, count: int) -> int:
        if count == 1:
            raise ValueError("one realisation has no scatter; use 0 for no bootstrap, or thousands for one")
        return count


class Settings(Section):
    """Everything that decides an estimate. Build it with `parse_settings`."""

    k_bins: KBins = KBins()
    z_bins: ZBins = ZBins()
    fiducial: Fiducial = Fiducial()
    resolution: Resolution = Resolution()
    marginalize: Marginalize = Marginalize()
    nyquist_fraction: Positive | None = 0.85
    min_pixels: Integer = Field(default=100, ge=4, le=MAX_PIXELS)
    iterations: Integer = Field(default=1, ge=1)
    smoothing: Annotated[Literal["linear", "log"], AnyCase] = "log"
    fisher: Annotated[Literal["fast", "exact", "tridiagonal"], AnyCase] = "fast"
    fisher_threshold: Positive | None = None
    accuracy: Integer = Field(default=1, ge=1, le=4)
    window_subdivisions: Annotated[int, Field(ge=1, le=16), Numeric] | None = None
    chunks: Integer = Field(default=1, ge=1, le=1000)
    noise_smoothing_pixels: Annotated[float, Field(gt=0, le=MAX_PIXELS), Numeric] | None = None
    cuts: Cuts = Cuts()
    input: Input = Input()
    bootstrap: Bootstrap = Bootstrap()

    @property
    def bins(self) -> Bins:
        z = self.z_bins
        return Bins(self.k_bins.all_edges, z.first + z.width * np.arange(z.count), z.width)

    @model_validator(mode="after")
    def _check_modes(self) -> Self:
        if self.fisher != "tridiagonal":
            self._refuse_unused(["fisher_threshold"], "`fisher: tridiagonal`")
        if self.fisher == "exact":
            self._refuse_unused(["accuracy"], "`fisher: fast` or `tridiagonal`")
        return self

    @model_validator(mode="after")
    def _check_size(self) -> Self:
        bands, redshifts = len(self.k_bins.all_edges) - 1, self.z_bins.count
        size = bands * redshifts
        if size > MAX_BINS:
            raise ValueError(f"k_bins and z_bins make {size} bins; the limit is {MAX_BINS}. Use fewer bins")
        fine = bands * (self.window_subdivisions or 0) * (2 * redshifts + 1)
        if size * fine > MAX_WINDOW_ENTRIES:
            raise ValueError(
                f"window_subdivisions makes a window matrix of {size} × {fine}; the limit is "
                f"{MAX_WINDOW_ENTRIES} entries. Use fewer subdivisions or fewer bins"
            )
        if size * self.bootstrap.realizations > MAX_BOOTSTRAP_ENTRIES:
            raise ValueError(
                f"bootstrap.realizations is too large for {size} bins; "
                f"the limit there is {MAX_BOOTSTRAP_ENTRIES // size}"
            )
        return self


def parse_settings(mapping: Any) -> Settings:
    """Check a mapping of settings. A fault raises `QmleError`, which names the key."""
    try:
        return Settings.model_validate(mapping)
    except ValidationError as error:
        raise QmleError(describe(error, Settings)) from None
