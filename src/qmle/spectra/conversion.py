"""Giving a stored spectrum's columns and keywords their meaning, which makes a `Forest`.

A file holds either δ or flux. Flux is divided by its continuum, and then becomes δ = F / F̄ − 1.
Under `input.continuum: fitted` it is only scaled, since that fit needs the masks of the preparation.
"""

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
from qmle.spectra.columns import Roles, assign_roles, is_for_p1d, is_from_qsonic, value_scales
from qmle.spectra.meanreso import spectrograph_sigma
from qmle.spectra.pypeit import ONESPEC_LAYOUT
from qmle.spectra.quasar_facts import (
    QuasarFacts,
    identify_quasar,
    quasar_cards,
    quasar_redshift,
    quasar_resolution,
    read_exposure,
)
from qmle.spectra.releases import SQUAD_LAYOUTS
from qmle.spectra.squad_errors import CHI2_COLUMN, EXPOSURES_COLUMN, SQUAD_ERROR_COLUMNS, variance_factor
from qmle.spectra.stored_spectrum import StoredSpectrum
from qmle.tables.keywords import as_number, as_text, blinding_label
from qmle.tables.wavelengths import check_one_spectrum, check_range, wavelength_unit
from qmle.units import Array, median, redshift

# A smaller inverse variance counts as a mask: qsotools and lyspeq mask a pixel by giving it an error of 1e10.
_LEAST_IVAR = 1e-15
# A pixel beyond `input.flux_limits` by this many errors is a spike. Noise alone gives one in 30,000.
_SPIKE_ERRORS = 4.0
# The median of a flux that is divided by its continuum lies below this.
_HIGHEST_MEDIAN = 1.5
# A flux that nowhere reaches this is still in physical units, such as erg/s/cm²/Å.
_FAINTEST_PEAK = 1e-6
# For Gaussian noise, the error of a median is this many times that of a mean.
_MEDIAN_ERROR = 1.25
# The limits on the median of a normalised flux in three ranges of rest wavelength in Å. The first is the red
# half of the Lyα line, which has no lower limit because gas near the quasar may absorb it. A quasar fades by
# a third from the second range to the third, so it can hardly be near one in both.
_NORMALISED_FLUX_BY_REST_RANGE = {
    (1216.0, 1240.0): (-np.inf, 1.3),
    (1270.0, 1380.0): (0.75, 1.25),
    (1600.0, 1850.0): (0.75, 1.25),
}
_FEWEST_FOR_MEDIAN = 20
_WITHOUT_THE_MATRIX = (
    "set `resolution: header`, or `resolution: {source: fixed, sigma: ...}`, with the Gaussian σ in km/s"
)


def to_forest(spectrum: StoredSpectrum, settings: Settings, tally: Tally) -> Forest:
    """Make a forest of a stored spectrum. A fault raises `QmleError`, which names the file and forest."""
    source = spectrum.source
    try:
        quasar = identify_quasar(spectrum, settings, tally)
        if quasar.id is not None and not spectrum.quasar_name:
            source = f"{source} (ID {quasar.id})"
        return _convert(spectrum, quasar, source, settings, tally)
    except QmleError as error:
        message = printable(str(error))
        # A text table's own messages already begin with its path.
        if not message.startswith(spectrum.source):
            message = f"{source}: {message}"
        raise QmleError(message) from None


