"""Giving a stored spectrum's columns and keywords their meaning, which makes a `Forest`."""

from functools import lru_cache
from typing import Any

import numpy as np

from qmle.errors import QmleError
from qmle.files.text import printable
from qmle.forest import Forest
from qmle.records.tally import Tally
from qmle.settings import Settings
from qmle.settings.input import MeanFluxCurve, MeanFluxTable
from qmle.spectra import reader_findings
from qmle.spectra.columns import Roles, assign_roles, value_scales
from qmle.spectra.quasar_facts import (
    QuasarFacts,
    identify,
    quasar_cards,
    quasar_redshift,
    quasar_resolution,
    read_exposure,
)
from qmle.spectra.stored_spectrum import StoredSpectrum
from qmle.tables.keywords import QSONIC_KEYS, as_number, as_text, blinding_label
from qmle.tables.wavelengths import check_one_spectrum, check_range, wavelength_unit
from qmle.units import Array, redshift

# MERGED: Give a record's columns and keywords their meaning, and so make a `Forest`.

# qsotools and lyspeq mask a pixel by giving it an error of 1e10.
_LEAST_IVAR = 1e-15


def to_forest(record: StoredSpectrum, settings: Settings, tally: Tally) -> Forest:
    """A fault raises `QmleError`, which names the file and the forest."""
    source = record.source
    try:
        quasar = identify(record, settings, tally)
        if quasar.id is not None and not record.quasar_name:
            source = f"{source} (ID {quasar.id})"
        return _convert(record, quasar, source, settings, tally)
    except QmleError as error:
        # A text table's own messages already begin with its path.
        message = printable(str(error))
        raise QmleError(message if message.startswith(record.source) else f"{source}: {message}") from None


def _convert(
    record: StoredSpectrum, quasar: QuasarFacts, source: str, settings: Settings, tally: Tally
) -> Forest:
    roles = assign_roles(tuple(record.columns), settings.input.columns)
    scales = value_scales(roles, record.units)
    value = _column(record, roles.value) * scales.value
    wavelength = _wavelength(record, roles, len(value), settings, tally)
    ivar = _inverse_variance(record, roles, value, tally) / scales.error**2
    _apply_mask(record, roles, ivar, settings, tally)
    unmasked = wavelength[ivar > 0]
    check_range(unmasked)
    check_one_spectrum(unmasked)
    z_qso = quasar_redshift(record, quasar, settings, tally)

    if roles.value_kind == "flux":
        flux, ivar = _normalise(record, roles, value, ivar, scales.continuum, settings, tally)
        delta, ivar = flux_to_delta(wavelength, flux, ivar, z_qso, settings, tally)
    else:
        delta = value
        ivar = _noise_of_delta(record, roles, ivar, settings, tally)
    ivar[(ivar > 0) & (ivar < _LEAST_IVAR)] = 0

    sigma, matrix = _resolution(record, quasar, ivar, settings, tally)
    blinding = blinding_label(record.keywords)
    exposure = read_exposure(record.keywords)
    return Forest(
        wavelength=wavelength,
        delta=delta,
        ivar=ivar,
        id=quasar.id,
        z_qso=z_qso,
        resolution_sigma=sigma,
        resolution_matrix=matrix,
        blinded=roles.value.endswith("_blind") or bool(blinding),
        blinding=blinding,
        exposure=exposure.number,
        night=exposure.night,
        fiber=exposure.fiber,
        petal=exposure.petal,
        cards=quasar_cards(record, quasar, settings),
        source=source,
    )


def _column(record: StoredSpectrum, name: str, pixels: int | None = None) -> Array:
    """A writable, native float64 copy."""
    try:
        values = np.array(record.columns[name], dtype=float)
    except KeyError:
        raise QmleError(f"it has no column {name}") from None
    except (ValueError, TypeError):
        raise QmleError(f"the column {name} does not hold numbers") from None
    if values.ndim != 1 or pixels not in (None, len(values)):
        raise QmleError(f"the column {name} has the shape {values.shape}, not one value a pixel")
    return values


def _wavelength(record: StoredSpectrum, roles: Roles, pixels: int, settings: Settings, tally: Tally) -> Array:
    stated = record.units.get(roles.wavelength, "")
    medium, is_vacuum = (as_text(record.keywords.get(key, "")).lower() for key in ("AIRORVAC", "VACUUM"))
    if medium == "air" or is_vacuum in ("f", "false"):
        stated += " air"
    unit = wavelength_unit(roles.wavelength, stated, settings.input.wavelength_unit)
    if unit.in_air:
        tally.add(reader_findings.FROM_AIR)
    return unit.to_angstrom(_column(record, roles.wavelength, pixels))


def _inverse_variance(record: StoredSpectrum, roles: Roles, value: Array, tally: Tally) -> Array:
    noise = _column(record, roles.noise, len(value))
    if roles.noise_kind == "ivar":
        noise[np.isnan(noise) & np.isnan(value)] = 0  # Padding.
        return noise
    known = noise > 0
    if unknown := np.count_nonzero(~known):
        tally.add(reader_findings.NO_ERROR, unknown)
    with np.errstate(over="ignore"):
        variance = noise**2 if roles.noise_kind == "error" else noise
        return np.divide(1, variance, out=np.zeros_like(noise), where=known & (variance > 0))


