"""Running totals of d, b, t and F: of all forests, by hashed group of quasars, and by group of each split."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qmle.estimator.piece_sums import Contribution
from qmle.forest import ForestStack
from qmle.preparation.geometry import Geometry
from qmle.preparation.split_groups import NoGroup, members_by_group
from qmle.records.breakdown import (
    QUASAR_GROUPS,
    Breakdown,
    GroupKey,
    GroupSums,
    SparseBlocks,
    check_group_count,
    hashed_group,
)
from qmle.records.sums import ForestTerms, Sums, response_of
from qmle.records.tally import Tally
from qmle.settings import Settings
from qmle.units import C_KMS, Array, gaussian_width, is_desi_pixel

# A step of more than this many pixels spans a mask.
_LONGEST_SINGLE_STEP = 1.5


class Totals:
    """The sums over all forests. d, b and t have the shape (Nz, Nk), and F the shape (Nz, Nk, Nz, Nk)."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.bins = settings.bins
        shape = self.bins.shape
        self.d = np.zeros(shape)
        self.b = np.zeros(shape)
        self.t = np.zeros(shape)
        self.sampled_t = np.zeros(shape)
        self.fisher = np.zeros((*shape, *shape))
        self.fine_fisher = None
        if settings.window_subdivisions is not None:
            fine_shape = self.bins.subdivided(settings.window_subdivisions).shape
            self.fine_fisher = np.zeros((*shape, *fine_shape))
        self.forests = 0
        self.chunks_by_z = np.zeros(shape[0], int)
        self.terms: list[ForestTerms] | None = [] if settings.keeps_terms else None

    def add(self, ids: Array, chunks: Sequence[Contribution], fisher_weights: Array) -> None:
        """Add the chunks of some forests that share their geometry, and so their b, t and F.

        `fisher_weights` says how many times the F of each forest counts.
        """
        for chunk in chunks:
            self._add_chunk(chunk, len(ids))
            if fisher_weights.any():
                self._add_fisher(chunk, float(fisher_weights.sum()))
        if self.terms is not None:
            self.terms.append(self._terms(ids, chunks))
        self.forests += len(ids)

    def _add_chunk(self, chunk: Contribution, forests: int) -> None:
        z, k = chunk.bands.region
        self.d[z, k] += chunk.sums.d
        self.b[z, k] += forests * chunk.sums.b
        self.t[z, k] += forests * chunk.sums.t
        middle = (chunk.bands.geometry.z[0] + chunk.bands.geometry.z[-1]) / 2
        self.chunks_by_z[round(float(self.bins.z_position(middle)))] += forests

    def _add_fisher(self, chunk: Contribution, times: float) -> None:
        z, k = chunk.bands.region
        self.fisher[z, k, z, k] += chunk.sums.fisher if times == 1 else times * chunk.sums.fisher
        self.sampled_t[z, k] += times * chunk.sums.t
        if self.fine_fisher is not None and chunk.fine is not None:
            fine_z = slice(chunk.fine.z_bins.start, chunk.fine.z_bins.stop)
            fine_k = slice(chunk.fine.matrix.shape[-1])
            self.fine_fisher[z, k, fine_z, fine_k] += times * chunk.fine.matrix

    def _terms(self, ids: Array, chunks: Sequence[Contribution]) -> ForestTerms:
        """Each forest's own part of the sums, which the bootstrap resamples."""
        first = min(chunk.bands.z_bins.start for chunk in chunks)
        count = max(chunk.bands.z_bins.stop for chunk in chunks) - first
        bands = self.bins.shape[1]
        residual = np.zeros((len(ids), count, bands), np.float32)
        response = np.zeros_like(residual)
        for chunk in chunks:
            assert chunk.sums.each_d is not None
            z, k = chunk.bands.region
            own_z = slice(z.start - first, z.stop - first)
            residual[:, own_z, k] += chunk.sums.each_d - (chunk.sums.b + chunk.sums.t)
            response[:, own_z, k] += _response(chunk, self.settings)
        return ForestTerms(
            ids=ids,
            z_first=np.full(len(ids), first, np.int32),
            z_count=np.full(len(ids), count, np.int32),
            residual=residual.reshape(-1, bands),
            response=response.reshape(-1, bands),
        )

    def sums(self, tally: Tally) -> Sums:
        size = self.bins.size
        fisher = self.fisher.reshape(size, size)
        return Sums(
            d=self.d.ravel(),
            b=self.b.ravel(),
            t=self.t.ravel(),
            fisher=(fisher + fisher.T) / 2,
            sampled_t=None if self.settings.fisher_sample is None else self.sampled_t.ravel(),
            forests=self.forests,
            chunks_by_z=self.chunks_by_z,
            tally=tally,
            fine_fisher=None if self.fine_fisher is None else self.fine_fisher.reshape(size, -1),
            terms=None if self.terms is None else ForestTerms.joined(self.terms, self.bins.shape[1]),
        )


