"""Give a record's columns and keywords their meaning, and so make a `Forest`."""

import numpy as np

from qmle.errors import QmleError
from qmle.forest import Forest
from qmle.io.spectra.columns import Roles, assign_roles
from qmle.io.spectra.exposures import read_exposure
from qmle.io.spectra.keywords import as_text, blinding_label
from qmle.io.spectra.mean_flux import flux_to_delta
from qmle.io.spectra.quasar_facts import Quasar, identify, quasar_cards, quasar_redshift, quasar_resolution
from qmle.io.spectra.record import QSONIC_KEYS, Record
from qmle.io.spectra.resolution_matrix import read_matrix
from qmle.io.spectra.value_units import value_scales
from qmle.io.spectra.wavelengths import check_one_spectrum, check_range, wavelength_unit
from qmle.io.text import printable
from qmle.records.sums import Tally
from qmle.settings import Settings
from qmle.units import Array

# qsotools and lyspeq mask a pixel by giving it an error of 1e10.
_LEAST_IVAR = 1e-15


def to_forest(record: Record, settings: Settings, tally: Tally) -> Forest:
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


def _convert(record: Record, quasar: Quasar, source: str, settings: Settings, tally: Tally) -> Forest:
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


def _column(record: Record, name: str, pixels: int | None = None) -> Array:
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


def _wavelength(record: Record, roles: Roles, pixels: int, settings: Settings, tally: Tally) -> Array:
    stated = record.units.get(roles.wavelength, "")
    medium, is_vacuum = (as_text(record.keywords.get(key, "")).lower() for key in ("AIRORVAC", "VACUUM"))
    if medium == "air" or is_vacuum in ("f", "false"):
        stated += " air"
    unit = wavelength_unit(roles.wavelength, stated, settings.input.wavelength_unit)
    if unit.in_air:
        tally.notes["forests whose wavelengths were brought from air to vacuum"] += 1
    return unit.to_angstrom(_column(record, roles.wavelength, pixels))


def _inverse_variance(record: Record, roles: Roles, value: Array, tally: Tally) -> Array:
    noise = _column(record, roles.noise, len(value))
    if roles.noise_kind == "ivar":
        noise[np.isnan(noise) & np.isnan(value)] = 0  # Padding.
        return noise
    known = noise > 0
    if unknown := np.count_nonzero(~known):
        tally.notes["pixels masked because their error is zero, negative or missing"] += int(unknown)
    with np.errstate(over="ignore"):
        variance = noise**2 if roles.noise_kind == "error" else noise
        return np.divide(1, variance, out=np.zeros_like(noise), where=known & (variance > 0))


def _apply_mask(record: Record, roles: Roles, ivar: Array, settings: Settings, tally: Tally) -> None:
    if roles.mask is None:
        return
    flagged = _column(record, roles.mask, len(ivar))[ivar > 0] != 0
    if settings.input.columns.mask is not None or record.mask_marks_bad:
        if flagged.any():
            tally.notes["pixels masked by the mask column"] += int(flagged.sum())
        ivar[np.flatnonzero(ivar > 0)[flagged]] = 0
    elif flagged.any() and not flagged.all():
        raise QmleError(
            f"the column {roles.mask} may mark good pixels or bad ones; set `input: {{columns: {{mask: "
            f"{roles.mask}}}}}` to mask where it is not zero, or `{{ignore: [{roles.mask}]}}`"
        )


def _normalise(
    record: Record, roles: Roles, flux: Array, ivar: Array, scale: float, settings: Settings, tally: Tally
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
        tally.notes["pixels masked because their continuum is not positive"] += int(lost)
    continuum[~usable] = 1
    return flux / continuum, np.where(usable, ivar * continuum**2, 0)


def _noise_of_delta(record: Record, roles: Roles, ivar: Array, settings: Settings, tally: Tally) -> Array:
    if settings.input.mean_flux is not None:
        raise QmleError(
            "it holds δ, but `input.mean_flux` is set; remove that or, if the values really are flux, "
            f"set `input: {{columns: {{flux: {roles.value}}}}}`"
        )
    if not _noise_is_of_flux(record, roles, settings):
        return ivar
    tally.notes["forests whose IVAR is the flux's, and was multiplied by CONT²"] += 1
    return ivar * np.nan_to_num(_column(record, roles.continuum or "cont", len(ivar))) ** 2


def _noise_is_of_flux(record: Record, roles: Roles, settings: Settings) -> bool:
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
    record: Record, quasar: Quasar, ivar: Array, settings: Settings, tally: Tally
) -> tuple[float | None, Array | None]:
    """σ and the matrix. A forest may lack both: the preparation skips and counts it."""
    source = settings.resolution.source
    matrix = read_matrix(record, len(ivar), settings)
    is_needed = matrix is None and source in ("auto", "header")
    sigma = quasar_resolution(record, quasar, is_needed, settings, tally)
    # qsotools fills RESOMAT with zeros when it has no matrix.
    if source == "auto" and sigma is not None and matrix is not None and not matrix.any() and ivar.any():
        tally.notes["forests that use MEANRESO because their RESOMAT is all zero"] += 1
        matrix = None
    return sigma, matrix
