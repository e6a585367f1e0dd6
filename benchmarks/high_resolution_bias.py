"""The bias and the errors of the chain from high-resolution flux to P.

See docs/validation/high-resolution.md.

python -m benchmarks.high_resolution_bias surveys|photon_noise

`surveys` puts many mock forests on each of a few sight lines' pixels, gaps, noise and DLAs, so that each
covariance is inverted once. `photon_noise` runs the same forests with noise that follows the flux and
with noise that does not, so that their scatter cancels.
"""

import sys
from dataclasses import replace

import numpy as np

from qmle.forest import Forest, ForestStack
from qmle.inference.covariance.bootstrap import with_bootstrap
from qmle.inference.solve import solve
from qmle.mocks.contaminants import dla_transmission
from qmle.mocks.echelle_settings import parse_high_resolution_mocks
from qmle.mocks.echelle_spectra import Spectrum, generate_spectrum
from qmle.preparation.intake import as_stack
from qmle.preparation.masks import with_masks
from qmle.preparation.mean_flux_fit import FluxSums, fit_mean_flux, flux_sums
from qmle.records.sums import ForestTerms, Sums
from qmle.records.tally import Tally
from qmle.result import Result
from qmle.run.accumulate import accumulate
from qmle.settings import Settings, parse_settings
from qmle.settings.input import MeanFluxCurve
from qmle.settings.selection import Masks
from qmle.spectra.conversion import flux_to_delta
from qmle.theory.lognormal import mean_flux
from qmle.units import Array, resolution_sigma

SIGHT_LINES = 10
FORESTS_A_LINE_IN_A_SURVEY = 5
SURVEYS = 150
PAIRED_FORESTS = 24
HIGHEST_K = 0.12
MOCKS = {"z_qso_min": 2.7, "z_qso_max": 3.5, "metals": False, "dlas": {"per_redshift": 1.0}}
SETTINGS = {
    "k_bins": {"linear_count": 4, "linear_width": 0.0022, "log_count": 17, "log_width": 0.1},
    "z_bins": {"first": 2.4, "width": 0.2, "count": 5},
    "fiducial": "lognormal",
    "cuts": {"rest_frame": [1050, 1180]},
    "input": {"mean_flux": "fitted", "flux_limits": [-0.25, 1.25]},
    "rebin": 3,
    "chunk_length": 6000,  # A quarter of the cost of 12,000.
    "bootstrap": {"realizations": 5000},
}


def settings_for(spectra: list[Spectrum], **changes: object) -> Settings:
    dlas = [[s.sight_line.name, dla.z, dla.log_column] for s in spectra for dla in s.sight_line.dlas]
    return parse_settings(SETTINGS | {"masks": {"absorbers": dlas}} | changes)


def with_curve(settings: Settings, curve: MeanFluxCurve) -> Settings:
    return settings.model_copy(update={"input": settings.input.model_copy(update={"mean_flux": curve})})


def as_read(spectrum: Spectrum, flux: Array, settings: Settings) -> Forest:
    line = spectrum.sight_line
    ivar = spectrum.good / np.where(spectrum.good, spectrum.error, 1).astype(float) ** 2
    delta, ivar = flux_to_delta(spectrum.wavelength, flux.astype(float), ivar, line.z_qso, settings, Tally())
    return Forest(
        wavelength=spectrum.wavelength,
        delta=delta,
        ivar=ivar,
        id=line.name,  # type: ignore[arg-type]
        z_qso=line.z_qso,
        resolution_sigma=resolution_sigma(line.resolving_power),
    )


def forest_part(spectrum: Spectrum) -> Spectrum:
    part = spectrum.wavelength < 1181 * (1 + spectrum.sight_line.z_qso)
    arrays = {name: values[part] for name, values in vars(spectrum).items() if name != "sight_line"}
    return replace(spectrum, **arrays)


def other_fluxes(spectrum: Spectrum, seed: int, count: int) -> Array:
    """New forests and new noise, behind this spectrum's DLAs and through its spectrograph."""
    line = spectrum.sight_line
    fixed = {"z_qso_min": line.z_qso, "z_qso_max": line.z_qso, "pixel_width": line.pixel_width}
    fixed |= {"resolving_power": line.resolving_power, "noise": 1e-6, "gaps": 0, "bad_pixel_fraction": 0}
    clean = parse_high_resolution_mocks(fixed | {"seed": seed, "dlas": False, "metals": False})
    fluxes = np.array([forest_part(generate_spectrum(clean, number)).flux for number in range(count)])
    noise = spectrum.error * np.random.default_rng(seed).normal(size=fluxes.shape)
    return (fluxes * dla_transmission(spectrum.wavelength, line.dlas) + noise).astype(np.float32)


def sums_of_line(spectrum: Spectrum, fluxes: Array, first_id: int, settings: Settings) -> Sums:
    stack = as_stack(as_read(spectrum, fluxes[0], settings))
    deltas = np.array([as_read(spectrum, flux, settings).delta for flux in fluxes])
    # Masked while all bear the sight line's name, and then told apart for the bootstrap.
    stack = with_masks(
        replace(stack, deltas=deltas, ids=np.repeat(stack.ids, len(deltas))), settings, Tally()
    )
    apart: ForestStack = replace(stack, ids=first_id + np.arange(len(deltas)))
    return accumulate([apart], settings.model_copy(update={"masks": Masks()}))


