"""Mock forests of δ, generated one block at a time.

The log-normal flux passes through the spectrograph and gets its noise. Continuum errors and masks follow
(paper, sections 4.1 and 4.2), and last come the header cards that give each exposure's night and petal.
"""

from collections.abc import Iterator
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from qmle.errors import QmleError
from qmle.forest import ForestStack
from qmle.mocks.blocks import Block, redshift_grid
from qmle.mocks.delta_settings import ContinuumErrors, MockMasks, MockSurvey
from qmle.mocks.exposures import share_within_nights, visit
from qmle.mocks.extraction import extracted
from qmle.mocks.field import flux_chunks, lay_out
from qmle.mocks.instrument import FINE_GRIDS, Instrument, make_instrument
from qmle.mocks.mock_settings import Exposures, Petals
from qmle.mocks.random_numbers import Stream, Streams, generator, unit_normal
from qmle.theory.lognormal import mean_flux
from qmle.units import C_KMS, Array, velocity

_Observations = list[ForestStack]
"""A stack for each exposure of the same quasars, or the one stack of their coadds."""


def generate(survey: MockSurvey, block: Block) -> Iterator[ForestStack]:
    """The forests of a block. They depend on nothing but the two arguments.

    The exposures of the same quasars follow each other. Without `petals`, the IDs come in order.
    """
    for stacks in generate_observations(survey, block):
        yield from stacks


def generate_observations(survey: MockSurvey, block: Block) -> Iterator[_Observations]:
    """The forests of a block, in groups of quasars that share their geometries and header cards."""
    rngs = _block_streams(survey, block)
    for z_qso, ids in _ids_by_redshift(block, rngs[Stream.REDSHIFT]):
        unmasked = _observe(survey, z_qso, ids, rngs)
        for stacks in _with_masks(survey, block, unmasked, rngs[Stream.MASK]):
            yield from _with_cards(survey, stacks, rngs[Stream.PETAL])


def expected_geometries(survey: MockSurvey) -> Iterator[tuple[ForestStack, float]]:
    """For each redshift of the grid, an unmasked forest with δ = 0 and the expected number of its kind."""
    if not survey.on_redshift_grid:
        raise QmleError("mock setting redshift_step: a forecast needs a redshift grid and unvaried mocks")
    unused_rng = generator(survey.seed, Stream.INSTRUMENT)
    for index, (z_qso, expected) in enumerate(zip(*redshift_grid(survey), strict=True)):
        instrument = make_instrument(survey, float(z_qso), unused_rng)
        zeros = np.zeros((1, len(instrument.wavelength)), np.float32)
        yield _reported_stack(survey, instrument, float(z_qso), zeros, np.array([index])), float(expected)


def _block_streams(survey: MockSurvey, block: Block) -> Streams:
    """The generators of a block. Blocks that share a geometry draw the same instrument and mask."""
    of_geometry = (Stream.INSTRUMENT, Stream.MASK)
    return {
        stream: generator(survey.seed, stream, block.geometry_key if stream in of_geometry else block.index)
        for stream in Stream
    }


def _ids_by_redshift(block: Block, rng: np.random.Generator) -> list[tuple[float, Array]]:
    """Each quasar redshift of the block, with the IDs of the quasars that have it."""
    ids = block.first_id + np.arange(block.count, dtype=np.int64)
    if block.shared:
        return [(block.z_qso_range[0], ids)]
    redshifts = np.sort(rng.uniform(*block.z_qso_range, size=block.count))
    return list(zip(redshifts.tolist(), ids[:, None], strict=True))


