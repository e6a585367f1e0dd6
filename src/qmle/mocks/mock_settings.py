"""What the settings of all kinds of mocks share: their base class, and the groups of keys that several take.

The Snakefile imports the settings whenever it is read, so they import neither SciPy nor numba.
See docs/how-to/mocks.md for the keys.
"""

from typing import TYPE_CHECKING, Annotated, Any, Self

from pydantic import Field, ValidationError, model_validator

from qmle.errors import QmleError
from qmle.settings.fault_messages import describe
from qmle.settings.section import Integer, Listed, Section, to_number

_DESI_PETALS = 10

Probability = Annotated[float, Field(ge=0, le=1)]
Misstatement = Annotated[float, Field(gt=-1, le=1)]
"""The relative error of a reported value, which is 1 + this times the true one."""


class MockSettings(Section):
    """The base of the settings of every kind of mocks. Each kind sets its own defaults and limits."""

    kind: str
    count: int
    seed: int = Field(default=0, ge=0)
    if TYPE_CHECKING:
        # Every kind declares these two itself. As fields of the base, they would move up in `mocks.yaml`.
        z_qso_min: float
        z_qso_max: float

    @classmethod
    def from_mapping(cls, mapping: Any) -> Self:
        """Check a mapping of these settings. A fault raises `QmleError`, which names the key."""
        try:
            return cls.model_validate(mapping)
        except ValidationError as error:
            raise QmleError(f"mocks: {describe(error, cls)}") from None

    @model_validator(mode="after")
    def _check_redshift_range(self) -> Self:
        if self.z_qso_min > self.z_qso_max:
            raise ValueError("z_qso_min: it is above z_qso_max")
        return self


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

    count: int = Field(default=_DESI_PETALS, ge=1, le=_DESI_PETALS)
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
        """The ratio of the noise σ that this petal reports to the σ that a healthy petal reports."""
        return 1 + self.noise_error if petal in self.faulty else 1.0


class Dlas(Section):
    """The number of DLAs per unit of redshift, and the share of them that the catalogue lists."""

    per_redshift: Annotated[float, Field(gt=0, le=20)] = 0.25
    completeness: Probability = 0.85


class Metals(Section):
    """The number of doublets per 1000 km/s, their blue line's median optical depth, and its b in km/s."""

    per_1000_kms: Annotated[float, Field(gt=0, le=10)] = 0.3
    depth: Annotated[float, Field(gt=0, le=10)] = 0.7
    doppler: Annotated[float, Field(ge=15, le=200)] = 25.0


def even_part(count: int, parts: int, part: int) -> range:
    """The numbers in one part, counted from 0, when `range(count)` is cut into `parts` nearly equal parts."""
    return range(count * part // parts, count * (part + 1) // parts)
