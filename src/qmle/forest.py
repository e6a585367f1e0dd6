"""The input of an estimate: single forests, and stacks of forests that differ only in δ."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from qmle.units import Array

EXPOSURE_FIELDS = ("exposure", "night", "fiber", "petal")
"""The fields of `Forest` that say which exposure it is, and when and where that was taken."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Forest:
    """One forest. A masked pixel is left out or has `ivar` = 0; its δ may then be NaN.

    Attributes:
        wavelength: observed wavelength in Å, in either order, shape (pixels,).
        delta: δ = F / F̄ − 1, shape (pixels,).
        ivar: inverse variance of the noise in δ, shape (pixels,).
        id: the quasar, as a signed 64-bit integer. Forests with one ID are resampled together.
            None gives the forest an ID of its own, made from its data.
        z_qso: the quasar's redshift. Only a rest-frame cut needs it.
        resolution_sigma: Gaussian σ of the spectrograph in km/s.
        resolution_matrix: shape (pixels, 2h + 1), with [j, d] = R[j − h + d, j] on the full grid.
        blinded: marks the result as blinded.
        blinding: the blinding's label, such as "desi_y3", which the likelihood codes need.
        exposure: the exposure's number, where the forest is a single one. `cross_exposure` needs it.
        night: the night of that exposure.
        fiber: its fibre.
        petal: its petal.
        cards: further facts about the forest by upper-case name, by which a sample may be split.
        source: where the forest came from, for messages.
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
