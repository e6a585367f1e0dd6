"""What the settings of all kinds of mocks share: their base class, and the groups of keys that several take.

The Snakefile imports the settings whenever it is read, so they import neither SciPy nor numba.
The docstrings of the classes and their fields become docs/reference/mocks.md.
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
    """The seed of the random numbers. The same settings and seed give the same spectra. Sets of mocks that
    must be independent need different seeds, even if their kinds differ.
    """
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
    """Several exposures of each quasar, for deltas and for raw DESI spectra.

    A number alone stands for `count`, as in `exposures: 4`. See
    docs/explanation/mocks.md#exposures-and-petals.
    """

    count: int = Field(default=4, ge=1, le=50)
    """The number of exposures of each quasar."""
    per_night: int = Field(default=1, ge=1)
    """The number of successive exposures that are taken in one night, and so share their `NIGHT`."""
    per_petal: int = Field(default=1, ge=1)
    """The number of successive exposures that share their `FIBER` and `PETAL_LOC`. After that many, the
    quasar moves to the next petal.
    """
    shared_noise: Probability = 0.0
    """The correlation coefficient, in each pixel, between the noise of two exposures of one night. It needs
    `per_night` above 1.
    """

    @classmethod
    def _expand(cls, given: Any) -> Any:
        return {"count": to_number(given)} if isinstance(given, int | str) else given

    @model_validator(mode="after")
    def _check_sharing(self) -> Self:
        if self.per_night == 1:
            self._refuse_unused(["shared_noise"], "`per_night` above 1")
        return self


class Petals(Section):
    """DESI's petals, which are the ten sectors of its focal plane. Each feeds a spectrograph of its own.

    Each quasar starts on a petal that is chosen at random, and a coadd records that petal as `PETAL_LOC`.
    Faulty petals report the wrong noise, which gives a null test something to find.
    """

    count: int = Field(default=_DESI_PETALS, ge=1, le=_DESI_PETALS)
    """The number of petals in use. They are numbered from 0."""
    faulty: Annotated[tuple[Integer, ...], Listed] = ()
    """The numbers of the petals that report the wrong noise. Their spectra themselves do not change."""
    noise_error: Misstatement = 0.05
    """A faulty petal reports 1 + this times the noise σ that a healthy petal would report. It needs a petal
    in `faulty`.
    """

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
    """Damped Lyα absorbers (DLAs), and the catalogue that lists them.

    See docs/explanation/mocks.md#dlas-and-metals.
    """

    per_redshift: Annotated[float, Field(gt=0, le=20)] = 0.25
    """The mean number of DLAs along a sight line, per unit of redshift."""
    completeness: Probability = 0.85
    """The chance that the catalogue lists a DLA. It is the same for every column density."""


class Metals(Section):
    """Metal absorbers, which are doublets of C IV, Mg II and Si IV at random places.

    See docs/explanation/mocks.md#dlas-and-metals.
    """

    per_1000_kms: Annotated[float, Field(gt=0, le=10)] = 0.3
    """The mean number of doublets per 1000 km/s, both in the forest and in the side band."""
    depth: Annotated[float, Field(gt=0, le=10)] = 0.7
    """The median optical depth at the centre of a doublet's blue line. Its natural logarithm scatters by 0.7,
    and the red line has half the blue line's depth.
    """
    doppler: Annotated[float, Field(ge=15, le=200)] = 25.0
    """The Doppler parameter b of every line, in km/s."""


def even_part(count: int, parts: int, part: int) -> range:
    """The numbers in one part, counted from 0, when `range(count)` is cut into `parts` nearly equal parts."""
    return range(count * part // parts, count * (part + 1) // parts)