def _apply_mask(record: StoredSpectrum, roles: Roles, ivar: Array, settings: Settings, tally: Tally) -> None:
    if roles.mask is None:
        return
    flagged = _column(record, roles.mask, len(ivar))[ivar > 0] != 0
    if settings.input.columns.mask is not None or record.mask_marks_bad:
        if flagged.any():
            tally.add(reader_findings.MASK_COLUMN, flagged.sum())
        ivar[np.flatnonzero(ivar > 0)[flagged]] = 0
    elif flagged.any() and not flagged.all():
        raise QmleError(
            f"the column {roles.mask} may mark good pixels or bad ones; set `input: {{columns: {{mask: "
            f"{roles.mask}}}}}` to mask where it is not zero, or `{{ignore: [{roles.mask}]}}`"
        )


def _normalise(
    record: StoredSpectrum,
    roles: Roles,
    flux: Array,
    ivar: Array,
    scale: float,
    settings: Settings,
    tally: Tally,
) -> tuple[Array, Array]:
    """The flux over the continuum, and its inverse variance. `scale` gives the continuum the flux's unit."""
    is_named = settings.input.columns.continuum is not None
    if roles.continuum is None or (record.flux_is_normalised and not is_named):
        return flux, ivar
    if record.flux_is_normalised is None and not is_named:
        raise QmleError(
            f"the flux may or may not be divided by the column {roles.continuum} already; set `input: "
            f"{{columns: {{continuum: {roles.continuum}}}}}` to divide, or `{{ignore: [{roles.continuum}]}}`"
        )
    continuum = _column(record, roles.continuum, len(flux)) * scale
    usable = np.isfinite(continuum) & (continuum > 0)
    if not usable.any() and ivar.any():
        raise QmleError(
            f"it has no continuum, for the column {roles.continuum} is nowhere positive; fit one and "
            "store it there, or leave the file out"
        )
    if lost := np.count_nonzero(~usable & (ivar > 0)):
        tally.add(reader_findings.NO_CONTINUUM, lost)
    continuum[~usable] = 1
    return flux / continuum, np.where(usable, ivar * continuum**2, 0)


def _noise_of_delta(
    record: StoredSpectrum, roles: Roles, ivar: Array, settings: Settings, tally: Tally
) -> Array:
    if settings.input.mean_flux is not None:
        raise QmleError(
            "it holds δ, but `input.mean_flux` is set; remove that or, if the values really are flux, "
            f"set `input: {{columns: {{flux: {roles.value}}}}}`"
        )
    if not _noise_is_of_flux(record, roles, settings):
        return ivar
    tally.add(reader_findings.IVAR_OF_FLUX)
    return ivar * np.nan_to_num(_column(record, roles.continuum or "cont", len(ivar))) ** 2


def _noise_is_of_flux(record: StoredSpectrum, roles: Roles, settings: Settings) -> bool:
    """picca rescales IVAR to δ only when it prepares for P1D. qsonic always does.

    No card says which was done, and picca gives IVAR a flux unit either way, so this goes by the writer.
    """
    if settings.input.ivar_of != "auto":
        return settings.input.ivar_of == "flux"
    names = list(record.columns)
    if roles.continuum is None or record.keywords.keys() & {"MEANRESO", *QSONIC_KEYS}:
        return False
    if "diff" in names or "resomat" in names:
        return False
    if names[-3:] == ["weight", "cont", "ivar"] or "erg" in record.units.get(roles.noise, ""):
        return True
    if names[-3:] == ["ivar", "weight", "cont"]:
        return False
    raise QmleError(
        f"{roles.noise} could be the noise of δ, or of the flux before division by {roles.continuum}; "
        "set `input: {ivar_of: delta}` or `input: {ivar_of: flux}`"
    )


def _resolution(
    record: StoredSpectrum, quasar: QuasarFacts, ivar: Array, settings: Settings, tally: Tally
) -> tuple[float | None, Array | None]:
    """σ and the matrix. A forest may lack both: the preparation skips and counts it."""
    source = settings.resolution.source
    matrix = read_matrix(record, len(ivar), settings)
    is_needed = matrix is None and source in ("auto", "header")
    sigma = quasar_resolution(record, quasar, is_needed, settings, tally)
    # qsotools fills RESOMAT with zeros when it has no matrix.
    if source == "auto" and sigma is not None and matrix is not None and not matrix.any() and ivar.any():
        tally.add(reader_findings.ZERO_MATRIX)
        matrix = None
    return sigma, matrix


# MERGED: A record's resolution matrix, where the settings want one.

_CURE = "set `resolution: header`, or `resolution: {source: fixed, sigma: ...}`, with the Gaussian σ in km/s"


