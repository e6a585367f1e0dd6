"""Running totals of d, b, t and F, to which each piece adds in the few bins that it touches."""

from collections.abc import Sequence

import numpy as np

from qmle.estimator.piece import Contribution
from qmle.records.sums import ForestTerms, Sums, Tally
from qmle.settings import Settings
from qmle.units import Array


class Totals:
    """Vectors have the shape (Nz, Nk), and matrices that shape twice."""

    def __init__(self, settings: Settings) -> None:
        self.bins = settings.bins
        shape = self.bins.shape
        self.d = np.zeros(shape)
        self.b = np.zeros(shape)
        self.t = np.zeros(shape)
        self.fisher = np.zeros((*shape, *shape))
        self.fine_fisher = None
        if settings.window_subdivisions is not None:
            fine_shape = self.bins.subdivided(settings.window_subdivisions).shape
            self.fine_fisher = np.zeros((*shape, *fine_shape))
        self.forests = 0
        self.chunks_by_z = np.zeros(shape[0], int)
        self.terms: list[ForestTerms] | None = [] if settings.keeps_terms else None

    def add(self, ids: Array, chunks: Sequence[Contribution]) -> None:
        """Add the chunks of some forests that share their geometry, and so their b, t and F."""
        for chunk in chunks:
            self._add_chunk(chunk, len(ids))
        if self.terms is not None:
            self.terms.append(self._terms(ids, chunks))
        self.forests += len(ids)

    def _add_chunk(self, chunk: Contribution, forests: int) -> None:
        z, k = chunk.bands.region
        self.d[z, k] += chunk.sums.d
        self.b[z, k] += forests * chunk.sums.b
        self.t[z, k] += forests * chunk.sums.t
        self.fisher[z, k, z, k] += chunk.sums.fisher if forests == 1 else forests * chunk.sums.fisher
        middle = (chunk.bands.geometry.z[0] + chunk.bands.geometry.z[-1]) / 2
        self.chunks_by_z[round(float(self.bins.z_position(middle)))] += forests
        if self.fine_fisher is not None and chunk.fine is not None:
            fine_z = slice(chunk.fine.z_bins.start, chunk.fine.z_bins.stop)
            fine_k = slice(chunk.fine.matrix.shape[-1])
            self.fine_fisher[z, k, fine_z, fine_k] += forests * chunk.fine.matrix

    def _terms(self, ids: Array, chunks: Sequence[Contribution]) -> ForestTerms:
        """Each forest's own part, for the bootstrap."""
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
            response[:, own_z, k] += np.einsum("mnpn->mn", chunk.sums.fisher)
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
            forests=self.forests,
            chunks_by_z=self.chunks_by_z,
            tally=tally,
            fine_fisher=None if self.fine_fisher is None else self.fine_fisher.reshape(size, -1),
            terms=None if self.terms is None else ForestTerms.joined(self.terms, self.bins.shape[1]),
        )
