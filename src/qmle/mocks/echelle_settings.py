"""The settings of high-resolution mocks, which are echelle spectra. See docs/how-to/mocks.md."""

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
    """DLAs that the catalogue lists in full by default, since none escapes notice at high resolution."""

    completeness: Probability = 1.0


class HighResolutionMocks(MockSettings):
    """Everything that decides a set of high-resolution mocks."""

    kind: Literal["high_resolution"] = "high_resolution"
    count: int = Field(default=30, ge=1, le=100_000)
    z_qso_min: _QuasarRedshift = 2.1
    z_qso_max: _QuasarRedshift = 3.6
    layouts: Annotated[tuple[Annotated[Layout, AnyCase], ...], Field(min_length=1), Listed] = (
        "kodiaq",
        "squad",
        "xq100",
    )
    pixel_width: Annotated[tuple[_PixelWidth, _PixelWidth], BeforeValidator(_to_range)] = (1.3, 2.5)
    resolving_power: Annotated[tuple[_ResolvingPower, _ResolvingPower], BeforeValidator(_to_range)] = (
        36_000.0,
        72_000.0,
    )
    noise: Positive = 0.05
    source_noise: bool = False
    gaps: Annotated[float, Field(ge=0, le=100)] = 3.0
    bad_pixel_fraction: Probability = 0.002
    dlas: Annotated[ListedDlas | None, Switchable] = ListedDlas()
    metals: Annotated[Metals | None, Switchable] = Metals()

    @model_validator(mode="after")
    def _check_ranges(self) -> Self:
        for key in ("pixel_width", "resolving_power"):
            low, high = getattr(self, key)
            if low > high:
                raise ValueError(f"{key}: write one value, or [lowest, highest]")
        return self
