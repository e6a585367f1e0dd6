"""The input of an estimate: single forests, and stacks of forests that differ only in δ."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from qmle.units import Array

EXPOSURE_FIELDS = ("exposure", "night", "fiber", "petal")
"""The fields of `Forest` that say which exposure it is, and when and where that was taken."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Forest:
    """The Lyα forest of one quasar, as arrays that `estimate` takes in place of files.

    All arguments are keywords, and only `wavelength`, `delta` and `ivar` are required. Astropy quantities are
    converted. To mask a pixel, leave it out or give it an `ivar` of 0; its δ may then be NaN. See
    docs/how-to/python.md.

    Attributes:
        wavelength: the observed wavelength of each pixel in Å, in increasing or decreasing order.
        delta: δ = F / F̄ − 1 in each pixel, where F is the flux over the continuum and F̄ is its mean.
        ivar: the inverse variance of the noise in δ, in each pixel.
        id: the quasar, as a whole number of up to 64 bits or as a name. A float that may have lost digits is
            refused. The bootstrap keeps forests with the same ID together. With `None`, the forest gets an ID
            of its own, made from its data.
        z_qso: the quasar's redshift. Only cuts and masks in the rest frame, and splits by it, need it.
        resolution_sigma: the Gaussian σ of the spectrograph in km/s, without the width of the pixel. A forest
            needs this or a matrix, unless the settings or the catalogue give the resolution.
        resolution_matrix: the 2h + 1 diagonals of the resolution matrix R on the full grid of pixels. Its
            shape is (pixels, 2h + 1), and its element `[j, d]` is `R[j − h + d, j]`.
        blinded: whether the data are blinded. One such forest marks the result as blinded.
        blinding: the label of the blinding, such as `desi_y3`, which the likelihood codes need.
        exposure: the number of the exposure, if the forest is a single exposure. `cross_exposure` needs it.
        night: the night of the exposure, for `cross_exposure` and for splits.
        fiber: the fibre of the exposure, for `cross_exposure` and for splits.
        petal: the petal of the exposure, for `cross_exposure` and for splits.
        cards: a dictionary from upper-case names to further values, by which the sample may be split. `RA`
            and `DEC`, in degrees, let a catalogue or a list of absorbers find the quasar.
        source: a name for the forest in messages, such as that of its file.
    """

    wavelength: Array
    delta: Array
    ivar: Array
    id: int | None = None
    z_qso: float | None = None
    resolution_sigma: float | None = None
    resolution_matrix: Array | None = None
    blinded: bool = False
    blinding: str = ""
    exposure: int | None = None
    night: int | None = None
    fiber: int | None = None
    petal: int | None = None
    cards: Mapping[str, float | str] = field(default_factory=dict)
    source: str = ""


@dataclass(frozen=True, kw_only=True, eq=False)
class ForestStack:
    """Forests of equal geometry: the fields of `Forest`, with one row of `deltas` for each of `ids`."""

    wavelength: Array
    deltas: Array
    ivar: Array
    ids: Array
    z_qso: float | None = None
    resolution_sigma: float | None = None
    resolution_matrix: Array | None = None
    blinded: bool = False
    blinding: str = ""
    exposure: int | None = None
    night: int | None = None
    fiber: int | None = None
    petal: int | None = None
    cards: Mapping[str, float | str] = field(default_factory=dict)
    source: str = ""

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def nbytes(self) -> int:
        """The memory that the δ of all forests take."""
        return self.deltas.nbytes

    def forests(self) -> list[Forest]:
        """A `Forest` for each row of the stack."""
        shared = {name: value for name, value in vars(self).items() if name not in ("deltas", "ids")}
        return [
            Forest(delta=np.asarray(delta), id=int(id_), **shared)
            for delta, id_ in zip(self.deltas, self.ids, strict=True)
        ]