def _convert(
    spectrum: StoredSpectrum, quasar: QuasarFacts, source: str, settings: Settings, tally: Tally
) -> Forest:
    roles = assign_roles(tuple(spectrum.columns), settings.input.columns)
    scales = value_scales(roles, spectrum.units)
    value = _column(spectrum, roles.value) * scales.value
    wavelength = _wavelength(spectrum, roles, len(value), settings, tally)
    ivar = _inverse_variance(spectrum, roles, value, tally) / scales.error**2
    _apply_mask(spectrum, roles, ivar, settings, tally)
    ivar /= _squad_variance_factor(spectrum, roles, ivar > 0, settings, tally)
    unmasked = wavelength[ivar > 0]
    check_range(unmasked)
    check_one_spectrum(unmasked)
    z_qso = quasar_redshift(spectrum, quasar, settings, tally)

    if roles.value_kind == "flux" and settings.input.continuum is not None:
        if roles.continuum is not None:
            tally.add(reader_findings.OWN_CONTINUUM_UNUSED)
        delta, ivar = scale_for_continuum_fit(wavelength, value, ivar, z_qso, settings)
    elif roles.value_kind == "flux":
        flux, ivar = _normalise(spectrum, roles, value, ivar, scales.continuum, settings, tally)
        delta, ivar = flux_to_delta(wavelength, flux, ivar, z_qso, settings, tally, source)
    else:
        delta = value
        ivar = _noise_of_delta(spectrum, roles, ivar, settings, tally)
    ivar[(ivar > 0) & (ivar < _LEAST_IVAR)] = 0

    sigma, matrix = _resolution(spectrum, quasar, ivar, settings, tally)
    if sigma is not None:
        sigma = spectrograph_sigma(sigma, spectrum, wavelength, ivar, settings, tally)
    blinding = blinding_label(spectrum.keywords)
    exposure = read_exposure(spectrum.keywords)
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
        cards=quasar_cards(spectrum, quasar, settings, tally),
        source=source,
    )


def _column(spectrum: StoredSpectrum, name: str, pixels: int | None = None) -> Array:
    """A writable copy of a column, as native float64. If `pixels` is given, it must have that length."""
    try:
        values = np.array(spectrum.columns[name], dtype=float)
    except KeyError:
        raise QmleError(f"it has no column {name}") from None
    except (ValueError, TypeError):
        raise QmleError(f"the column {name} does not hold numbers") from None
    if values.ndim != 1 or pixels not in (None, len(values)):
        raise QmleError(f"the column {name} has the shape {values.shape}, not one value a pixel")
    return values


def _wavelength(
    spectrum: StoredSpectrum, roles: Roles, pixels: int, settings: Settings, tally: Tally
) -> Array:
    """The observed wavelengths in Å in vacuum."""
    stated = spectrum.units.get(roles.wavelength, "")
    medium = as_text(spectrum.keywords.get("AIRORVAC", "")).lower()
    vacuum_card = as_text(spectrum.keywords.get("VACUUM", "")).lower()
    if medium == "air" or vacuum_card in ("f", "false"):
        stated += " air"
    unit = wavelength_unit(roles.wavelength, stated, settings.input.wavelength_unit)
    if unit.in_air:
        tally.add(reader_findings.FROM_AIR)
    return unit.to_angstrom(_column(spectrum, roles.wavelength, pixels))


def _inverse_variance(spectrum: StoredSpectrum, roles: Roles, value: Array, tally: Tally) -> Array:
    """The noise column as an inverse variance. An error or a variance that is not positive gives zero."""
    noise = _column(spectrum, roles.noise, len(value))
    if roles.noise_kind == "ivar":
        is_padding = np.isnan(noise) & np.isnan(value)
        noise[is_padding] = 0
        return noise
    known = noise > 0
    tally.add(reader_findings.NO_ERROR, np.count_nonzero(~known))
    with np.errstate(over="ignore"):
        variance = noise**2 if roles.noise_kind == "error" else noise
        return np.divide(1, variance, out=np.zeros_like(noise), where=known & (variance > 0))


def _apply_mask(
    spectrum: StoredSpectrum, roles: Roles, ivar: Array, settings: Settings, tally: Tally
) -> None:
    """Set `ivar` to zero, in place, where the mask column is not zero.

    That needs the settings or the layout to say that the column marks bad pixels. Otherwise a column that
    marks some pixels and not others is refused.
    """
    if roles.mask is None:
        return
    flagged = _column(spectrum, roles.mask, len(ivar))[ivar > 0] != 0
    if settings.input.columns.mask is not None or spectrum.mask_marks_bad:
        tally.add(reader_findings.MASK_COLUMN, flagged.sum())
        ivar[np.flatnonzero(ivar > 0)[flagged]] = 0
    elif flagged.any() and not flagged.all():
        raise QmleError(
            f"the column {roles.mask} may mark good pixels or bad ones; set `input: {{columns: {{mask: "
            f"{roles.mask}}}}}` to mask where it is not zero, or `{{ignore: [{roles.mask}]}}`"
        )


