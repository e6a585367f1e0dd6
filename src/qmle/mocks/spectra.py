"""The spectra of a block: flux, spectrograph, noise, continuum errors and masks, put together."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from qmle.errors import QmleError
from qmle.forest import ForestStack
from qmle.mocks.field import flux_chunks, lay_out
from qmle.mocks.instrument import FINE_GRIDS, Instrument, make_instrument
from qmle.mocks.plan import Block, redshift_grid
from qmle.mocks.spectrograph import make_sampler, resolution_matrix
from qmle.mocks.streams import Stream, generator, unit_normal
from qmle.mocks.survey import Masks, MockSurvey
from qmle.mocks.systematics import absorber_mask, continuum_errors, random_mask
from qmle.theory.lognormal import mean_flux
from qmle.units import C_KMS, Array, velocity


def generate(survey: MockSurvey, block: Block) -> Iterator[ForestStack]:
    """The forests of a block, in the order of their IDs. They depend on nothing but the two arguments."""
    # Blocks that share a geometry must draw the same instrument and mask.
    of_geometry = (Stream.INSTRUMENT, Stream.MASK)
    rngs = {
        stream: generator(survey.seed, stream, block.geometry_key if stream in of_geometry else block.index)
        for stream in Stream
    }
    ids = block.first_id + np.arange(block.count, dtype=np.int64)
    if block.shared:
        groups = [(block.z_qso_range[0], ids)]
    else:
        redshifts = np.sort(rngs[Stream.REDSHIFT].uniform(*block.z_qso_range, size=block.count))
        groups = list(zip(redshifts.tolist(), ids[:, None], strict=True))

    for z_qso, group_ids in groups:
        instrument = make_instrument(survey, z_qso, rngs[Stream.INSTRUMENT])
        deltas = _noisy_deltas(survey, instrument, len(group_ids), rngs[Stream.FIELD], rngs[Stream.NOISE])
        if survey.continuum is not None:
            deltas += continuum_errors(
                instrument.wavelength, survey.continuum, len(deltas), rngs[Stream.CONTINUUM]
            )
        stack = _reported_stack(survey, instrument, z_qso, deltas, group_ids)
        if survey.masks is None:
            yield stack
        elif survey.on_redshift_grid:
            yield from _masked_runs(stack, survey.masks, block)
        else:
            yield _masked(stack, survey.masks, random_mask(stack.wavelength, survey.masks, rngs[Stream.MASK]))


def expected_geometries(survey: MockSurvey) -> Iterator[tuple[ForestStack, float]]:
    """One unmasked forest with δ = 0 for each redshift of the grid, and the expected number like it."""
    if not survey.on_redshift_grid:
        raise QmleError("mock setting redshift_step: a forecast needs a redshift grid and unvaried mocks")
    unused = generator(survey.seed, Stream.INSTRUMENT)
    for index, (z_qso, expected) in enumerate(zip(*redshift_grid(survey), strict=True)):
        instrument = make_instrument(survey, float(z_qso), unused)
        zeros = np.zeros((1, len(instrument.wavelength)), np.float32)
        yield _reported_stack(survey, instrument, float(z_qso), zeros, np.array([index])), float(expected)


def _field_redshift(survey: MockSurvey, instrument: Instrument, v: Array) -> Array:
    """The redshift whose statistics the field has at these velocities (km/s)."""
    if not survey.evolve:
        v = np.full_like(v, velocity(instrument.wavelength[[0, -1]]).mean())
    return np.expm1(v / C_KMS)


def _pixel_mean_flux(survey: MockSurvey, instrument: Instrument) -> Array:
    return mean_flux(_field_redshift(survey, instrument, velocity(instrument.wavelength)))


def _noisy_deltas(
    survey: MockSurvey,
    instrument: Instrument,
    count: int,
    field_rng: np.random.Generator,
    noise_rng: np.random.Generator,
) -> Array:
    """δ = (smoothed F + noise) / F̄ − 1, shape (count, pixels)."""
    step, period = FINE_GRIDS[survey.kind]
    sampler = make_sampler(velocity(instrument.wavelength), instrument.sigma, instrument.pixel_width, step)
    fine_z = _field_redshift(survey, instrument, sampler.fine_velocity)
    noise = instrument.flux_noise.astype(np.float32)
    mean = _pixel_mean_flux(survey, instrument).astype(np.float32)

    deltas = np.empty((count, sampler.pixels), np.float32)
    done = 0
    for fine_flux in flux_chunks(field_rng, lay_out(len(fine_z), step, period), fine_z, count):
        rows = deltas[done : done + len(fine_flux)]
        np.multiply(unit_normal(noise_rng, *rows.shape), noise, out=rows)
        rows += sampler.sample(fine_flux)
        rows /= mean
        rows -= 1
        done += len(rows)
    return deltas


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
        resolution_matrix=resolution_matrix(sigma / instrument.pixel_width) if has_matrix else None,
        source=f"{survey.kind} mocks with seed {survey.seed}",
    )


def _masked_runs(stack: ForestStack, masks: Masks, block: Block) -> Iterator[ForestStack]:
    """One stack for each mask position of the block."""
    start = 0
    for position, count in block.mask_runs:
        run = replace(stack, deltas=stack.deltas[start : start + count], ids=stack.ids[start : start + count])
        if position is not None:
            run = _masked(
                run, masks, absorber_mask(run.wavelength, masks, (position + 0.5) / masks.positions)
            )
        yield run
        start += count


def _masked(stack: ForestStack, masks: Masks, mask: Array) -> ForestStack:
    """Set δ to 0 under the mask, in place, and ivar too unless the mask is to go unreported."""
    stack.deltas[:, mask] = 0
    return replace(stack, ivar=np.where(mask, 0.0, stack.ivar)) if masks.zero_ivar else stack
