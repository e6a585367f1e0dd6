"""The settings of raw mocks, which are spectra as DESI releases them. See docs/mocks.md."""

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

# Quasars below z = 2.1 have no forest in DESI's range, but they do have a side band and a calibration region.
_QuasarRedshift = Annotated[float, Field(ge=1.0, le=4.4)]


def parse_raw_mocks(mapping: Any) -> "RawMocks":
    """Check a mapping of settings for raw mocks. A fault raises `QmleError`, which names the key."""
    return RawMocks.from_mapping(mapping)


class Bal(Section):
    """Broad absorption lines: the share of the quasars that have a trough."""

    probability: Probability = 0.12


class RawMocks(MockSettings):
    """Everything that decides a set of raw mocks."""

    kind: Literal["desi_raw"] = "desi_raw"
    count: int = Field(default=1000, ge=1)
    quasars_per_file: int = Field(default=100, ge=1, le=1000)
    z_qso_min: _QuasarRedshift = 2.1
    z_qso_max: _QuasarRedshift = 4.4
    arms: Annotated[tuple[Literal["B", "R"], ...], Listed] = ("B", "R")
    noise: Positive = 0.3

    forest: bool = True
    emission_lines: bool = True
    diversity: Annotated[float, Field(ge=0, le=3)] = 1.0
    dlas: Annotated[Dlas | None, Switchable] = Dlas()
    metals: Annotated[Metals | None, Switchable] = Metals()
    bal: Annotated[Bal | None, Switchable] = Bal()
    sky_lines: bool = True
    source_noise: bool = True
    bad_pixel_fraction: Probability = 0.002
    exposures: Annotated[Exposures | None, Switchable] = None
    petals: Petals = Petals()
    noise_error: Misstatement = 0.0
    true_deltas: bool = True
    catalogues: Literal["plain", "dr1"] = "plain"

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
