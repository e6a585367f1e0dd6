"""The settings of mock forests of δ, with their masks and continuum errors."""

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
    """Masked pixels, like those that strong absorbers leave in a forest (section 4.1 of the paper)."""

    probability: Probability = 0.15
    """The chance that a forest has one masked absorber. Forests that share one of the `geometries` share
    their mask too.
    """
    half_width: Positive = 12.5
    """How far the mask reaches on each side of the absorber's centre, in Å as observed."""
    positions: int = Field(default=8, ge=1, le=1000)
    """The number of evenly spaced places along the forest at which the absorber's centre may lie. It is used
    only where the quasars' redshifts lie on a grid. In other mocks the centre may lie anywhere.
    """
    zero_ivar: bool = True
    """Masked pixels always have δ = 0. With `true` they also have IVAR = 0. With `false` they keep their
    IVAR, so the estimator takes them for data.
    """
    bad_pixel_fraction: Probability = 0.0
    """The share of single pixels that are masked at random. Only varied mocks take a value above 0."""


class ContinuumErrors(Section):
    """Errors like those of a fitted continuum (section 4.2 of the paper).

    Each forest has a + b ln(λ/λ₁) / ln(λ₂/λ₁) added to its δ, where λ₁ and λ₂ are its first and last
    wavelengths. The amplitude a and the slope b are Gaussian random numbers with a mean of 0.
    """

    amplitude_sigma: NonNegative = 0.1
    """The standard deviation of the amplitude a."""
    slope_sigma: NonNegative = 0.1
    """The standard deviation of the slope b."""


class MockSurvey(MockSettings):
    """Mock forests of δ, which the estimator reads as they are.

    The workflow's `paper.mocks` take the same keys. See docs/explanation/mocks.md#deltas.
    """

    kind: Literal["desi_lite", "validation", "desi_like"] = "desi_lite"
    """The survey to imitate. `desi_lite` has pixels of 30 km/s and a Gaussian resolution. `desi_like` has
    DESI's pixels of 0.8 Å and a resolution matrix. `validation` has the short forests of high resolution with
    which the paper tests its estimator. In `qmle mock` the default is `desi_like`.
    """
    count: int = Field(default=1000, ge=1, le=10**8)
    """The number of quasars. For `validation`, it is the number at each of `redshifts`. In `qmle mock` the
    default is 200.
    """
    noise: Positive = 0.7
    """The σ of the noise in a pixel's flux, where the continuum is 1. The noise in δ is this divided by the
    mean flux. With `exposures`, it is the noise of one exposure. Varied mocks multiply it by further factors.
    The paper gives no noise for `validation`.
    """
    z_qso_min: _QuasarRedshift = 2.1
    """The lowest redshift of a quasar. The redshifts follow the distribution of DESI's quasars. `validation`
    does not use it.
    """
    z_qso_max: _QuasarRedshift = 4.4
    """The highest redshift of a quasar. It may equal `z_qso_min`. `validation` does not use it."""
    redshift_step: Annotated[float, Field(ge=0.001, le=10)] | None = 0.02
    """The step of the grid on which the quasars' redshifts lie. A grid speeds up the estimate, because the
    forests at one redshift share their geometry. `null` gives continuous redshifts. Varied mocks and
    `validation` do not use it.
    """
    varied: bool = False
    """Whether each forest has its own redshift, noise, mask and resolution. `desi_like` mocks are always
    varied, so for them the default is `true`. `validation` mocks cannot be varied.
    """
    geometries: int | None = Field(default=None, ge=1)
    """The number of random geometries that varied forests share, at most `count`. A geometry is a forest's
    pixels, noise, mask and resolution. Fewer geometries make both the mocks and their estimate faster. With
    `null`, each forest has its own.
    """
    redshifts: tuple[Annotated[float, Field(ge=1.6, le=6)], ...] = Field(
        default=(2.2, 2.4, 2.6, 2.8), min_length=1
    )
    """The redshifts on which the forests of `validation` are centred. Other kinds do not take it."""
    evolve: bool = True
    """Whether the mean flux and the power change with redshift along a forest. With `false`, a whole forest
    has those of its central redshift.
    """
    masks: MockMasks | None = None
    """Masked absorbers and bad pixels. `{}` turns masks on with their defaults, and `null` turns them off.
    Varied mocks that do not give this key have `{bad_pixel_fraction: 0.01}`.
    """
    continuum: ContinuumErrors | None = None
    """Continuum errors, which are added to δ. `{}` turns them on with their defaults."""
    exposures: Annotated[Exposures | None, Switchable] = None
    """Write several exposures of each quasar, in place of one spectrum."""
    petals: Annotated[Petals | None, Switchable] = None
    """Spread the quasars over DESI's petals. `true` does so with the defaults. Without this key, every
    quasar's exposures start on petal 0.
    """
    noise_error: Misstatement = 0.0
    """The relative error of the noise that the files report. The reported σ is 1 + this times the true one,
    and the spectra themselves do not change.
    """
    resolution_error: Misstatement = 0.0
    """The relative error of the resolution that the files report. `MEANRESO` and the resolution matrix are
    those of a Gaussian whose σ is 1 + this times the true one. The spectra themselves do not change.
    """
    extracted: bool = False
    """Whether to extract the spectra from a simulated CCD, as DESI's pipeline does. Their resolution matrix
    then holds to higher k. Only `desi_like` takes it. See docs/explanation/mocks.md#extraction.
    """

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
