"""The lines of the summary that say what each table and mask beside the spectra did."""

from collections.abc import Iterator

import numpy as np

from qmle.records import findings
from qmle.result import Result
from qmle.settings.input import MeanFluxTable
from qmle.wording import counted


def input_lines(result: Result) -> list[str]:
    """A heading and a line for each input: the rows read, the rows that met a forest, and what changed."""
    lines = [*_mask_lines(result), *_quasar_lines(result), *_model_lines(result)]
    lines += [f"{key}: no rows" for key in result.settings.empty_tables]
    return ["Inputs:", *(f"  {line}" for line in lines)] if lines else []


def _mask_lines(result: Result) -> Iterator[str]:
    counts = result.sums.tally.counts
    for key, (read, met, masked) in findings.COUNTS_OF_MASK.items():
        # Results of earlier releases hold no such counts, and get no line.
        if counts[read]:
            rows = counted(counts[read], "absorber" if key == "absorbers" else "interval")
            matched = f"{counts[findings.ABSORBERS_MATCHED]} of these quasars, " if key == "absorbers" else ""
            pixels = counted(counts[masked], "pixel")
            yield f"masks.{key}: {rows} read, {matched}{counts[met]} met a forest, {pixels} masked"


def _quasar_lines(result: Result) -> Iterator[str]:
    counts = result.sums.tally.counts
    if read := counts[findings.IDS_READ]:
        met = read - counts[findings.UNMATCHED_IDS]
        left_out = counted(counts[findings.EXCLUDED], "forest")
        yield f"cuts.exclude_ids: {counted(read, 'ID')} read, {met} met a forest, {left_out} left out"
    if read := counts[findings.CATALOGUE_ROWS_READ]:
        redshifts, resolutions, others = (counts[finding] for finding in findings.TAKEN_FROM_CATALOGUE)
        met = counts[findings.CATALOGUE_ROWS_MET]
        yield (
            f"input.catalogue: {counted(read, 'row')} read, {met} met a forest, "
            f"{counted(redshifts, 'forest')} took a redshift, {resolutions} a resolution, "
            f"and {others} another value"
        )


def _model_lines(result: Result) -> Iterator[str]:
    settings = result.settings
    mean_flux = settings.input.mean_flux
    counts = result.sums.tally.counts
    if counts[findings.GIVEN_AS_DELTA]:
        key = "mean_flux" if settings.input.continuum is None else "continuum"
        yield f"input.{key}: not applied, since `Forest` objects hold δ already"
    elif (template := result.continuum) is not None:
        rest = template.rest_wavelength
        failed = counted(sum(counts[reason] for reason in findings.FAILED_FITS), "fit")
        used = counted(result.forests, "forest" if settings.cross_exposure is None else "quasar")
        yield (
            f"input.continuum: a template of {counted(template.forests, 'forest')} from {rest[0]:g} to "
            f"{rest[-1]:g} Å, applied to {used}, {failed} failed"
        )
    elif isinstance(mean_flux, MeanFluxTable):
        rows = (
            f"{counted(len(mean_flux.z), 'row')} read, from z = {mean_flux.z[0]:.3g} to {mean_flux.z[-1]:.3g}"
        )
        yield f"input.mean_flux: {rows}, applied to {counted(result.forests, 'forest')}"
    elif mean_flux is not None and not settings.input.fits_mean_flux:
        given = mean_flux if isinstance(mean_flux, float | str) else "a curve"
        yield f"input.mean_flux: {given}, applied to {counted(result.forests, 'forest')}"
    fiducial = settings.fiducial
    if fiducial.z and fiducial.k:
        yield (
            f"fiducial: a table of {len(fiducial.z)} z from {fiducial.z[0]:.3g} to {fiducial.z[-1]:.3g}, and "
            f"{len(fiducial.k)} k from {fiducial.k[0]:.3g} to {fiducial.k[-1]:.3g} s/km"
        )
    if result.correction is not None:
        term = settings.systematics.correction
        rows = f"{counted(len(term.table.k), 'row')} read, " if term and term.table else ""
        changed = int(np.count_nonzero(np.nan_to_num(result.correction)))
        yield f"systematics.correction: {rows}{counted(changed, 'bin')} changed"
