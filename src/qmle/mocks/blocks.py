"""The quasars' redshifts, and the division of a survey into blocks that can each be generated alone."""

import math
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from itertools import pairwise

import numpy as np

from qmle.mocks.delta_settings import MockSurvey
from qmle.mocks.instrument import extent, quasar_redshift_around
from qmle.mocks.random_numbers import Stream, generator
from qmle.units import C_KMS, LYA_ANGSTROM, Array

# MERGED: The division of a survey into blocks, each of which can be generated alone.

# Changing any of these changes the spectra that a seed gives.
SHARED_BLOCK_SIZE = 2000
UNSHARED_BLOCK_SIZE = 200
_UNSHARED_CELL = 0.02


@dataclass(frozen=True, kw_only=True)
class Block:
    """Forests with the IDs first_id to first_id + count − 1.

    Attributes:
        index: the block's place in the plan, which seeds it.
        pixels, length: the pixels and the km/s of a forest. Where they differ, of the middle one.
        z_low, z_high: the absorber redshifts that the forests span.
        geometries: how many distinct geometries the block holds.
        geometry_key: blocks with one key differ at most in their masks, and lie side by side in the plan.
        shared: False where each forest has its own redshift in `z_qso_range`.
        mask_runs: on a redshift grid, (mask position or None, forests) in the order of the IDs.
    """

    index: int
    first_id: int
    count: int
    pixels: int
    length: float
    z_low: float
    z_high: float
    geometries: int
    geometry_key: int
    shared: bool
    z_qso_range: tuple[float, float]
    mask_runs: tuple[tuple[int | None, int], ...] = ()


@dataclass(frozen=True)
class _Group:
    """The forests of one shared geometry, or of one cell of continuous redshifts."""

    index: int
    z_qso_low: float
    z_qso_high: float
    count: int

    def z_qso_at(self, forest: int) -> float:
        return self.z_qso_low + (self.z_qso_high - self.z_qso_low) * forest / self.count


