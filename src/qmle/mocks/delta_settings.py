"""The settings of mock forests of δ, with their masks and continuum errors. See docs/how-to/mocks.md."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Field, SerializerFunctionWrapHandler, model_serializer, model_validator

from qmle.mocks.mock_settings import Exposures, Misstatement, MockSettings, Petals, Probability
from qmle.settings.section import NonNegative, Positive, Section, Switchable, as_switch

_QuasarRedshift = Annotated[float, Field(ge=2.1, le=4.4)]
# pydantic reads these as true in a key of the type `bool`, beside the words that `as_switch` knows.
_ABBREVIATIONS_OF_TRUE = ("t", "y", "1")


def parse_survey(mapping: Any) -> "MockSurvey":
    """Check a mapping of settings for mock forests of δ. A fault raises `QmleError`, which names the key."""
    return MockSurvey.from_mapping(mapping)


class MockMasks(Section):
    """Gaps like those left by high-column-density absorbers (paper, section 4.1). Widths are in Å."""

    probability: Probability = 0.15
    half_width: Positive = 12.5
    positions: int = Field(default=8, ge=1, le=1000)
    zero_ivar: bool = True
    bad_pixel_fraction: Probability = 0.0


class ContinuumErrors(Section):
    """The scatter of the continuum errors' amplitude and slope (paper, section 4.2)."""

    amplitude_sigma: NonNegative = 0.1
    slope_sigma: NonNegative = 0.1


class MockSurvey(MockSettings):
    """Everything that decides a set of mock forests of δ."""

    kind: Literal["desi_lite", "validation", "desi_like"] = "desi_lite"
    count: int = Field(default=1000, ge=1, le=10**8)
    noise: Positive = 0.7
    z_qso_min: _QuasarRedshift = 2.1
    z_qso_max: _QuasarRedshift = 4.4
    redshift_step: Annotated[float, Field(ge=0.001, le=10)] | None = 0.02
    varied: bool = False
    geometries: int | None = Field(default=None, ge=1)
    redshifts: tuple[Annotated[float, Field(ge=1.6, le=6)], ...] = Field(
        default=(2.2, 2.4, 2.6, 2.8), min_length=1
    )
    evolve: bool = True
    masks: MockMasks | None = None
    continuum: ContinuumErrors | None = None
    exposures: Annotated[Exposures | None, Switchable] = None
    petals: Annotated[Petals | None, Switchable] = None
    noise_error: Misstatement = 0.0
    resolution_error: Misstatement = 0.0
    extracted: bool = False

    @property
    def on_redshift_grid(self) -> bool:
        """True where all forests at one redshift of a grid have the same pixels, noise and resolution."""
        return not self.varied and (self.kind == "validation" or self.redshift_step is not None)

    @property
    def spectra_per_quasar(self) -> int:
        """The number of exposures, or 1 for a coadd."""
        return 1 if self.exposures is None else self.exposures.count

    @classmethod
    def _expand(cls, given: Any) -> Any:
        """Fill in two defaults: desi_like mocks are varied, and varied mocks have masks and bad pixels."""
        if not isinstance(given, Mapping):
            return given
        filled = {"varied": given.get("kind") == "desi_like", **given}
        # `varied` has not been checked yet, so it may still be text from Snakemake's --config.
        varied = filled["varied"]
        if as_switch(varied) or str(varied).lower() in _ABBREVIATIONS_OF_TRUE:
            filled.setdefault("masks", {"bad_pixel_fraction": 0.01})
        return filled

    @model_serializer(mode="wrap")
    def _dump(self, dump_every_key: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """Leave `extracted` out unless it is on, so that earlier releases can still read the record."""
        keys: dict[str, Any] = dump_every_key(self)
        if not self.extracted:
            keys.pop("extracted", None)
        return keys

    @model_validator(mode="after")
    def _check_combination(self) -> Self:
        if self.kind != "validation":
            self._refuse_unused(["redshifts"], "`kind: validation`")
        if self.kind == "desi_like" and not self.varied:
            raise ValueError("varied: desi_like mocks are always varied")
        if self.kind == "validation" and self.varied:
            raise ValueError("varied: validation mocks cannot be varied")
        if self.extracted and self.kind != "desi_like":
            raise ValueError("extracted: only desi_like mocks take it")
        if self.geometries is not None and not self.varied:
            raise ValueError("geometries: only varied mocks take it")
        if self.geometries is not None and self.geometries > self.count:
            raise ValueError("geometries: it is above count")
        if self.masks is not None and self.masks.bad_pixel_fraction > 0 and not self.varied:
            raise ValueError("masks.bad_pixel_fraction: only varied mocks take it")
        return self