def _observe(survey: MockSurvey, z_qso: float, ids: Array, rngs: Streams) -> _Observations:
    """The unmasked forests of quasars at one redshift."""
    instruments = [
        make_instrument(survey, z_qso, rngs[Stream.INSTRUMENT]) for _ in range(survey.spectra_per_quasar)
    ]
    if survey.extracted:
        instruments = [extracted(instrument) for instrument in instruments]
    deltas = _noisy_deltas(survey, instruments, len(ids), rngs)
    if survey.continuum is not None:
        wavelength = instruments[0].wavelength
        deltas += continuum_errors(wavelength, survey.continuum, len(ids), rngs[Stream.CONTINUUM])
    return [
        _reported_stack(survey, instrument, z_qso, rows, ids)
        for instrument, rows in zip(instruments, deltas, strict=True)
    ]


def _noisy_deltas(survey: MockSurvey, instruments: list[Instrument], count: int, rngs: Streams) -> Array:
    """δ = (smoothed F + noise) / F̄ − 1, of shape (exposures, count, pixels). All exposures see one F."""
    first = instruments[0]
    step, period = FINE_GRIDS[survey.kind]
    widest = np.max([instrument.sigma for instrument in instruments], axis=0)
    samplers = [instrument.sampler(step, widest) for instrument in instruments]
    fine_z = _field_redshift(survey, first, samplers[0].fine_velocity)
    layout = lay_out(len(fine_z), step, period)
    flux_noise = np.array([instrument.flux_noise for instrument in instruments], np.float32)
    mean = _pixel_mean_flux(survey, first).astype(np.float32)

    deltas = np.empty((len(instruments), count, len(mean)), np.float32)
    done = 0
    for fine_flux in flux_chunks(rngs[Stream.FIELD], layout, fine_z, count):
        chunk = deltas[:, done : done + len(fine_flux)]
        independent = [unit_normal(rngs[Stream.NOISE], *rows.shape) for rows in chunk]
        noises = share_within_nights(survey.exposures, independent, rngs[Stream.NIGHT_NOISE])
        for rows, noise, sigma, sampler in zip(chunk, noises, flux_noise, samplers, strict=True):
            np.multiply(noise, sigma, out=rows)
            rows += sampler.sample(fine_flux)
        chunk /= mean
        chunk -= 1
        done += len(fine_flux)
    return deltas


def _field_redshift(survey: MockSurvey, instrument: Instrument, v: Array) -> Array:
    """The redshift whose statistics the field has at these velocities (km/s)."""
    if not survey.evolve:
        v = np.full_like(v, velocity(instrument.wavelength[[0, -1]]).mean())
    return np.expm1(v / C_KMS)


def _pixel_mean_flux(survey: MockSurvey, instrument: Instrument) -> Array:
    """The mean flux F̄ at each pixel."""
    return mean_flux(_field_redshift(survey, instrument, velocity(instrument.wavelength)))


def continuum_errors(
    wavelength: Array, continuum: ContinuumErrors, count: int, rng: np.random.Generator
) -> Array:
    """The errors η = a + b ln(λ/λ₁) / ln(λ₂/λ₁) with Gaussian a and b, of shape (count, pixels)."""
    ramp = np.log(wavelength / wavelength[0]) / np.log(wavelength[-1] / wavelength[0])
    modes = np.array([np.full_like(ramp, continuum.amplitude_sigma), continuum.slope_sigma * ramp])
    return rng.standard_normal((count, 2), np.float32) @ modes.astype(np.float32)


def _reported_stack(
    survey: MockSurvey, instrument: Instrument, z_qso: float, deltas: Array, ids: Array
) -> ForestStack:
    """The forests with the noise and resolution that the survey reports, misstated if it asks for that."""
    noise = (1 + survey.noise_error) * instrument.flux_noise / _pixel_mean_flux(survey, instrument)
    sigma = (1 + survey.resolution_error) * instrument.sigma
    has_matrix = survey.kind == "desi_like"
    return ForestStack(
        wavelength=instrument.wavelength,
        deltas=deltas,
        ivar=noise**-2,
        ids=ids,
        z_qso=z_qso,
        resolution_sigma=float(sigma.mean()),
        resolution_matrix=instrument.reported_matrix(sigma) if has_matrix else None,
        source=f"{survey.kind} mocks with seed {survey.seed}",
    )