def _response(chunk: Contribution, settings: Settings) -> Array:
    """One forest's `ForestTerms.response`, shape (z, k)."""
    return response_of(chunk.sums.fisher, chunk.sums.t, settings)


class BreakdownTotals:
    """The same sums as in `Totals`, by hashed group of quasars and by group of each split."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.bins = settings.bins
        self.by_quasar = _ByQuasar(self.bins.shape) if settings.keep_quasar_groups else None
        self.pixel_moments = np.zeros((2, self.bins.shape[0]))
        self.resolution_moments = np.zeros(self.bins.shape[0])
        self.groups: dict[GroupKey, _GroupTotals] = {}
        self.left_out: Counter[tuple[str, str]] = Counter()

    def add(
        self, ids: Array, chunks: Sequence[Contribution], tables: Sequence[ForestStack], fisher_weights: Array
    ) -> None:
        """Add the chunks of some forests. `tables` holds their stack, or one stack for each exposure."""
        if fisher_weights.any():
            for chunk in chunks:
                self._add_widths(chunk, float(fisher_weights.sum()))
        if self.by_quasar is None and not self.settings.splits:
            return
        quasar_groups = hashed_group(ids, QUASAR_GROUPS, salt=0)
        parts = [_ChunkTerms.of(chunk, quasar_groups, self.settings) for chunk in chunks]
        if self.by_quasar is not None:
            self.by_quasar.add(parts)
        for split in self.settings.splits:
            try:
                members = members_by_group(split, ids, tables, self.settings)
            except NoGroup as reason:
                self.left_out[split.title, str(reason)] += len(ids)
                continue
            for value, chosen in members.items():
                self._group((split.title, value)).add(
                    [part.only(chosen) for part in parts], fisher_weights[chosen]
                )

    def _group(self, key: GroupKey) -> "_GroupTotals":
        if key not in self.groups:
            check_group_count([*self.groups, key], self.bins.size)
            self.groups[key] = _GroupTotals(self.settings)
        return self.groups[key]

    def _add_widths(self, chunk: Contribution, forests: float) -> None:
        z, _ = chunk.bands.region
        weight = forests * np.einsum("mnmn->m", chunk.sums.fisher, dtype=float)
        width = _pixel_width_at(self.bins.z_centres[z], chunk.bands.geometry)
        self.pixel_moments[:, z] += weight, weight * width**2
        resolution = _resolution_width_at(self.bins.z_centres[z], width, chunk.bands.geometry)
        self.resolution_moments[z] += weight * resolution**2

    def sums(self) -> Breakdown:
        return Breakdown(
            by_quasar=None if self.by_quasar is None else self.by_quasar.sums(),
            pixel_moments=self.pixel_moments,
            resolution_moments=self.resolution_moments,
            groups={key: totals.sums() for key, totals in self.groups.items()},
            left_out=self.left_out,
        )


def _pixel_width_at(z: Array, geometry: Geometry) -> Array:
    """The pixel width Δv in km/s that a piece's grid has, or would have, at each redshift.

    Δv is fitted as a power of 1 + z, which is −1 on a grid that is even in λ and 0 on one even in ln λ.
    """
    steps = geometry.v[1:] - geometry.v[:-1]
    single = steps < _LONGEST_SINGLE_STEP * geometry.pixel_width
    if single.sum() < 2:
        return np.full(len(z), geometry.pixel_width)
    ln_width = np.log(steps[single])
    ln_scale = (geometry.v[:-1] + steps / 2)[single] / C_KMS
    middle = ln_scale.mean()
    offset = ln_scale - middle
    exponent = min(max(offset @ ln_width / (offset @ offset), -1), 0)
    return np.exp(ln_width.mean() + exponent * (np.log1p(z) - middle))


def _resolution_width_at(z: Array, pixel_widths: Array, geometry: Geometry) -> Array:
    """The width in km/s whose error `systematics.resolution` describes, at each redshift.

    It is the spectrograph's Gaussian σ. On DESI's grid it is the pixel's width, as in DESI's own formula.
    """
    if is_desi_pixel(pixel_widths, z):
        return pixel_widths
    if geometry.matrix is None:
        return np.full(len(z), geometry.sigma)
    mean_kernel = geometry.matrix @ geometry.good
    return pixel_widths * gaussian_width(mean_kernel)


@dataclass(frozen=True, eq=False)
class _ChunkTerms:
    """One chunk of some forests that share their geometry."""

    chunk: Contribution
    quasar_groups: Array
    residual: Array
    """d − b − t, shape (forests, z, k)."""
    response: Array
    """One forest's `ForestTerms.response`, shape (z, k)."""

    @classmethod
    def of(cls, chunk: Contribution, quasar_groups: Array, settings: Settings) -> "_ChunkTerms":
        sums = chunk.sums
        each_d = sums.d[None] if len(quasar_groups) == 1 else sums.each_d
        assert each_d is not None
        # Each forest's d comes from the frame, and is less exact than their sum.
        each_d = each_d + (sums.d - each_d.sum(axis=0, dtype=float)) / len(each_d)
        return cls(chunk, quasar_groups, each_d - (sums.b + sums.t), _response(chunk, settings))

    def only(self, chosen: Array) -> "_ChunkTerms":
        return _ChunkTerms(self.chunk, self.quasar_groups[chosen], self.residual[chosen], self.response)


