"""The settings of high-resolution mocks. See docs/mocks.md."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from qmle.mocks.contaminants import Dlas, Metals
from qmle.mocks.delta_settings import Probability, Switchable, parse_mocks
from qmle.settings.section import AnyCase, Listed, Positive, Section, to_list

Layout = Literal["kodiaq", "squad", "squad_table", "xq100"]
QuasarRedshift = Annotated[float, Field(ge=2.0, le=5.0)]
PixelWidth = Annotated[float, Field(ge=0.5, le=50)]
ResolvingPower = Annotated[float, Field(ge=1000, le=300_000)]


def _to_range(given: Any) -> Any:
    """One value stands for both ends."""
    values = to_list(given)
    return list(values) * 2 if isinstance(values, list | tuple) and len(values) == 1 else values


class ListedDlas(Dlas):
    """No DLA escapes notice at this resolution."""

    completeness: Probability = 1.0


class HighResolutionMocks(Section):
    """Everything that decides a set of them. Build it with `parse_high_resolution_mocks`."""

    kind: Literal["high_resolution"] = "high_resolution"
    count: int = Field(default=30, ge=1, le=100_000)
    seed: int = Field(default=0, ge=0)
    z_qso_min: QuasarRedshift = 2.1
    z_qso_max: QuasarRedshift = 3.6
    layouts: Annotated[tuple[Annotated[Layout, AnyCase], ...], Field(min_length=1), Listed] = (
        "kodiaq",
        "squad",
        "xq100",
    )
    pixel_width: Annotated[tuple[PixelWidth, PixelWidth], BeforeValidator(_to_range)] = (1.3, 2.5)
    resolving_power: Annotated[tuple[ResolvingPower, ResolvingPower], BeforeValidator(_to_range)] = (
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
        if self.z_qso_min > self.z_qso_max:
            raise ValueError("z_qso_min: it is above z_qso_max")
        for key in ("pixel_width", "resolving_power"):
            low, high = getattr(self, key)
            if low > high:
                raise ValueError(f"{key}: write one value, or [lowest, highest]")
        return self


def parse_high_resolution_mocks(mapping: Any) -> HighResolutionMocks:
    """Check a mapping of their settings. A fault raises `QmleError`, which names the key."""
    return parse_mocks(HighResolutionMocks, mapping)