def _squad_variance_factor(
    spectrum: StoredSpectrum, roles: Roles, good: Array, settings: Settings, tally: Tally
) -> Array | float:
    """The factor by which UVES SQUAD's variances are too small. It is 1 for any other spectrum."""
    has_columns = {CHI2_COLUMN, EXPOSURES_COLUMN} <= set(spectrum.columns)
    if not has_columns:
        if spectrum.layout in SQUAD_LAYOUTS:
            tally.add(reader_findings.SQUAD_NOT_CORRECTED)
        return 1.0
    if settings.input.squad_chi2 == "ignored" or roles.noise not in SQUAD_ERROR_COLUMNS:
        tally.add(reader_findings.SQUAD_CORRECTION_OFF)
        return 1.0
    chi2, exposures = (_column(spectrum, name, len(good)) for name in (CHI2_COLUMN, EXPOSURES_COLUMN))
    return variance_factor(chi2, exposures, good, settings.input.squad_chi2 == "reduced", tally)


def _normalise(
    spectrum: StoredSpectrum,
    roles: Roles,
    flux: Array,
    ivar: Array,
    scale: float,
    settings: Settings,
    tally: Tally,
) -> tuple[Array, Array]:
    """The flux over the continuum, and its inverse variance. `scale` gives the continuum the flux's unit."""
    is_named = settings.input.columns.continuum is not None
    if roles.continuum is None and spectrum.layout == ONESPEC_LAYOUT:
        tally.add(reader_findings.TAKEN_AS_NORMALISED)
    if roles.continuum is None or (spectrum.flux_is_normalised and not is_named):
        return flux, ivar
    if spectrum.flux_is_normalised is None and not is_named:
        raise QmleError(
            f"the flux may or may not be divided by the column {roles.continuum} already; set `input: "
            f"{{columns: {{continuum: {roles.continuum}}}}}` to divide, or `{{ignore: [{roles.continuum}]}}`"
        )
    continuum = _column(spectrum, roles.continuum, len(flux)) * scale
    usable = np.isfinite(continuum) & (continuum > 0)
    if not usable.any() and ivar.any():
        raise QmleError(
            f"it has no continuum, for the column {roles.continuum} is nowhere positive; fit one and "
            "store it there, set `input: {continuum: fitted}`, or leave the file out"
        )
    tally.add(reader_findings.NO_CONTINUUM, np.count_nonzero(~usable & (ivar > 0)))
    continuum[~usable] = 1
    return flux / continuum, np.where(usable, ivar * continuum**2, 0)


def _noise_of_delta(
    spectrum: StoredSpectrum, roles: Roles, ivar: Array, settings: Settings, tally: Tally
) -> Array:
    """The inverse variance of δ, for a file that holds δ. Its noise column may be that of the flux."""
    if settings.input.mean_flux is not None or settings.input.continuum is not None:
        key = "continuum" if settings.input.mean_flux is None else "mean_flux"
        raise QmleError(
            f"it holds δ, but `input.{key}` is set; remove that or, if the values really are flux, "
            f"set `input: {{columns: {{flux: {roles.value}}}}}`"
        )
    if not _noise_is_of_flux(spectrum, roles, settings):
        return ivar
    tally.add(reader_findings.IVAR_OF_FLUX)
    continuum = _column(spectrum, roles.continuum or "cont", len(ivar))
    return ivar * np.nan_to_num(continuum) ** 2


def _noise_is_of_flux(spectrum: StoredSpectrum, roles: Roles, settings: Settings) -> bool:
    """Whether the noise beside a column of δ is that of the flux, before division by the continuum.

    picca rescales IVAR to δ only when it prepares for P1D. qsonic always does. No card says which was done,
    and picca gives IVAR a flux unit either way. So the writer is told by its cards and its order of columns.
    """
    if settings.input.ivar_of != "auto":
        return settings.input.ivar_of == "flux"
    names = list(spectrum.columns)
    if roles.continuum is None or is_from_qsonic(spectrum.keywords) or is_for_p1d(names, spectrum.keywords):
        return False
    # picca's tables for 3D correlations end with the first order of columns, and qsonic's with the second.
    if names[-3:] == ["weight", "cont", "ivar"] or "erg" in spectrum.units.get(roles.noise, ""):
        return True
    if names[-3:] == ["ivar", "weight", "cont"]:
        return False
    raise QmleError(
        f"{roles.noise} could be the noise of δ, or of the flux before division by {roles.continuum}; "
        "set `input: {ivar_of: delta}` or `input: {ivar_of: flux}`"
    )


