"""The quasars of raw mocks: all that is known of them before any spectrum is made.

Each has a place on the sky, a redshift, a continuum and its DLAs. Some have the trough of a broad
absorption line (BAL), which the quasar's own outflow cuts into its spectrum.
"""

from dataclasses import dataclass

import numpy as np

from qmle.mocks.blocks import redshift_quantiles
from qmle.mocks.contaminants import Dla, draw_dlas
from qmle.mocks.continua import QuasarContinuum, draw_continuum
from qmle.mocks.random_numbers import Stream, all_streams, generator
from qmle.mocks.raw_observing import RESOLUTION_COUNT
from qmle.mocks.raw_settings import Bal, RawMocks
from qmle.units import C_KMS, LYA_ANGSTROM, Array

# The lines in which an outflow absorbs: the rest wavelength in Å, and the depth relative to that of C IV.
_TROUGH_LINES = {
    "C IV": (1549.1, 1.0),
    "Si IV red": (1402.8, 0.3),
    "Si IV blue": (1393.8, 0.4),
    "N V": (1240.8, 0.8),
    "Lyα": (LYA_ANGSTROM, 0.5),
    "C III": (1175.3, 0.2),
    "P V red": (1128.0, 0.15),
    "P V blue": (1118.0, 0.2),
}
# A trough's slowest speed, its width and its depth are drawn uniformly from these ranges.
_TROUGH_SLOWEST_KMS = (1000.0, 18_000.0)
_TROUGH_WIDTH_KMS = (2000.0, 5000.0)
_TROUGH_DEPTH = (0.3, 0.9)

_NSIDE = 64
# The IDs are as large as DESI's own, so that a reader which takes them through floating point loses digits.
_FIRST_TARGET_ID = 39_627_000_000_000_000
_FIRST_EQUATORIAL_FACE = 4
# The wing of a DLA at this redshift still reaches the bluest pixel.
_LOWEST_DLA_REDSHIFT = 1.9


@dataclass(frozen=True)
class Trough:
    """An outflow between two speeds in km/s, and the share of the light that C IV takes at its middle."""

    slowest: float
    fastest: float
    depth: float


@dataclass(frozen=True, kw_only=True, eq=False)
class MockQuasar:
    """One quasar. `ra` and `dec` are in degrees, and `petal` is the petal of its first exposure."""

    id: int
    z: float
    ra: float
    dec: float
    petal: int
    resolution: int
    """The number of its line-spread function, below RESOLUTION_COUNT."""
    continuum: QuasarContinuum
    dlas: list[Dla]
    trough: Trough | None


def draw_quasars(mocks: RawMocks, piece: int) -> list[MockQuasar]:
    """The quasars of a piece, in the order of their IDs. Each effect draws from a stream of its own."""
    rngs = all_streams(mocks.seed, piece)
    numbers = mocks.numbers(piece)
    count = len(numbers)
    redshifts = draw_redshifts(mocks, piece)
    ra, dec = _positions(healpix_pixel(piece), count, rngs[Stream.POSITION])
    return [
        MockQuasar(
            id=_FIRST_TARGET_ID + number,
            z=float(redshifts[row]),
            ra=float(ra[row]),
            dec=float(dec[row]),
            petal=int(rngs[Stream.PETAL].integers(mocks.petals.count)),
            resolution=int(rngs[Stream.INSTRUMENT].integers(RESOLUTION_COUNT)),
            continuum=draw_continuum(
                rngs[Stream.CONTINUUM], mocks.diversity, emission_lines=mocks.emission_lines
            ),
            dlas=draw_dlas(mocks.dlas, _LOWEST_DLA_REDSHIFT, float(redshifts[row]), rngs[Stream.DLA]),
            trough=_draw_trough(mocks.bal, rngs[Stream.BAL]),
        )
        for row, number in enumerate(numbers)
    ]


def draw_redshifts(mocks: RawMocks, piece: int) -> Array:
    """The redshifts of a piece's quasars, drawn from DESI's n(z)."""
    fractions = generator(mocks.seed, Stream.REDSHIFT, piece).random(len(mocks.numbers(piece)))
    return redshift_quantiles(mocks.z_qso_min, mocks.z_qso_max, fractions)


def healpix_pixel(piece: int) -> int:
    """The pixel of the sky, in the nested order, that a piece fills."""
    return _FIRST_EQUATORIAL_FACE * _NSIDE**2 + piece


def trough_transmission(rest_wavelength: Array, trough: Trough | None) -> Array:
    """The share of the light that passes. It is exactly 1 outside the trough's speeds."""
    transmission = np.ones(len(rest_wavelength))
    if trough is None:
        return transmission
    for line, strength in _TROUGH_LINES.values():
        speed = C_KMS * (1 - rest_wavelength / line)
        across = (speed - trough.slowest) / (trough.fastest - trough.slowest)
        inside = (across > 0) & (across < 1)
        transmission[inside] *= 1 - strength * trough.depth * np.sin(np.pi * across[inside]) ** 2
    return transmission


def _draw_trough(bal: Bal | None, rng: np.random.Generator) -> Trough | None:
    """A quasar's trough, or None. Every quasar draws one, so `bal.probability` changes no trough's shape."""
    slowest = rng.uniform(*_TROUGH_SLOWEST_KMS)
    width = rng.uniform(*_TROUGH_WIDTH_KMS)
    depth = rng.uniform(*_TROUGH_DEPTH)
    chance = rng.random()
    if bal is None or chance >= bal.probability:
        return None
    return Trough(slowest, slowest + width, depth)


def _positions(pixel: int, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """RA and Dec in degrees of random points in a nested pixel of an equatorial face (Górski et al. 2005)."""
    face, within_face = divmod(pixel, _NSIDE**2)
    # The bits of the pixel's two coordinates on its face alternate.
    bits = f"{within_face:012b}"
    x = (int(bits[1::2], 2) + rng.random(count)) / _NSIDE
    y = (int(bits[0::2], 2) + rng.random(count)) / _NSIDE
    ra = 90 * (face - _FIRST_EQUATORIAL_FACE) + 45 * (x - y)
    return ra % 360, np.degrees(np.arcsin(2 / 3 * (x + y - 1)))
