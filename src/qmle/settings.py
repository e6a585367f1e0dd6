"""The one schema of settings, for the command line, Python and the workflow. See docs/settings.md."""

from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from qmle.bins import Bins
from qmle.errors import QmleError

MAX_BINS = 8000
MAX_PIXELS = 15000

Finite = Annotated[float, Field(allow_inf_nan=False)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
NonNegative = Annotated[float, Field(ge=0, allow_inf_nan=False)]


class Section(BaseModel):
    """An immutable group of settings that refuses unknown keys."""

    model_config = ConfigDict(frozen=True, extra="forbid", ser_json_inf_nan="constants")


class KBins(Section):
    start: NonNegative = 0.0
    linear_count: int = Field(default=60, ge=0)
    linear_width: Positive = 5e-4
    log_count: int = Field(default=25, ge=0)
    log_width: Positive = 0.01
    edges: tuple[NonNegative, ...] | None = None


class ZBins(Section):
    first: NonNegative = 2.0
    width: Positive = 0.2
    count: int = Field(default=14, ge=1)


class Fiducial(Section):
    model: Literal["pd13", "none", "table", "lognormal"] = "pd13"
    A: NonNegative = 0.0763089
    n: Finite = -2.52054
    alpha: Finite = -0.127968
    B: Finite = 3.67469
    beta: Finite = 0.285951
    k1: float = Field(default=0.036923931, gt=0)
    # Model `table`: the power, one row a redshift. Readers fill these from `file`.
    file: str | None = None
    z: tuple[Finite, ...] | None = None
    k: tuple[Positive, ...] | None = None
    power: tuple[tuple[Finite, ...], ...] | None = None


class Resolution(Section):
    source: Literal["auto", "header", "fixed", "matrix"] = "auto"
    fold_above_nyquist: bool = False
    sigma: NonNegative | None = None
    resolving_power: Positive | None = None


class Marginalize(Section):
    log_wavelength_order: Literal[0, 1, 2] | None = 1
    variance: Positive | None = None


class Cuts(Section):
    min_snr: Finite | None = None
    rest_frame: tuple[Positive, Positive] | None = None
    exclude_ids: tuple[int, ...] = ()
    outlier_sigma: Positive | None = None


class Input(Section):
    """How to read files that do not say it themselves."""


class Bootstrap(Section):
    realizations: int = Field(default=0, ge=0)
    seed: int = Field(default=0, ge=0)


class Settings(Section):
    """Everything that decides an estimate. Build it with `parse_settings`."""

    k_bins: KBins = KBins()
    z_bins: ZBins = ZBins()
    fiducial: Fiducial = Fiducial()
    resolution: Resolution = Resolution()
    marginalize: Marginalize = Marginalize()
    nyquist_fraction: Positive | None = 0.85
    min_pixels: int = Field(default=100, ge=4)
    iterations: int = Field(default=1, ge=1)
    smoothing: Literal["linear", "log"] = "log"
    fisher: Literal["fast", "exact", "tridiagonal"] = "fast"
    fisher_threshold: Positive | None = None
    accuracy: int = Field(default=1, ge=1, le=4)
    window_subdivisions: int | None = Field(default=None, ge=1, le=16)
    chunks: int = Field(default=1, ge=1)
    noise_smoothing_pixels: Positive | None = None
    cuts: Cuts = Cuts()
    input: Input = Input()
    bootstrap: Bootstrap = Bootstrap()

    @property
    def bins(self) -> Bins:
        k, z = self.k_bins, self.z_bins
        if k.edges is not None:
            edges = np.array(k.edges)
        else:
            linear = k.start + k.linear_width * np.arange(k.linear_count + 1)
            edges = np.r_[linear, linear[-1] * 10 ** (k.log_width * np.arange(1, k.log_count + 1))]
        return Bins(edges, z.first + z.width * np.arange(z.count), z.width)

    @model_validator(mode="after")
    def _check_size(self) -> Self:
        k = self.k_bins
        bands = len(k.edges) - 1 if k.edges is not None else k.linear_count + k.log_count
        if bands * self.z_bins.count > MAX_BINS:
            raise ValueError(
                f"k_bins and z_bins make {bands * self.z_bins.count} bins; the limit is {MAX_BINS}"
            )
        return self


def parse_settings(mapping: Any) -> Settings:
    """Check a mapping of settings. A fault raises `QmleError`, which names the key."""
    try:
        return Settings.model_validate(mapping)
    except ValidationError as error:
        first = error.errors()[0]
        raise QmleError(f"setting {'.'.join(map(str, first['loc']))}: {first['msg']}") from None
