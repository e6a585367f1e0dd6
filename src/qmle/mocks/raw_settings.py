"""The settings of raw mocks, which are spectra as DESI releases them."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from qmle.mocks.mock_settings import (
    Dlas,
    Exposures,
    Metals,
    Misstatement,
    MockSettings,
    Petals,
    Probability,
    even_part,
)
from qmle.settings.section import Listed, Positive, Section, Switchable

_MOST_PIECES = 4 * 64**2
"""A piece fills one HEALPix pixel of nside 64, and the four equatorial faces have this many."""

_QuasarRedshift = Annotated[float, Field(ge=1.0, le=4.4)]


def parse_raw_mocks(mapping: Any) -> "RawMocks":
    """Check a mapping of settings for raw mocks. A fault raises `QmleError`, which names the key."""
    return RawMocks.from_mapping(mapping)


class Bal(Section):
    """Broad absorption lines (BALs), which are troughs that a quasar's own outflow cuts into its spectrum."""

    probability: Probability = 0.12
    """The share of quasars that have an outflow. Its trough is 2000 to 5000 km/s wide, and appears in eight
    lines from C IV to P V.
    """


class RawMocks(MockSettings):
    """Mock spectra and catalogues as DESI releases them, before any continuum is fitted.

    The workflow's `survey.raw.mocks` takes the same keys. See docs/explanation/mocks.md#raw-desi-spectra.
    """

    kind: Literal["desi_raw"] = "desi_raw"
    """`desi_raw` chooses these mocks."""
    count: int = Field(default=1000, ge=1)
    """The number of quasars."""
    quasars_per_file: int = Field(default=100, ge=1, le=1000)
    """The most quasars in one file of spectra. Each file is one HEALPix pixel and has its own random numbers,
    so a change to this key changes the spectra. qsonic needs at least one file for each core. The option
    `--forests-per-file` overrides this key.
    """
    z_qso_min: _QuasarRedshift = 2.1
    """The lowest redshift of a quasar. Quasars below 2.1 have next to no forest in DESI's range, but the side
    band and the calibration need them at the blue end.
    """
    z_qso_max: _QuasarRedshift = 4.4
    """The highest redshift of a quasar. The redshifts follow the distribution of DESI's quasars, which is
    taken as flat below 2.05.
    """
    arms: Annotated[tuple[Literal["B", "R"], ...], Listed] = ("B", "R")
    """The arms of the spectrograph, as `[B, R]` or `[B]`. B runs from 3600 to 5800 Å and R from 5760 to 7620
    Å, in pixels of 0.8 Å.
    """
    noise: Positive = 0.3
    """The σ of the dark sky's noise in a pixel of the coadd, divided by the median quasar's continuum at 1115
    Å in its rest frame. The noise rises to twice this at 3600 Å. The natural logarithm of the quasars'
    brightness scatters by 0.6.
    """

    forest: bool = True
    """Whether the spectra have a Lyα forest. They never have a Lyβ forest."""
    emission_lines: bool = True
    """Whether the continua have fifteen Gaussian emission lines on top of their power law."""
    diversity: Annotated[float, Field(ge=0, le=3)] = 1.0
    """How much the continua differ in shape. It scales the scatter of their slopes, and of the strengths and
    widths of their emission lines. With 0, they differ only in brightness.
    """
    dlas: Annotated[Dlas | None, Switchable] = Dlas()
    """The damped Lyα absorbers (DLAs) in front of the quasars. `false` leaves them out."""
    metals: Annotated[Metals | None, Switchable] = Metals()
    """The metal absorbers in front of the quasars. `false` leaves them out."""
    bal: Annotated[Bal | None, Switchable] = Bal()
    """The broad absorption lines of some quasars. `false` leaves them out."""
    sky_lines: bool = True
    """Whether the sky has eight emission lines. Each raises the noise, and leaves a random residual whose σ
    is twice the noise that the line adds. IVAR includes the noise but not the residual.
    """
    source_noise: bool = True
    """Whether the variance of the noise grows with the flux. At the median quasar's continuum, it grows by a
    tenth.
    """
    bad_pixel_fraction: Probability = 0.002
    """The share of pixels that hold a false flux. Only the file's mask marks them, and their IVAR is left as
    it was.
    """
    exposures: Annotated[Exposures | None, Switchable] = None
    """Write several exposures of each quasar beside its coadd. The coadd is the same with and without them,
    unless they share noise or a petal is faulty.
    """
    petals: Petals = Petals()
    """The petals over which the quasars are spread."""
    noise_error: Misstatement = 0.0
    """The relative error of the noise that the files report. The reported σ is 1 + this times the true one,
    and the spectra themselves do not change.
    """
    true_deltas: bool = True
    """Whether to write `truth/deltas/`, which holds the forests of δ that a perfect analysis would make."""
    catalogues: Literal["plain", "dr1"] = "plain"
    """The layout of the catalogues. `plain` has only the columns that an analysis needs. `dr1` has the
    columns and the choice of rows of DESI's public DR1 catalogues. See docs/how-to/mocks.md#raw-desi-spectra.
    """

    @property
    def pieces(self) -> int:
        """The number of pieces. A piece is the quasars of one file of coadds, and can be made alone."""
        return math.ceil(self.count / self.quasars_per_file)

    def numbers(self, piece: int) -> range:
        """The running numbers of a piece's quasars."""
        return even_part(self.count, self.pieces, piece)

    @model_validator(mode="after")
    def _check_combination(self) -> Self:
        if self.arms not in (("B",), ("B", "R")):
            raise ValueError("arms: write [B] or [B, R]")
        if self.count > _MOST_PIECES * self.quasars_per_file:
            raise ValueError(
                f"count: it needs over {_MOST_PIECES} files; lower it, or raise quasars_per_file"
            )
        return self