class _ByQuasar:
    """The residual and the response of each hashed group of quasars. Untouched zeros take no memory."""

    def __init__(self, shape: tuple[int, int]) -> None:
        nz, nk = shape
        self.totals = np.zeros((QUASAR_GROUPS, nz, 2, nk))
        self.touched = np.zeros((QUASAR_GROUPS, nz), bool)

    def add(self, parts: Sequence[_ChunkTerms]) -> None:
        for part in parts:
            z, k = part.chunk.bands.region
            counts = np.bincount(part.quasar_groups)
            groups = counts.nonzero()[0]
            counts = counts[groups]
            in_order = part.residual[part.quasar_groups.argsort()]
            self.totals[groups, z, 0, k] += np.add.reduceat(in_order, counts.cumsum() - counts)
            self.totals[groups, z, 1, k] += np.multiply.outer(counts, part.response)
            self.touched[groups, z] = True

    def sums(self) -> SparseBlocks:
        return SparseBlocks.of(self.totals, self.touched)


class _GroupTotals:
    """The sums over one group of a split.

    F is held in blocks of one z bin by one, so that the many blocks which stay zero take no memory.
    """

    def __init__(self, settings: Settings) -> None:
        nz, nk = shape = settings.bins.shape
        self.is_sampled = settings.fisher_sample is not None
        self.forests = 0
        self.residual = np.zeros(shape)
        self.b = np.zeros(shape)
        self.t = np.zeros(shape)
        self.sampled_t = np.zeros(shape)
        self.fisher = np.zeros((nz, nz, nk, nk))
        self.touched = np.zeros((nz, nz), bool)
        self.by_quasar = _ByQuasar(shape)

    def add(self, parts: Sequence[_ChunkTerms], fisher_weights: Array) -> None:
        forests, times = len(fisher_weights), float(fisher_weights.sum())
        self.forests += forests
        self.by_quasar.add(parts)
        for part in parts:
            z, k = part.chunk.bands.region
            self.residual[z, k] += part.residual.sum(axis=0)
            self.b[z, k] += forests * part.chunk.sums.b
            self.t[z, k] += forests * part.chunk.sums.t
            self.touched[z, z] = True
            if times:
                self.fisher[z, z, k, k] += times * part.chunk.sums.fisher.swapaxes(1, 2)
                self.sampled_t[z, k] += times * part.chunk.sums.t

    def sums(self) -> GroupSums:
        rows, columns = np.nonzero(np.triu(self.touched))
        blocks = (self.fisher[rows, columns] + self.fisher[columns, rows].swapaxes(1, 2)) / 2
        return GroupSums(
            forests=self.forests,
            residual=self.residual.ravel(),
            b=self.b.ravel(),
            fisher=SparseBlocks(rows * len(self.touched) + columns, blocks.astype(np.float32)),
            by_quasar=self.by_quasar.sums(),
            t_of_all_and_sample=np.array([self.t.ravel(), self.sampled_t.ravel()])
            if self.is_sampled
            else None,
        )
