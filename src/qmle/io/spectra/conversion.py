"""Give a record's columns and keywords their meaning, and so make a `Forest`."""

import hashlib
import re
from typing import Any

import numpy as np

from qmle.errors import QmleError
from qmle.forest import Forest
from qmle.io.spectra.columns import Roles, assign_roles
from qmle.io.spectra.exposures import read_exposure
from qmle.io.spectra.keywords import as_text, blinding_label, read_cards
from qmle.io.spectra.mean_flux import flux_to_delta
from qmle.io.spectra.record import ID_KEYS, QSONIC_KEYS, REDSHIFT_KEYS, Record, wanted_cards
from qmle.io.spectra.wavelengths import check_one_spectrum, check_range, to_angstrom
from qmle.settings import Settings
from qmle.settings.values import signed_id
from qmle.sums import Tally
from qmle.units import Array

# qsotools and lyspeq mask a pixel by giving it an error of 1e10.
_LEAST_IVAR = 1e-15
_FIXED_CURE = "`resolution: {source: fixed, sigma: ...}`, with the Gaussian σ in km/s"


def to_forest(record: Record, settings: Settings, tally: Tally) -> Forest:
    """A fault raises `QmleError`, which names the file and the forest."""
    source = record.source
    try:
        id_ = _quasar_id(record)
        if id_ is not None:
            source = f"{source} (ID {id_})"
        return _convert(record, id_, source, settings, tally)
    except QmleError as error:
        # A text table's own messages already begin with its path.
        message = str(error)
        raise QmleError(message if message.startswith(record.source) else f"{source}: {message}") from None


def _convert(record: Record, id_: int | None, source: str, settings: Settings, tally: Tally) -> Forest:
    options = settings.input
    roles = assign_roles(tuple(record.columns), options.columns)
    value = _column(record, roles.value)
    wavelength = to_angstrom(
        _column(record, roles.wavelength, len(value)),
        roles.wavelength,
        record.units.get(roles.wavelength, ""),
        options.wavelength_unit,
    )
    ivar = _inverse_variance(record, roles, value, tally)
    _apply_mask(record, roles, ivar, settings, tally)
    check_range(wavelength[ivar > 0])
    check_one_spectrum(wavelength[ivar > 0])
    z_qso = next(filter(None, (_positive(record.keywords.get(key)) for key in REDSHIFT_KEYS)), None)

    if roles.value_kind == "flux":
        flux, ivar = _normalise(record, roles, value, ivar, settings, tally)
        delta, ivar = flux_to_delta(wavelength, flux, ivar, z_qso, settings)
    elif options.mean_flux is not None:
        raise QmleError(
            "it holds δ, but `input.mean_flux` is set; remove that or, if the values really are flux, "
            f"set `input: {{columns: {{flux: {roles.value}}}}}`"
        )
    else:
        delta = value
        if _noise_is_of_flux(record, roles, settings):
            ivar *= np.nan_to_num(_column(record, roles.continuum or "cont", len(ivar))) ** 2
            tally.notes["forests whose IVAR is the flux's, and was multiplied by CONT²"] += 1
    ivar[(ivar > 0) & (ivar < _LEAST_IVAR)] = 0

    sigma, matrix = _resolution(record, ivar, settings, tally)
    blinding = blinding_label(record.keywords)
    exposure = read_exposure(record.keywords)
    return Forest(
        wavelength=wavelength,
        delta=delta,
        ivar=ivar,
        id=id_,
        z_qso=z_qso,
        resolution_sigma=sigma,
        resolution_matrix=matrix,
        blinded=roles.value.endswith("_blind") or bool(blinding),
        blinding=blinding,
        exposure=exposure.number,
        night=exposure.night,
        fiber=exposure.fiber,
        petal=exposure.petal,
        cards=read_cards(record.keywords, wanted_cards(settings)),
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
    if settings.input.columns.mask is not None:
        if flagged.any():
            tally.notes["pixels masked by the mask column"] += int(flagged.sum())
        ivar[np.flatnonzero(ivar > 0)[flagged]] = 0
    elif flagged.any() and not flagged.all():
        raise QmleError(
            f"the column {roles.mask} may mark good pixels or bad ones; set `input: {{columns: {{mask: "
            f"{roles.mask}}}}}` to mask where it is not zero, or `{{ignore: [{roles.mask}]}}`"
        )


def _normalise(
    record: Record, roles: Roles, flux: Array, ivar: Array, settings: Settings, tally: Tally
) -> tuple[Array, Array]:
    if roles.continuum is None:
        return flux, ivar
    if settings.input.columns.continuum is None:
        raise QmleError(
            f"the flux may or may not be divided by the column {roles.continuum} already; set `input: "
            f"{{columns: {{continuum: {roles.continuum}}}}}` to divide, or `{{ignore: [{roles.continuum}]}}`"
        )
    continuum = _column(record, roles.continuum, len(flux))
    usable = np.isfinite(continuum) & (continuum > 0)
    if lost := np.count_nonzero(~usable & (ivar > 0)):
        tally.notes["pixels masked because their continuum is not positive"] += int(lost)
    continuum[~usable] = 1
    return flux / continuum, np.where(usable, ivar * continuum**2, 0)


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
    record: Record, ivar: Array, settings: Settings, tally: Tally
) -> tuple[float | None, Array | None]:
    source = settings.resolution.source
    sigma = _positive(record.keywords.get("MEANRESO"))
    matrix = None
    if source in ("auto", "matrix") and "resomat" in list(record.columns):
        matrix = _resolution_matrix(record, len(ivar))
        # qsotools fills RESOMAT with zeros when it has no matrix.
        if source == "auto" and sigma is not None and ivar.any() and not matrix.any():
            tally.notes["forests that use MEANRESO because their RESOMAT is all zero"] += 1
            matrix = None
    return sigma, matrix