def read_matrix(record: StoredSpectrum, pixels: int, settings: Settings) -> Array | None:
    """Shape (pixels, diagonals)."""
    if settings.resolution.source not in ("auto", "matrix") or "resomat" not in list(record.columns):
        return None
    oversampling = as_number(record.keywords.get("OVERSAMP") or 1)
    if oversampling is None or oversampling > 1:
        raise QmleError(f"RESOMAT is oversampled (OVERSAMP), which qmle does not read; {_CURE}")
    matrix = np.array(record.columns["resomat"], dtype=float, order="C")
    if matrix.ndim == 1:
        matrix = matrix[:, None]
    if matrix.ndim != 2 or len(matrix) != pixels or matrix.shape[1] % 2 == 0:
        raise QmleError(
            f"RESOMAT has the shape {matrix.shape}, not an odd number of diagonals a pixel; {_CURE}"
        )
    return matrix


# MERGED: Turn continuum-normalised flux into δ = F / F̄ − 1.

# A pixel beyond `input.flux_limits` by this many errors is a spike. Noise alone gives one in 30,000.
_SPIKE_ERRORS = 4.0
# A normalised flux has its median below this, and some pixels above the other.
_HIGHEST_MEDIAN = 1.5
_FAINTEST_PEAK = 1e-6
# The error of a median, over that of a mean.
_MEDIAN_ERROR = 1.25


def flux_to_delta(
    wavelength: Array, flux: Array, ivar: Array, z_qso: float | None, settings: Settings, tally: Tally
) -> tuple[Array, Array]:
    """δ and its inverse variance. Only pixels inside the z bins and cuts enter a mean, a check or a count."""
    given = settings.input.mean_flux
    if given is None:
        raise QmleError(
            "it holds flux, which needs a mean flux to become δ; set `input: {mean_flux: ...}` to `fitted`, "
            "to `measured`, to a number, or to the file of a table of z and mean flux"
        )
    z = redshift(wavelength)
    low, high = settings.bins.z_range
    kept = (ivar > 0) & np.isfinite(flux) & np.isfinite(ivar) & (z >= low) & (z <= high)
    if settings.cuts.rest_frame is not None and z_qso is not None:
        blue, red = settings.cuts.rest_frame
        kept &= (wavelength >= blue * (1 + z_qso)) & (wavelength <= red * (1 + z_qso))
    if kept.any() and given != "measured":
        _check_normalised(flux[kept], ivar[kept])
    if settings.input.flux_limits is not None:
        spikes = kept & _is_spike(flux, ivar, settings.input.flux_limits)
        if spikes.any():
            tally.add(reader_findings.BEYOND_FLUX_LIMITS, spikes.sum())
        ivar = np.where(spikes, 0, ivar)
        kept &= ~spikes
    # The estimator skips a forest without pixels, and says why. Until the fit is made, F̄ is 1.
    if not kept.any() or given == "fitted":
        return flux - 1, ivar

    mean: float | Array
    if isinstance(given, MeanFluxTable):
        mean = _interpolate(given, z, kept)
    elif isinstance(given, MeanFluxCurve):
        mean = given(np.clip(z, z[kept].min(), z[kept].max()))
    elif isinstance(given, str):
        mean = _own_mean(flux[kept])
    else:
        mean = given
    return flux / mean - 1, ivar * mean**2


def _is_spike(flux: Array, ivar: Array, limits: tuple[float, float]) -> Array:
    beyond = np.maximum(limits[0] - flux, flux - limits[1])
    with np.errstate(invalid="ignore"):
        return beyond * np.sqrt(ivar) > _SPIKE_ERRORS


def _own_mean(flux: Array) -> float:
    # Unweighted: the noise is lower in absorption, so weights would pull the mean down.
    mean = float(flux.mean())
    if mean <= 0:
        raise QmleError(f"its mean flux is {mean:.3g}; leave it out, or give `input.mean_flux` a value")
    return mean


def _check_normalised(flux: Array, ivar: Array) -> None:
    level = np.median(flux)
    scatter = _MEDIAN_ERROR / np.sqrt(np.median(ivar) * len(flux))
    if level - 5 * scatter > _HIGHEST_MEDIAN or np.abs(flux).max() < _FAINTEST_PEAK:
        raise QmleError(
            f"its median flux is {level:.3g}, so it is not divided by the continuum; "
            "normalise it, or name the continuum in `input.columns.continuum`"
        )


def _interpolate(table: MeanFluxTable, z: Array, kept: Array) -> Array:
    low, high = z[kept].min(), z[kept].max()
    if low < table.z[0] - 1e-6 or high > table.z[-1] + 1e-6:
        raise QmleError(
            f"it spans z = {low:.3f} to {high:.3f}, but the table in `input.mean_flux` covers only "
            f"{table.z[0]:g} to {table.z[-1]:g}; extend the table, or narrow `z_bins`"
        )
    return _curve(table)(np.clip(z, table.z[0], table.z[-1]))


@lru_cache(maxsize=4)
def _curve(table: MeanFluxTable) -> Any:
    """A cubic that never overshoots its points, so that it stays positive."""
    from scipy.interpolate import PchipInterpolator  # Slow to import, and few runs need it.

    return PchipInterpolator(table.z, table.flux)
