"""The settings of high-resolution mocks, which are echelle spectra."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from qmle.mocks.mock_settings import Dlas, Metals, MockSettings, Probability
from qmle.settings.section import AnyCase, Listed, Positive, Switchable, to_list

Layout = Literal["kodiaq", "squad", "squad_table", "xq100"]
_QuasarRedshift = Annotated[float, Field(ge=2.0, le=5.0)]
_PixelWidth = Annotated[float, Field(ge=0.5, le=50)]
_ResolvingPower = Annotated[float, Field(ge=1000, le=300_000)]


def parse_high_resolution_mocks(mapping: Any) -> "HighResolutionMocks":
    """Check a mapping of settings for high-resolution mocks. A fault raises `QmleError`, naming the key."""
    return HighResolutionMocks.from_mapping(mapping)


def _to_range(given: Any) -> Any:
    """A range as [lowest, highest]. One value alone stands for both ends."""
    values = to_list(given)
    if isinstance(values, list | tuple) and len(values) == 1:
        return [values[0], values[0]]
    return values


class ListedDlas(Dlas):
    """Damped Lyα absorbers (DLAs) in high-resolution and SDSS mocks, whose catalogue is complete by default.

    See docs/explanation/mocks.md#dlas-and-metals.
    """

    completeness: Probability = 1.0
    """The chance that the catalogue lists a DLA. It is the same for every column density."""


class HighResolutionMocks(MockSettings):
    """Mock echelle spectra, in the files that KODIAQ, UVES SQUAD and XQ-100 release.

    See docs/how-to/mocks.md#high-resolution-spectra.
    """

    kind: Literal["high_resolution"] = "high_resolution"
    """`high_resolution` chooses these mocks."""
    count: int = Field(default=30, ge=1, le=100_000)
    """The number of quasars."""
    z_qso_min: _QuasarRedshift = 2.1
    """The lowest redshift of a quasar."""
    z_qso_max: _QuasarRedshift = 3.6
    """The highest redshift of a quasar. The redshifts are drawn uniformly between the two limits."""
    layouts: Annotated[tuple[Annotated[Layout, AnyCase], ...], Field(min_length=1), Listed] = (
        "kodiaq",
        "squad",
        "xq100",
    )
    """The layouts of the files, which the quasars take in turn. `kodiaq` is a pair of images, of the flux and
    of its error. `squad` is SQUAD's image, and `squad_table` is its table of one row. `xq100` is XQ-100's
    table.
    """
    pixel_width: Annotated[tuple[_PixelWidth, _PixelWidth], BeforeValidator(_to_range)] = (1.3, 2.5)
    """The width of a pixel in km/s, as one value or as `[lowest, highest]`. Each quasar draws its width from
    that range, whatever its layout. The width is rounded to 0.1 km/s.
    """
    resolving_power: Annotated[tuple[_ResolvingPower, _ResolvingPower], BeforeValidator(_to_range)] = (
        36_000.0,
        72_000.0,
    )
    """The resolving power R, as one value or as `[lowest, highest]`. Each quasar draws its R from that range,
    whatever its layout. R is rounded to a multiple of 100.
    """
    noise: Positive = 0.05
    """The median σ of the noise in a pixel, divided by the continuum. Its natural logarithm scatters by 0.3
    between quasars, and it swings by ±25% over each echelle order.
    """
    source_noise: bool = False
    """Whether the variance of the noise falls with the flux. Where a line absorbs all the light, the variance
    is then 0.3 of that at the continuum.
    """
    gaps: Annotated[float, Field(ge=0, le=100)] = 3.0
    """The mean number of gaps without data in a spectrum. Each is 20 to 2000 km/s wide."""
    bad_pixel_fraction: Probability = 0.002
    """The share of single pixels that have no data."""
    dlas: Annotated[ListedDlas | None, Switchable] = ListedDlas()
    """The damped Lyα absorbers (DLAs) in front of the quasars. `false` leaves them out."""
    metals: Annotated[Metals | None, Switchable] = Metals()
    """The metal absorbers in front of the quasars. `false` leaves them out."""

    @model_validator(mode="after")
    def _check_ranges(self) -> Self:
        for key in ("pixel_width", "resolving_power"):
            low, high = getattr(self, key)
            if low > high:
                raise ValueError(f"{key}: write one value, or [lowest, highest]")
        return self