def _with_masks(
    survey: MockSurvey, block: Block, stacks: _Observations, rng: np.random.Generator
) -> Iterator[_Observations]:
    """Mask the forests, and yield them in groups of quasars that share their masks."""
    masks, wavelength = survey.masks, stacks[0].wavelength
    if masks is None:
        yield stacks
    elif survey.on_redshift_grid:
        yield from _masked_runs(stacks, masks, block)
    else:
        drawn = _random_masks(wavelength, masks, len(stacks), rng)
        yield [_masked(stack, masks, mask) for stack, mask in zip(stacks, drawn, strict=True)]


def _masked_runs(stacks: _Observations, masks: MockMasks, block: Block) -> Iterator[_Observations]:
    """Mask the forests of a survey on a redshift grid, and yield a group for each mask position."""
    start = 0
    for position, count in block.mask_runs:
        run = [_select_rows(stack, slice(start, start + count)) for stack in stacks]
        if position is not None:
            mask = _absorber_mask(stacks[0].wavelength, masks, (position + 0.5) / masks.positions)
            run = [_masked(stack, masks, mask) for stack in run]
        yield run
        start += count


def _masked(stack: ForestStack, masks: MockMasks, mask: Array) -> ForestStack:
    """Set δ to 0 under the mask, in place. With `zero_ivar`, the stack returned has ivar = 0 there too."""
    stack.deltas[:, mask] = 0
    return replace(stack, ivar=np.where(mask, 0.0, stack.ivar)) if masks.zero_ivar else stack


def _random_masks(wavelength: Array, masks: MockMasks, exposures: int, rng: np.random.Generator) -> Array:
    """True at bad pixels and, for some quasars, around an absorber. The shape is (exposures, pixels)."""
    has_absorber = rng.random() < masks.probability
    position = rng.random()
    bad = rng.random((exposures, len(wavelength))) < masks.bad_pixel_fraction
    if has_absorber:
        return bad | _absorber_mask(wavelength, masks, position)
    return bad


def _absorber_mask(wavelength: Array, masks: MockMasks, position: float) -> Array:
    """True at the pixels that an absorber masks. Its `position` runs from 0 to 1 along the forest."""
    centre = wavelength[0] + position * (wavelength[-1] - wavelength[0])
    return abs(wavelength - centre) <= masks.half_width


def _with_cards(
    survey: MockSurvey, stacks: _Observations, rng: np.random.Generator
) -> Iterator[_Observations]:
    """Give the forests their header cards, and yield them in groups of quasars that share those cards."""
    if survey.petals is None and survey.exposures is None:
        yield stacks
        return
    # Without `petals` all quasars go through the petals together, so that their stacks stay whole.
    petals = survey.petals or Petals()
    quasars = len(stacks[0])
    first_petals = rng.integers(petals.count, size=quasars) if survey.petals else np.zeros(quasars, int)
    for first in np.unique(first_petals).tolist():
        yield [
            _stack_with_cards(
                _select_rows(stack, first_petals == first), survey.exposures, petals, number, first
            )
            for number, stack in enumerate(stacks)
        ]


def _stack_with_cards(
    stack: ForestStack, exposures: Exposures | None, petals: Petals, number: int, first_petal: int
) -> ForestStack:
    """The stack with its cards, and the noise that its petal reports. A coadd's only card is its petal."""
    cards: dict[str, Any]
    if exposures is None:
        cards = {"petal": first_petal}
    else:
        cards = asdict(visit(exposures, number, first_petal, petals.count))
    return replace(stack, ivar=stack.ivar / petals.noise_factor(cards["petal"]) ** 2, **cards)


def _select_rows(stack: ForestStack, rows: slice | Array) -> ForestStack:
    return replace(stack, deltas=stack.deltas[rows], ids=stack.ids[rows])
