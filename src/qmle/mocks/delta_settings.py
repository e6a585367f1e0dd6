"""The settings that describe a set of mocks. See docs/mocks.md."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import BeforeValidator, Field, ValidationError, model_validator

from qmle.errors import QmleError
from qmle.settings.fault_messages import describe
from qmle.settings.section import Integer, Listed, NonNegative, Positive, Section, is_null, to_number

DESI_PETALS = 10

QuasarRedshift = Annotated[float, Field(ge=2.1, le=4.4)]
Probability = Annotated[float, Field(ge=0, le=1)]
Misstatement = Annotated[float, Field(gt=-1, le=1)]
Mocks = TypeVar("Mocks", bound=Section)


def _switch(given: Any) -> Any:
    """`true` gives an effect its defaults, and `false` turns it off. Snakemake hands both over as text."""
    word = str(given).lower()
    if word in ("true", "yes", "on"):
        return {}
    return None if word in ("false", "no", "off") or is_null(given) else given


Switchable = BeforeValidator(_switch)


class MockMasks(Section):
    """Gaps like those left by high-column-density absorbers (paper, section 4.1). Widths are in Å."""

    probability: Probability = 0.15
    half_width: Positive = 12.5
    positions: int = Field(default=8, ge=1, le=1000)
    zero_ivar: bool = True
    bad_pixel_fraction: Probability = 0.0


class Continuum(Section):
    """The scatter of the continuum errors' amplitude and slope (paper, section 4.2)."""

    amplitude_sigma: NonNegative = 0.1
    slope_sigma: NonNegative = 0.1


class Exposures(Section):
    """Several exposures of each quasar. A number alone stands for `count`."""

    count: int = Field(default=4, ge=1, le=50)
    per_night: int = Field(default=1, ge=1)
    per_petal: int = Field(default=1, ge=1)
    shared_noise: Probability = 0.0

    @classmethod
    def _expand(cls, given: Any) -> Any:
        return {"count": to_number(given)} if isinstance(given, int | str) else given

    @model_validator(mode="after")
    def _check_sharing(self) -> Self:
        if self.per_night == 1:
            self._refuse_unused(["shared_noise"], "`per_night` above 1")
        return self


class Petals(Section):
    """The quasars are dealt to DESI's petals at random. The faulty ones misreport their noise."""

    count: int = Field(default=DESI_PETALS, ge=1, le=DESI_PETALS)
    faulty: Annotated[tuple[Integer, ...], Listed] = ()
    noise_error: Misstatement = 0.05

    @model_validator(mode="after")
    def _check_faulty(self) -> Self:
        if not self.faulty:
            self._refuse_unused(["noise_error"], "a `faulty` petal")
        if not set(self.faulty) <= set(range(self.count)):
            raise ValueError(f"`faulty` takes petals from 0 to {self.count - 1}")
        return self

    def noise_factor(self, petal: int) -> float:
        """The σ that this petal reports over the σ that a healthy one does."""
        return 1 + self.noise_error if petal in self.faulty else 1.0


class MockSurvey(Section):
    """Everything that decides a set of mocks. Build it with `parse_survey`."""

    kind: Literal["desi_lite", "validation", "desi_like"] = "desi_lite"
    count: int = Field(default=1000, ge=1, le=10**8)
    seed: int = Field(default=0, ge=0)
    noise: Positive = 0.7
    z_qso_min: QuasarRedshift = 2.1
    z_qso_max: QuasarRedshift = 4.4
    redshift_step: Annotated[float, Field(ge=0.001, le=10)] | None = 0.02
    varied: bool = False
    geometries: int | None = Field(default=None, ge=1)
    redshifts: tuple[Annotated[float, Field(ge=1.6, le=6)], ...] = Field(
        default=(2.2, 2.4, 2.6, 2.8), min_length=1
    )
    evolve: bool = True
    masks: MockMasks | None = None
    continuum: Continuum | None = None
    exposures: Annotated[Exposures | None, Switchable] = None
    petals: Annotated[Petals | None, Switchable] = None
    noise_error: Misstatement = 0.0
    resolution_error: Misstatement = 0.0

    @property
    def on_redshift_grid(self) -> bool:
        """True where all forests at one redshift of a grid have the same pixels, noise and resolution."""
        return not self.varied and (self.kind == "validation" or self.redshift_step is not None)

    @property
    def spectra_per_quasar(self) -> int:
        return 1 if self.exposures is None else self.exposures.count

    @classmethod
    def _expand(cls, given: Any) -> Any:
        """Fill in the defaults that depend on the kind."""
        if not isinstance(given, Mapping):
            return given
        filled = {"varied": given.get("kind") == "desi_like", **given}
        # Snakemake's --config hands over booleans as text.
        varied = str(filled["varied"]).lower() in ("true", "yes", "on", "t", "y", "1")
        return {"masks": {"bad_pixel_fraction": 0.01}, **filled} if varied else filled

    @model_validator(mode="after")
    def _check_combination(self) -> Self:
        if self.kind != "validation":
            self._refuse_unused(["redshifts"], "`kind: validation`")
        faults = {
            "z_qso_min: it is above z_qso_max": self.z_qso_min > self.z_qso_max,
            "varied: desi_like mocks are always varied": self.kind == "desi_like" and not self.varied,
            "varied: validation mocks cannot be varied": self.kind == "validation" and self.varied,
            "geometries: only varied mocks take it": self.geometries is not None and not self.varied,
            "geometries: it is above count": (self.geometries or 0) > self.count,
            "masks.bad_pixel_fraction: only varied mocks take it": (
                self.masks is not None and self.masks.bad_pixel_fraction > 0 and not self.varied
            ),
        }
        for message, found in faults.items():
            if found:
                raise ValueError(message)
        return self


def parse_survey(mapping: Any) -> MockSurvey:
    """Check a mapping of mock settings. A fault raises `QmleError`, which names the key."""
    return parse_mocks(MockSurvey, mapping)


def parse_mocks(model: type[Mocks], mapping: Any) -> Mocks:
    """The same for any kind of mocks."""
    try:
        return model.model_validate(mapping)
    except ValidationError as error:
        raise QmleError(f"mocks: {describe(error, model)}") from None