def _resolution_matrix(record: Record, pixels: int) -> Array:
    cure = f"set `resolution: header`, or {_FIXED_CURE}"
    if (_positive(record.keywords.get("OVERSAMP")) or 1) > 1:
        raise QmleError(f"RESOMAT is oversampled (OVERSAMP), which qmle does not read; {cure}")
    matrix = np.array(record.columns["resomat"], dtype=float, order="C")
    if matrix.ndim == 1:
        matrix = matrix[:, None]
    if matrix.ndim != 2 or len(matrix) != pixels or matrix.shape[1] % 2 == 0:
        raise QmleError(
            f"RESOMAT has the shape {matrix.shape}, not an odd number of diagonals a pixel; {cure}"
        )
    return matrix


def _quasar_id(record: Record) -> int | None:
    for key in ID_KEYS:
        text = as_text(record.keywords.get(key, ""))
        # −1 is SDSS's mark for an object without an ID. Such forests are not one quasar.
        if text in ("", "-1"):
            continue
        if key == "LOS_ID":
            text = re.sub(r"^(\d+)_\d+$", r"\1", text)  # picca numbers the exposures of a quasar.
        if re.fullmatch(r"[+-]?\d+|[+-]?\d{1,15}\.0*", text):
            try:
                return signed_id(int(text.partition(".")[0]))
            except ValueError as error:
                raise QmleError(str(error)) from None
        if _positive(text) is not None:
            raise QmleError(f"{key} is {text}, which has lost digits as a float; store it as an integer")
        # A name, such as J0100+2802, still ties together the spectra of one quasar.
        return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=8).digest(), signed=True)
    return None


def _positive(value: Any) -> float | None:
    """None for a value that is absent, blank, or a stand-in such as 0, −1 or NaN."""
    try:
        number = float(as_text(value).lower().replace("d", "e"))
    except ValueError:
        return None
    return number if 0 < number < np.inf else None