def _resolution(
    spectrum: StoredSpectrum, quasar: QuasarFacts, ivar: Array, settings: Settings, tally: Tally
) -> tuple[float | None, Array | None]:
    """The resolution as a Gaussian σ in km/s, and as a matrix.

    Either may be None. A forest that lacks both is skipped and counted later, when it is prepared.
    """
    source = settings.resolution.source
    matrix = _resolution_matrix(spectrum, len(ivar), settings)
    needs_sigma = matrix is None and source in ("auto", "header")
    sigma = quasar_resolution(spectrum, quasar, needs_sigma, settings, tally)
    # qsotools fills RESOMAT with zeros when it has no matrix.
    can_use_sigma = source == "auto" and sigma is not None
    if can_use_sigma and matrix is not None and not matrix.any() and ivar.any():
        tally.add(reader_findings.ZERO_MATRIX)
        matrix = None
    return sigma, matrix


def _resolution_matrix(spectrum: StoredSpectrum, pixels: int, settings: Settings) -> Array | None:
    """The column RESOMAT, of shape (pixels, diagonals). It is None if it is absent, or is not wanted."""
    if settings.resolution.source not in ("auto", "matrix") or "resomat" not in list(spectrum.columns):
        return None
    oversampling = as_number(spectrum.keywords.get("OVERSAMP") or 1)
    if oversampling is None or oversampling > 1:
        raise QmleError(f"RESOMAT is oversampled (OVERSAMP), which qmle does not read; {_WITHOUT_THE_MATRIX}")
    matrix = np.array(spectrum.columns["resomat"], dtype=float, order="C")
    if matrix.ndim == 1:
        matrix = matrix[:, None]
    if matrix.ndim != 2 or len(matrix) != pixels or matrix.shape[1] % 2 == 0:
        raise QmleError(
            f"RESOMAT has the shape {matrix.shape}, not an odd number of diagonals a pixel; "
            f"{_WITHOUT_THE_MATRIX}"
        )
    return matrix


