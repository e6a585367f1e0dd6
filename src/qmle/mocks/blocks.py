"""The plan of a mock survey of δ: how its quasars are spread over redshift, and divided into blocks.

Each block can be generated alone. A forest's geometry is its pixels, noise, mask and resolution, and the
estimator does much of its work only once for forests that share one. The redshifts follow the n(z) of
DESI's quasars, from which the raw mocks draw theirs too.
"""

import math
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from itertools import pairwise

import numpy as np

from qmle.mocks.delta_settings import MockSurvey
from qmle.mocks.instrument import extent, quasar_redshift_around
from qmle.mocks.mock_settings import even_part
from qmle.mocks.random_numbers import Stream, generator
from qmle.units import C_KMS, LYA_ANGSTROM, Array

# The most forests in a block where they share geometries and where they do not, and the width in z of the
# cells in which continuous redshifts are drawn. Changing any of the three changes the spectra of a seed.
_SHARED_BLOCK_SIZE = 2000
_UNSHARED_BLOCK_SIZE = 200
_UNSHARED_CELL_WIDTH = 0.02

# The quantiles of n(z) are found on cells of this width in z. The table of n(z) has a step of 0.1.
_QUANTILE_CELL_WIDTH = 0.002


@dataclass(frozen=True, kw_only=True)
class Block:
    """The forests with the IDs first_id to first_id + count − 1.

    Attributes:
        index: the block's place in the plan, which seeds its random numbers.
        pixels, length: a forest's number of pixels, and its length in km/s. Where the forests differ, these
            describe the one at the block's middle redshift.
        z_low, z_high: the absorber redshifts that the forests span.
        geometries: how many distinct geometries the block holds.
        geometry_key: blocks with one key differ at most in their masks, and lie side by side in the plan.
        shared: True if all forests have one quasar redshift, and False if each has its own.
        z_qso_range: the lowest and the highest redshift of the quasars.
        mask_runs: pairs of a mask position and the number of forests that have it, in the order of the IDs.
            The position None stands for no mask. Only masked surveys on a redshift grid have such runs.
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


def blocks(survey: MockSurvey) -> list[Block]:
    """The survey's blocks, sorted by redshift. No spectrum is generated."""
    largest = _SHARED_BLOCK_SIZE if _shares_geometries(survey) else _UNSHARED_BLOCK_SIZE
    plan: list[Block] = []
    first_id = 0
    for group in _redshift_groups(survey):
        parts = math.ceil(group.count / largest)
        mask_edges = _mask_edges(survey, group)
        for part in range(parts):
            forests = even_part(group.count, parts, part)
            plan.append(_block(survey, group, forests, mask_edges, index=len(plan), first_id=first_id))
            first_id += len(forests)
    return plan


def redshift_grid(survey: MockSurvey) -> tuple[Array, Array]:
    """The quasar redshifts of a survey on a grid, and the expected number of quasars at each."""
    if survey.kind == "validation":
        z_qso = np.array([quasar_redshift_around(z) for z in sorted(survey.redshifts)])
        return z_qso, np.full(len(z_qso), float(survey.count))
    assert survey.redshift_step is not None
    edges, shares = redshift_cells(survey.z_qso_min, survey.z_qso_max, survey.redshift_step)
    return (edges[1:] + edges[:-1]) / 2, survey.count * shares


def redshift_quantiles(z_min: float, z_max: float, fractions: Array) -> Array:
    """The redshifts below which these fractions of the quasars lie."""
    edges, shares = redshift_cells(z_min, z_max, _QUANTILE_CELL_WIDTH)
    return np.interp(fractions, np.r_[0, np.cumsum(shares)], edges)


def redshift_cells(z_min: float, z_max: float, step: float) -> tuple[Array, Array]:
    """The edges of equal cells about `step` wide that fill the range, and each cell's share of n(z)."""
    edges = np.linspace(z_min, z_max, max(1, round((z_max - z_min) / step)) + 1)
    density = quasar_density((edges[1:] + edges[:-1]) / 2)
    return edges, density / density.sum()


def quasar_density(z: Array) -> Array:
    """n(z), the number of quasars per square degree per 0.1 in z, interpolated linearly."""
    return np.interp(z, *_density_table())


@dataclass(frozen=True)
class _RedshiftGroup:
    """The forests of one shared geometry, or of one cell of continuous redshifts."""

    index: int
    z_qso_low: float
    z_qso_high: float
    count: int

    def z_qso_at(self, forest: int) -> float:
        """The quasar redshift at this forest's place in the group, if the forests were evenly spread."""
        return self.z_qso_low + (self.z_qso_high - self.z_qso_low) * forest / self.count


def _redshift_groups(survey: MockSurvey) -> list[_RedshiftGroup]:
    """Deal the survey's forests out to the points of its grid, to its geometries, or to cells of redshift."""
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
        # Each geometry draws its redshift from an equal share of n(z), so that even a few cover the range.
        fractions = (np.arange(n) + rng.random(n)) / n
        low = high = redshift_quantiles(survey.z_qso_min, survey.z_qso_max, fractions)
        counts = np.array([len(even_part(survey.count, n, part)) for part in range(n)])
    else:
        edges, shares = redshift_cells(survey.z_qso_min, survey.z_qso_max, _UNSHARED_CELL_WIDTH)
        low, high = edges[:-1], edges[1:]
        counts = rng.multinomial(survey.count, shares)
    rows = zip(low.tolist(), high.tolist(), counts.tolist(), strict=True)
    return [_RedshiftGroup(index, *row) for index, row in enumerate(rows)]


def _shares_geometries(survey: MockSurvey) -> bool:
    return survey.on_redshift_grid or survey.geometries is not None


def _block(
    survey: MockSurvey,
    group: _RedshiftGroup,
    forests: range,
    mask_edges: list[int],
    *,
    index: int,
    first_id: int,
) -> Block:
    """The block that holds this range of a group's forests."""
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


def _mask_edges(survey: MockSurvey, group: _RedshiftGroup) -> list[int]:
    """The edges that divide a group's forests into runs: first the unmasked, then each mask position.

    The forests of one redshift are interchangeable, so masks can be dealt out in order. The list is empty
    unless the survey has masks and a redshift grid.
    """
    masks = survey.masks
    if masks is None or not survey.on_redshift_grid:
        return []
    shares = [1 - masks.probability] + [masks.probability / masks.positions] * masks.positions
    counts = generator(survey.seed, Stream.MASK, group.index).multinomial(group.count, shares)
    return [0, *np.cumsum(counts).tolist()]


def _mask_runs(edges: list[int], forests: range) -> tuple[tuple[int | None, int], ...]:
    """Pairs of a mask position, or None for no mask, and the number of these forests that have it."""
    runs = []
    for number, (start, stop) in enumerate(pairwise(edges)):
        count = min(stop, forests.stop) - max(start, forests.start)
        if count > 0:
            runs.append((None if number == 0 else number - 1, count))
    return tuple(runs)


@cache
def _density_table() -> Array:
    """The two rows z and n(z)."""
    return np.loadtxt(files(__package__).joinpath("quasar_density.txt").read_text().splitlines()).T
