"""The division of a survey into blocks, each of which can be generated alone."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from qmle.mocks.instrument import extent, quasar_redshift_around
from qmle.mocks.quasars import redshift_cells, redshift_quantiles
from qmle.mocks.streams import Stream, generator
from qmle.mocks.survey import MockSurvey
from qmle.units import C_KMS, LYA_ANGSTROM, Array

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


def blocks(survey: MockSurvey) -> list[Block]:
    """The survey's blocks, sorted by redshift. No spectrum is generated."""
    shared = survey.on_redshift_grid or survey.geometries is not None
    plan: list[Block] = []
    first_id = 0
    for group, (low, high, total) in enumerate(_groups(survey)):
        parts = math.ceil(total / (SHARED_BLOCK_SIZE if shared else UNSHARED_BLOCK_SIZE))
        mask_edges = _mask_edges(survey, group, total)
        for part in range(parts):
            start, stop = total * part // parts, total * (part + 1) // parts
            z_qso_range = (low + (high - low) * start / total, low + (high - low) * stop / total)
            first, last, pixels = extent(survey.kind, sum(z_qso_range) / 2)
            runs = _mask_runs(mask_edges, start, stop)
            masks_differ = bool(runs) and survey.masks is not None and survey.masks.zero_ivar
            plan.append(
                Block(
                    index=len(plan),
                    first_id=first_id + start,
                    count=stop - start,
                    pixels=pixels,
                    length=C_KMS * math.log(last / first),
                    z_low=extent(survey.kind, z_qso_range[0])[0] / LYA_ANGSTROM - 1,
                    z_high=extent(survey.kind, z_qso_range[1])[1] / LYA_ANGSTROM - 1,
                    geometries=(len(runs) if masks_differ else 1) if shared else stop - start,
                    geometry_key=group if shared else len(plan),
                    shared=shared,
                    z_qso_range=z_qso_range,
                    mask_runs=runs,
                )
            )
        first_id += total
    return plan


def redshift_grid(survey: MockSurvey) -> tuple[Array, Array]:
    """The quasar redshifts of a survey on a grid, and the expected number of quasars at each."""
    if survey.kind == "validation":
        z_qso = np.array([quasar_redshift_around(z) for z in sorted(survey.redshifts)])
        return z_qso, np.full(len(z_qso), float(survey.count))
    assert survey.redshift_step is not None
    edges, shares = redshift_cells(survey.z_qso_min, survey.z_qso_max, survey.redshift_step)
    return (edges[1:] + edges[:-1]) / 2, survey.count * shares


def _groups(survey: MockSurvey) -> Iterator[tuple[float, float, int]]:
    """(lowest z_qso, highest z_qso, forests) for each shared geometry, or each cell of continuous z."""
    rng = generator(survey.seed, Stream.PLAN)
    if survey.on_redshift_grid:
        low, expected = redshift_grid(survey)
        high = low
        fixed = survey.kind == "validation"
        counts = expected.astype(int) if fixed else rng.multinomial(survey.count, expected / survey.count)
    elif (n := survey.geometries) is not None:
        # One redshift from each of n equal shares of n(z), so that a few geometries still cover it.
        fractions = (np.arange(n) + rng.random(n)) / n
        low = high = redshift_quantiles(survey.z_qso_min, survey.z_qso_max, fractions)
        counts = np.diff(survey.count * np.arange(n + 1) // n)
    else:
        edges, shares = redshift_cells(survey.z_qso_min, survey.z_qso_max, _UNSHARED_CELL)
        low, high, counts = edges[:-1], edges[1:], rng.multinomial(survey.count, shares)
    return zip(low.tolist(), high.tolist(), counts.tolist(), strict=True)


def _mask_edges(survey: MockSurvey, group: int, total: int) -> list[int]:
    """Where the unmasked forests of a redshift end, then those of each mask position, after a leading 0.

    The forests of a redshift are interchangeable, so masks can be dealt out in order.
    """
    masks = survey.masks
    if masks is None or not survey.on_redshift_grid:
        return []
    shares = [1 - masks.probability] + [masks.probability / masks.positions] * masks.positions
    return [0, *np.cumsum(generator(survey.seed, Stream.MASK, group).multinomial(total, shares)).tolist()]


def _mask_runs(edges: list[int], start: int, stop: int) -> tuple[tuple[int | None, int], ...]:
    sizes = (min(edges[run + 1], stop) - max(edges[run], start) for run in range(len(edges) - 1))
    return tuple((run - 1 if run else None, size) for run, size in enumerate(sizes) if size > 0)
