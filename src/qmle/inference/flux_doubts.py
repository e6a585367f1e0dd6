"""Warnings about the way from flux to δ, under `input.mean_flux` or `input.continuum`.

See docs/reference/warnings.md.
"""

from collections.abc import Iterator

import numpy as np

from qmle.records import findings
from qmle.records.diagnostics import Diagnostics, Profile
from qmle.records.tally import Tally
from qmle.result import WarningRecord
from qmle.settings import Settings
from qmle.settings.input import BECKER_2013, ContinuumTemplate, MeanFluxCurve
from qmle.theory.fiducial import large_scale_power
from qmle.units import LYA_ANGSTROM, Array
from qmle.wording import counted

# `mean_flux: measured` is warned of where it scales a z bin's power by the first share, at so many σ. A small
# sample can show nothing at that significance, so the second share is warned of in any case.
_DISTORTION, _DISTORTION_SIGMAS, _GROSS_DISTORTION = 0.05, 3.0, 0.25
# A z bin with less than this share of the weight of the fullest has too few pixels to be judged.
_LEAST_WEIGHT_SHARE = 0.02
# Normalised forests have means that scatter by their noise, by their power on this length in km/s, and by
# this error of their continua. Brightness scatters by 0.4 or more between the quasars of any survey.
_FOREST_LENGTH_KMS, _CONTINUUM_ERROR = 10_000.0, 0.1
_MOST_SCATTER_RATIO = 1.75
# The least and the greatest factors on the optical depth of Becker et al. (2013) that a fitted mean flux
# may show, beyond this share for errors of the continua.
_DEPTH_FACTORS, _LEVEL_ERROR = (0.5, 1.5), 0.15
# A template of fewer forests takes more than a tenth of their power on the largest scales.
_FEWEST_FOR_TEMPLATE = 10
_MOST_FAILED_SHARE = 0.1
_NOT_NORMALISED_CURE = (
    "The flux is probably not divided by its continuum, and P is then wrong. "
    "Set `input: {continuum: fitted}` in place of `mean_flux`."
)


def flux_warnings(
    settings: Settings, tally: Tally, diagnostics: Diagnostics | None, forests: int
) -> Iterator[WarningRecord]:
    """The warnings about a whole sample, of which `forests` were used."""
    if tally.counts[findings.GIVEN_AS_DELTA] or diagnostics is None or not forests:
        return
    options, profiles = settings.input, diagnostics.profiles
    if options.fitted_continuum is not None:
        yield from _check_continuum_fit(options.fitted_continuum, settings, tally, forests)
    elif options.mean_flux == "measured":
        yield from _check_own_means(profiles["z"], settings.bins.z_centres)
    elif options.mean_flux is not None and profiles["z"].weight.any():
        z = float(np.average(settings.bins.z_centres, weights=profiles["z"].weight))
        yield from _check_scatter_of_levels(profiles["all"], z)
        if options.fitted_mean_flux is not None:
            yield from _check_level(options.fitted_mean_flux, z, settings)


def _check_continuum_fit(
    template: ContinuumTemplate, settings: Settings, tally: Tally, forests: int
) -> Iterator[WarningRecord]:
    if template.forests < _FEWEST_FOR_TEMPLATE:
        yield WarningRecord(
            "few_for_template",
            f"The continuum's template comes from only {counted(template.forests, 'forest')}, so it follows "
            "their own absorption. P is too low below 0.001 s/km. Leave those bands out, or add quasars.",
        )
    if (settings.marginalize.log_wavelength_order or 0) + (settings.marginalize.wavelength_order or 0) < 1:
        yield WarningRecord(
            "slope_not_marginalised",
            "input.continuum fits each forest's mean and slope, but they are not both marginalised, so P is "
            "too low in the first bands. Set `marginalize` to 1 or more.",
        )
    failed = sum(tally.counts[reason] for reason in findings.FAILED_FITS)
    if failed > _MOST_FAILED_SHARE * (failed + forests):
        yield WarningRecord(
            "many_failed_fits",
            f"No continuum could be fitted to {counted(failed, 'forest')}, against {forests} that are used. "
            "Fits fail where forests are dark, so the rest may not be a fair sample. Check the redshifts, "
            "and mask the DLAs.",
        )


def _check_own_means(by_z: Profile, z: Array) -> Iterator[WarningRecord]:
    """Dividing a forest by one mean leaves δ high at its blue end, and low at its red end."""
    is_filled = by_z.weight > _LEAST_WEIGHT_SHARE * by_z.weight.max()
    distortion = np.where(is_filled, (1 + by_z.mean) ** 2 - 1, 0)
    is_significant = abs(by_z.mean) > _DISTORTION_SIGMAS * by_z.error(least_scatter=0)
    is_off = abs(distortion) > np.where(is_significant, _DISTORTION, _GROSS_DISTORTION)
    if is_off.any():
        where = ", ".join(f"{100 * distortion[n]:+.0f}% at z = {z[n]:.3g}" for n in np.flatnonzero(is_off))
        yield WarningRecord(
            "own_mean_distorts_trend",
            "`input.mean_flux: measured` divides each forest by one number, though the mean flux falls along "
            f"it. That distorts the trend of P with redshift, by about {where}. Set `input: {{continuum: "
            "fitted}` in its place, or `mean_flux: fitted` if the flux is divided by its continuum.",
        )


def _check_scatter_of_levels(overall: Profile, z: float) -> Iterator[WarningRecord]:
    """Quasars differ in brightness, which shows however near to one their typical flux is."""
    scatter, of_noise = (float(value[0]) for value in overall.scatter())
    level = 1 + float(overall.mean[0])
    of_forest = np.sqrt(large_scale_power(z) / _FOREST_LENGTH_KMS + _CONTINUUM_ERROR**2)
    if level > 0 and scatter > _MOST_SCATTER_RATIO * np.hypot(of_noise, level * of_forest):
        yield WarningRecord(
            "levels_scatter",
            f"The forests' mean fluxes differ from each other by {100 * scatter / level:.0f}%, which is far "
            f"more than absorption explains. {_NOT_NORMALISED_CURE}",
        )


def _check_level(curve: MeanFluxCurve, z: float, settings: Settings) -> Iterator[WarningRecord]:
    """A fitted mean flux takes up any level of the flux, so that δ no longer shows it."""
    rest_frame = settings.cuts.rest_frame
    z = float(np.clip(z, curve.z[0], curve.z[-1]))
    fitted, of_forest = float(curve(np.array(z))), min(float(BECKER_2013(np.array(z))), 1)
    is_side_band = rest_frame is not None and rest_frame[0] > LYA_ANGSTROM
    usual = 1.0 if is_side_band else of_forest
    # Without `cuts.rest_frame`, the files may hold either a forest or a side band.
    highest = 1.0 if rest_frame is None else usual ** _DEPTH_FACTORS[0]
    if not (1 - _LEVEL_ERROR) * usual ** _DEPTH_FACTORS[1] < fitted < (1 + _LEVEL_ERROR) * highest:
        yield WarningRecord(
            "implausible_mean_flux",
            f"The fitted mean flux is {fitted:.2g} at z = {z:.2g}, where about {usual:.2g} is expected. "
            f"{_NOT_NORMALISED_CURE}",
        )
