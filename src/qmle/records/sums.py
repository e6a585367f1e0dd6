"""What the estimator accumulates over forests."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from qmle.records.breakdown import Breakdown, sum_if_both
from qmle.records.diagnostics import Diagnostics
from qmle.records.tally import Tally
from qmle.settings import Settings
from qmle.units import Array

BLINDING_JOINT = " + "
"""Stands between the labels of data that were blinded in different ways."""


@dataclass(frozen=True, eq=False)
class ForestTerms:
    """Each forest's terms in the sums, for the bootstrap.

    Forest i touches z bins z_first[i] to z_first[i] + z_count[i] − 1. It owns the next z_count[i] rows
    of `residual` and `response`, which are float32 with one column per k band.
    """

    ids: Array
    z_first: Array
    z_count: Array
    residual: Array
    """The forest's d − b − t."""
    response: Array
    """The forest's F_ab, summed over the bins b in a's own k band. See `response_of`."""

    @classmethod
    def joined(cls, parts: list[Self], bands: int) -> Self:
        """The forests of all `parts` in order. There may be none, so `bands` gives the number of columns."""
        no_counts = np.zeros(0, np.int32)
        no_rows = np.zeros((0, bands), np.float32)
        empty = cls(np.zeros(0, np.int64), no_counts, no_counts, no_rows, no_rows)
        arrays = {
            field.name: np.concatenate([getattr(part, field.name) for part in (empty, *parts)])
            for field in fields(cls)
        }
        return cls(**arrays)


@dataclass(frozen=True, eq=False)
class Sums:
    """The paper's d, b, t and F, summed over some forests, in the order k + Nk·z.

    d is the data's quadratic form, b the noise's part of it, and t the fiducial's. The band powers differ
    from the fiducial by θ = ½ F⁻¹ (d − b − t).
    """

    d: Array
    b: Array
    t: Array
    fisher: Array
    forests: int
    chunks_by_z: Array
    """How many forests or chunks have their middle in each z bin."""
    tally: Tally
    blinded: bool = False
    blinding: str = ""
    fine_fisher: Array | None = None
    """F between the bins (rows) and `Bins.subdivided` (columns), where a window matrix is wanted."""
    sampled_t: Array | None = None
    """Under `fisher_sample`, t summed with the same weights as F. The solve scales F by their ratio."""
    terms: ForestTerms | None = None
    """Each forest's own part of the sums. It is kept only where a bootstrap is wanted."""
    breakdown: Breakdown | None = None
    """The sums by group of quasars and by split."""
    diagnostics: Diagnostics | None = None
    """What the checks on the data found. Files of format version 1 do not hold it."""

    def __add__(self, other: "Sums") -> "Sums":
        """The total, without `terms`: those are streamed batch by batch, so that memory stays flat."""
        return Sums(
            d=self.d + other.d,
            b=self.b + other.b,
            t=self.t + other.t,
            fisher=self.fisher + other.fisher,
            forests=self.forests + other.forests,
            chunks_by_z=self.chunks_by_z + other.chunks_by_z,
            tally=self.tally + other.tally,
            blinded=self.blinded or other.blinded,
            blinding=joined_blinding(self.blinding, other.blinding),
            breakdown=sum_if_both(self.breakdown, other.breakdown),
            fine_fisher=sum_if_both(self.fine_fisher, other.fine_fisher),
            sampled_t=sum_if_both(self.sampled_t, other.sampled_t),
            diagnostics=sum_if_both(self.diagnostics, other.diagnostics),
        )


def response_of(fisher: Array, t: Array, settings: Settings) -> Array:
    """How strongly some forests respond to the power in each bin. Only its ratios between forests count.

    `fisher` has the shape (z, k, z, k), and t and the answer (z, k). Under `fisher_sample` most forests have
    no F, so t takes its place: it is the response to the fiducial power.
    """
    return np.einsum("mnpn->mn", fisher) if settings.fisher_sample is None else t


def joined_blinding(*labels: str) -> str:
    """The blinding's label of data that have these labels. It does not depend on their order.

    Likelihood codes seed their offsets with the label. Data with several labels get a label of their own,
    so that they are never given offsets which an earlier analysis has made known.
    """
    return BLINDING_JOINT.join(
        sorted({part for label in labels for part in label.split(BLINDING_JOINT)} - {""})
    )
