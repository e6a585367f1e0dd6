"""The quasars of a piece: all that is known of them before any spectrum is made."""

from dataclasses import dataclass

import numpy as np

from qmle.mocks.continua import QuasarContinuum, draw_continuum
from qmle.mocks.dlas import Dla, draw_dlas
from qmle.mocks.quasars import redshift_quantiles
from qmle.mocks.raw.optics import RESOLUTIONS
from qmle.mocks.raw.settings import RawMocks
from qmle.mocks.raw.troughs import Trough, draw_trough
from qmle.mocks.streams import Stream, generator
from qmle.units import Array

NSIDE = 64
# As large as DESI's own, so that a reader which takes them through floating point loses digits.
FIRST_TARGET_ID = 39_627_000_000_000_000
_FIRST_EQUATORIAL_FACE = 4
# The wing of a DLA at this redshift still reaches the bluest pixel.
_LOWEST_DLA_REDSHIFT = 1.9


@dataclass(frozen=True, kw_only=True, eq=False)
class Quasar:
    """`ra` and `dec` are in degrees. `petal` is that of its first exposure."""

    id: int
    z: float
    ra: float
    dec: float
    petal: int
    resolution: int
    """Which of the spectrograph's RESOLUTIONS it has."""
    continuum: QuasarContinuum
    dlas: list[Dla]
    trough: Trough | None


def draw_quasars(mocks: RawMocks, piece: int) -> list[Quasar]:
    """The quasars of a piece, in the order of their IDs. Each effect draws from a stream of its own."""
    rngs = {stream: generator(mocks.seed, stream, piece) for stream in Stream}
    numbers = mocks.numbers(piece)
    count = len(numbers)
    redshifts = draw_redshifts(mocks, piece)
    ra, dec = _positions(healpix_pixel(piece), count, rngs[Stream.POSITION])
    return [
        Quasar(
            id=FIRST_TARGET_ID + number,
            z=float(redshifts[row]),
            ra=float(ra[row]),
            dec=float(dec[row]),
            petal=int(rngs[Stream.PETAL].integers(mocks.petals.count)),
            resolution=int(rngs[Stream.INSTRUMENT].integers(RESOLUTIONS)),
            continuum=draw_continuum(
                rngs[Stream.CONTINUUM], mocks.diversity, emission_lines=mocks.emission_lines
            ),
            dlas=draw_dlas(mocks.dlas, _LOWEST_DLA_REDSHIFT, float(redshifts[row]), rngs[Stream.DLA]),
            trough=draw_trough(mocks.bal, rngs[Stream.BAL]),
        )
        for row, number in enumerate(numbers)
    ]


def draw_redshifts(mocks: RawMocks, piece: int) -> Array:
    fractions = generator(mocks.seed, Stream.REDSHIFT, piece).random(len(mocks.numbers(piece)))
    return redshift_quantiles(mocks.z_qso_min, mocks.z_qso_max, fractions)


def healpix_pixel(piece: int) -> int:
    """The pixel of the sky, in the nested order, that a piece fills."""
    return _FIRST_EQUATORIAL_FACE * NSIDE**2 + piece


def _positions(pixel: int, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """RA and Dec in degrees of random points in a nested pixel of an equatorial face (Górski et al. 2005)."""
    face, within_face = divmod(pixel, NSIDE**2)
    # The bits of the pixel's two coordinates on its face alternate.
    bits = f"{within_face:012b}"
    x = (int(bits[1::2], 2) + rng.random(count)) / NSIDE
    y = (int(bits[0::2], 2) + rng.random(count)) / NSIDE
    ra = 90 * (face - _FIRST_EQUATORIAL_FACE) + 45 * (x - y)
    return ra % 360, np.degrees(np.arcsin(2 / 3 * (x + y - 1)))