def scale_for_continuum_fit(
    wavelength: Array, flux: Array, ivar: Array, z_qso: float | None, settings: Settings
) -> tuple[Array, Array]:
    """flux / unit − 1 and its inverse variance, which `preparation/continuum.py` turns into δ.

    The unit is the upper quartile of the forest's flux. Its value has no effect on δ, but without it
    subtracting one would round a flux of 10⁻¹⁷ away.
    """
    valid = (ivar > 0) & np.isfinite(flux) & np.isfinite(ivar) & (flux != 0)
    in_forest = valid & settings.cuts.in_rest_frame(wavelength, z_qso)
    sizes = np.sort(abs(flux[in_forest if in_forest.any() else valid]))
    unit = sizes[3 * len(sizes) // 4] if len(sizes) else 1.0
    return flux / unit - 1, ivar * unit**2


def flux_to_delta(
    wavelength: Array,
    flux: Array,
    ivar: Array,
    z_qso: float | None,
    settings: Settings,
    tally: Tally,
    source: str | None = None,
) -> tuple[Array, Array]:
    """δ = F / F̄ − 1 and its inverse variance, from a flux F that is divided by its continuum.

    F̄ is what `input.mean_flux` says. Every pixel is converted, but only those in the forest enter a mean, a
    check or a count. `source` names the spectrum in warnings.
    """
    given = settings.input.mean_flux
    if given is None:
        raise QmleError(
            "it holds flux, which needs a mean flux to become δ; set `input: {mean_flux: ...}` to `fitted`, "
            "to `measured`, to a number, or to the file of a table of z and mean flux. If the flux is not "
            "divided by its continuum, set `input: {continuum: fitted}` instead"
        )
    kept = (ivar > 0) & np.isfinite(flux) & np.isfinite(ivar) & settings.in_forest(wavelength, z_qso)
    if kept.any() and given != "measured":
        _check_normalised(flux[kept], ivar[kept])
        if z_qso is not None and _shows_a_continuum(wavelength / (1 + z_qso), flux, ivar):
            tally.add(reader_findings.NOT_NORMALISED, example=source)
    if settings.input.flux_limits is not None:
        spikes = kept & _is_spike(flux, ivar, settings.input.flux_limits)
        tally.add(reader_findings.BEYOND_FLUX_LIMITS, spikes.sum())
        ivar = np.where(spikes, 0, ivar)
        kept &= ~spikes
    # F̄ is taken as 1 while it is still to be fitted, and for a forest without pixels, which is skipped later.
    if not kept.any() or given == "fitted":
        return flux - 1, ivar

    z = redshift(wavelength)
    mean: float | Array
    if isinstance(given, MeanFluxTable):
        mean = _tabulated_mean(given, z, kept)
    elif isinstance(given, MeanFluxCurve):
        mean = given(np.clip(z, z[kept].min(), z[kept].max()))
    elif isinstance(given, str):
        mean = _own_mean(flux[kept])
    else:
        mean = given
    return flux / mean - 1, ivar * mean**2


def _is_spike(flux: Array, ivar: Array, limits: tuple[float, float]) -> Array:
    """Which pixels lie further beyond the limits of the flux than their noise can explain."""
    low, high = limits
    beyond = np.maximum(low - flux, flux - high)
    with np.errstate(invalid="ignore"):
        return beyond * np.sqrt(ivar) > _SPIKE_ERRORS


def _own_mean(flux: Array) -> float:
    # Unweighted: the noise is lower in absorption, so weights would pull the mean down.
    mean = float(flux.mean())
    if mean <= 0:
        raise QmleError(f"its mean flux is {mean:.3g}; leave it out, or give `input.mean_flux` a value")
    return mean


def _check_normalised(flux: Array, ivar: Array) -> None:
    """Refuse a flux whose level shows that it has not been divided by its continuum."""
    level, margin = _median_and_margin(flux, ivar)
    if level - margin > _HIGHEST_MEDIAN or np.abs(flux).max() < _FAINTEST_PEAK:
        raise QmleError(
            f"its median flux is {level:.3g}, so it is not divided by the continuum; "
            "set `input: {continuum: fitted}` in place of `mean_flux`, or name the continuum in "
            "`input.columns.continuum`"
        )


def _shows_a_continuum(rest: Array, flux: Array, ivar: Array) -> bool:
    """Whether the flux beyond the forest, where little absorbs, shows that it is not normalised.

    There a normalised flux is near one. A quasar that happens to be as bright as that still has its Lyα line.
    """
    good = (ivar > 0) & np.isfinite(flux) & np.isfinite(ivar)
    for (low, high), (least, most) in _NORMALISED_FLUX_BY_REST_RANGE.items():
        inside = good & (rest > low) & (rest < high)
        if np.count_nonzero(inside) >= _FEWEST_FOR_MEDIAN:
            level, margin = _median_and_margin(flux[inside], ivar[inside])
            if not least - margin < level < most + margin:
                return True
    return False


def _median_and_margin(flux: Array, ivar: Array) -> tuple[float, float]:
    """The median flux, and five times the error that the noise gives it."""
    return median(flux), 5 * _MEDIAN_ERROR / np.sqrt(median(ivar) * len(flux))


def _tabulated_mean(table: MeanFluxTable, z: Array, kept: Array) -> Array:
    """The mean flux at each pixel's redshift. The table must cover the pixels that are `kept`."""
    low, high = z[kept].min(), z[kept].max()
    if low < table.z[0] - 1e-6 or high > table.z[-1] + 1e-6:
        raise QmleError(
            f"it spans z = {low:.3f} to {high:.3f}, but the table in `input.mean_flux` covers only "
            f"{table.z[0]:g} to {table.z[-1]:g}; extend the table, or narrow `z_bins`"
        )
    return _interpolator(table)(np.clip(z, table.z[0], table.z[-1]))


@lru_cache(maxsize=4)
def _interpolator(table: MeanFluxTable) -> Any:
    """A piecewise cubic through the table. It never overshoots the points, so it stays positive."""
    from scipy.interpolate import PchipInterpolator  # Slow to import, and few runs need it.

    return PchipInterpolator(table.z, table.flux)