def blocks(survey: MockSurvey) -> list[Block]:
    """The survey's blocks, sorted by redshift. No spectrum is generated."""
    largest = SHARED_BLOCK_SIZE if _shares_geometries(survey) else UNSHARED_BLOCK_SIZE
    plan: list[Block] = []
    first_id = 0
    for group in _groups(survey):
        parts = math.ceil(group.count / largest)
        mask_edges = _mask_edges(survey, group)
        for part in range(parts):
            forests = range(group.count * part // parts, group.count * (part + 1) // parts)
            plan.append(_block(survey, group, forests, mask_edges, index=len(plan), first_id=first_id))
            first_id += len(forests)
    return plan


def _shares_geometries(survey: MockSurvey) -> bool:
    return survey.on_redshift_grid or survey.geometries is not None


def _block(
    survey: MockSurvey, group: _Group, forests: range, mask_edges: list[int], *, index: int, first_id: int
) -> Block:
    """The block of these forests of a group."""
    shared = _shares_geometries(survey)
    lowest, highest = group.z_qso_at(forests.start), group.z_qso_at(forests.stop)
    middle = extent(survey.kind, (lowest + highest) / 2)
    mask_runs = _mask_runs(mask_edges, forests)
    if not shared:
        geometries = len(forests)
    elif mask_runs and survey.masks is not None and survey.masks.zero_ivar:
        geometries = len(mask_runs)
    else:
        geometries = 1
    return Block(
        index=index,
        first_id=first_id,
        count=len(forests),
        pixels=middle.pixels,
        length=C_KMS * math.log(middle.last / middle.first),
        z_low=extent(survey.kind, lowest).first / LYA_ANGSTROM - 1,
        z_high=extent(survey.kind, highest).last / LYA_ANGSTROM - 1,
        geometries=geometries,
        geometry_key=group.index if shared else index,
        shared=shared,
        z_qso_range=(lowest, highest),
        mask_runs=mask_runs,
    )


def redshift_grid(survey: MockSurvey) -> tuple[Array, Array]:
    """The quasar redshifts of a survey on a grid, and the expected number of quasars at each."""
    if survey.kind == "validation":
        z_qso = np.array([quasar_redshift_around(z) for z in sorted(survey.redshifts)])
        return z_qso, np.full(len(z_qso), float(survey.count))
    assert survey.redshift_step is not None
    edges, shares = redshift_cells(survey.z_qso_min, survey.z_qso_max, survey.redshift_step)
    return (edges[1:] + edges[:-1]) / 2, survey.count * shares


def _groups(survey: MockSurvey) -> list[_Group]:
    rng = generator(survey.seed, Stream.PLAN)
    if survey.on_redshift_grid:
        low, expected = redshift_grid(survey)
        high = low
        if survey.kind == "validation":
            counts = expected.astype(int)
        else:
            counts = rng.multinomial(survey.count, expected / survey.count)
    elif survey.geometries is not None:
        n = survey.geometries
        # One redshift from each of n equal shares of n(z), so that a few geometries still cover it.
        fractions = (np.arange(n) + rng.random(n)) / n
        low = high = redshift_quantiles(survey.z_qso_min, survey.z_qso_max, fractions)
        counts = np.diff(survey.count * np.arange(n + 1) // n)
    else:
        edges, shares = redshift_cells(survey.z_qso_min, survey.z_qso_max, _UNSHARED_CELL)
        low, high = edges[:-1], edges[1:]
        counts = rng.multinomial(survey.count, shares)
    rows = zip(low.tolist(), high.tolist(), counts.tolist(), strict=True)
    return [_Group(index, *row) for index, row in enumerate(rows)]


def _mask_edges(survey: MockSurvey, group: _Group) -> list[int]:
    """Where the unmasked forests of a redshift end, then those of each mask position, after a leading 0.

    The forests of a redshift are interchangeable, so masks can be dealt out in order.
    """
    masks = survey.masks
    if masks is None or not survey.on_redshift_grid:
        return []
    shares = [1 - masks.probability] + [masks.probability / masks.positions] * masks.positions
    counts = generator(survey.seed, Stream.MASK, group.index).multinomial(group.count, shares)
    return [0, *np.cumsum(counts).tolist()]


def _mask_runs(edges: list[int], forests: range) -> tuple[tuple[int | None, int], ...]:
    """Each mask position that these forests have, None for no mask, with how many have it."""
    runs = []
    for number, (start, stop) in enumerate(pairwise(edges)):
        count = min(stop, forests.stop) - max(start, forests.start)
        if count > 0:
            runs.append((None if number == 0 else number - 1, count))
    return tuple(runs)


# MERGED: The redshift distribution n(z) of DESI's quasars.

# Far finer than the table, whose step is 0.1.
_QUANTILE_CELL = 0.002


def quasar_density(z: Array) -> Array:
    """n(z) per square degree per 0.1 in z, interpolated linearly."""
    return np.interp(z, *_density_table())


def redshift_cells(z_min: float, z_max: float, step: float) -> tuple[Array, Array]:
    """The edges of equal cells, as near to `step` wide as fills the range, and each one's share of n(z)."""
    edges = np.linspace(z_min, z_max, max(1, round((z_max - z_min) / step)) + 1)
    density = quasar_density((edges[1:] + edges[:-1]) / 2)
    return edges, density / density.sum()


def redshift_quantiles(z_min: float, z_max: float, fractions: Array) -> Array:
    """The redshifts below which these fractions of the quasars lie."""
    edges, shares = redshift_cells(z_min, z_max, _QUANTILE_CELL)
    return np.interp(fractions, np.r_[0, np.cumsum(shares)], edges)


@cache
def _density_table() -> Array:
    return np.loadtxt(files(__package__).joinpath("quasar_density.txt").read_text().splitlines()).T