def one_survey(lines: list[Sums], number: int, settings: Settings) -> Result:
    """Its forests' d − b − t, with their share of F."""
    bins = settings.bins
    residual = np.zeros(bins.shape)
    parts = []
    for line in lines:
        terms = line.terms
        assert terms is not None
        chosen = slice(number * FORESTS_A_LINE_IN_A_SURVEY, (number + 1) * FORESTS_A_LINE_IN_A_SURVEY)
        first, count = terms.z_first[0], terms.z_count[0]
        rows = slice(chosen.start * count, chosen.stop * count)
        per_forest = (terms.ids[chosen], terms.z_first[chosen], terms.z_count[chosen])
        parts.append(ForestTerms(*per_forest, terms.residual[rows], terms.response[rows]))
        residual[first : first + count] += terms.residual[rows].reshape(-1, count, bins.shape[1]).sum(axis=0)
    total = sum(lines[1:], lines[0])
    b, t = total.b / SURVEYS, total.t / SURVEYS
    sums = Sums(
        d=residual.ravel() + b + t,
        b=b,
        t=t,
        fisher=total.fisher / SURVEYS,
        forests=total.forests // SURVEYS,
        chunks_by_z=total.chunks_by_z // SURVEYS,
        tally=Tally(),
    )
    return with_bootstrap(solve(sums, settings, None), parts)


def mean_over_z(ratio: Array, result: Result) -> Array:
    """For each k band, weighted by the Fisher errors. The last axis of `ratio` holds the bins."""
    weight = ((result.p_fid / result.error) ** 2).reshape(result.bins.shape)
    return np.sum(ratio.reshape(*ratio.shape[:-1], *weight.shape) * weight, axis=-2) / weight.sum(axis=0)


def surveys() -> None:
    mocks = parse_high_resolution_mocks(MOCKS)
    spectra = [forest_part(generate_spectrum(mocks, number)) for number in range(SIGHT_LINES)]
    settings = settings_for(spectra)
    count = SURVEYS * FORESTS_A_LINE_IN_A_SURVEY
    fluxes = [other_fluxes(spectrum, 1 + number, count) for number, spectrum in enumerate(spectra)]

    first_pass = [FluxSums()] * SURVEYS
    for spectrum, rows in zip(spectra, fluxes, strict=True):
        for number, group in enumerate(np.split(rows, SURVEYS)):
            first_pass[number] += flux_sums((as_read(spectrum, flux, settings) for flux in group), settings)
    curve = fit_mean_flux(sum(first_pass, FluxSums()))
    settings = with_curve(settings, curve)
    z = settings.bins.z_centres
    print(
        "pixels",
        [s.sight_line.pixel_width for s in spectra],
        "DLAs",
        [len(s.sight_line.dlas) for s in spectra],
    )
    print("mean flux, fitted / true - 1, in %:", np.round(100 * (curve(z) / mean_flux(z) - 1), 2))

    lines = [sums_of_line(spectra[n], fluxes[n], n * count, settings) for n in range(SIGHT_LINES)]
    results = [one_survey(lines, number, settings) for number in range(SURVEYS)]
    # Each survey's own curve rescales its δ, and so its power.
    rescaling = np.array(
        [(curve(results[0].z) / fit_mean_flux(sums)(results[0].z)) ** 2 for sums in first_pass]
    )
    power = np.array([result.power for result in results]) * rescaling
    bias = mean_over_z(power / results[0].p_fid - 1, results[0])
    quoted = np.sqrt(np.mean([result.best_error**2 for result in results], axis=0))
    scatter = mean_over_z(power.std(axis=0, ddof=1) / quoted, results[0])
    over_fisher = mean_over_z(quoted / results[0].error, results[0])
    print("k       bias %         scatter / bootstrap   bootstrap / Fisher")
    for band, k in enumerate(settings.bins.k_centres):
        mean, error = 100 * bias[:, band].mean(), 100 * bias[:, band].std() / np.sqrt(SURVEYS)
        print(f"{k:.4f}  {mean:+.2f} ± {error:.2f}   {scatter[band]:.2f}   {over_fisher[band]:18.2f}")


def photon_noise() -> None:
    """Short chunks and a narrow forest keep it cheap. The effect is local, so they do not change it."""
    cheap = {"chunk_length": 3000, "bootstrap": {"realizations": 0}, "cuts": {"rest_frame": [1100, 1180]}}

    def estimate(source_noise: bool, smoothing: float | None) -> Result:
        mocks = parse_high_resolution_mocks(MOCKS | {"source_noise": source_noise})
        spectra = [forest_part(generate_spectrum(mocks, number)) for number in range(PAIRED_FORESTS)]
        settings = settings_for(spectra, noise_smoothing_pixels=smoothing, **cheap)
        curve = fit_mean_flux(flux_sums((as_read(s, s.flux, settings) for s in spectra), settings))
        settings = with_curve(settings, curve)
        return solve(accumulate([as_read(s, s.flux, settings) for s in spectra], settings), settings, None)

    plain = estimate(False, None)
    shown = plain.bins.k_centres < HIGHEST_K
    print("k", np.round(plain.bins.k_centres[shown], 4))
    for smoothing in (None, 300):
        change = (estimate(True, smoothing).power - plain.power) / plain.p_fid
        print(
            f"noise_smoothing_pixels {smoothing}, change in %:",
            np.round(100 * mean_over_z(change, plain)[shown], 2),
        )


if __name__ == "__main__":
    {"surveys": surveys, "photon_noise": photon_noise}[sys.argv[1]]()
