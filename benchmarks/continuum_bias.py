"""P with `input.continuum: fitted` over P from the true continua, on the same mocks.

See docs/validation/continuum.md.

python -m benchmarks.continuum_bias [SAMPLE ...]

Both estimates see the same forests and the same noise, so nearly all of their scatter cancels. Each sample
is drawn many times, and the errors come from the scatter between those draws.
"""

import sys
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qmle.forest import Forest
from qmle.inference.solve import solve
from qmle.mocks.continua import MEDIAN_FLUX, draw_continuum
from qmle.mocks.field import flux_chunks, lay_out
from qmle.preparation.template_fit import MOST_FORESTS, binned_forests, fit_template, rest_cells
from qmle.records import findings
from qmle.result import Result
from qmle.run.accumulate import accumulate
from qmle.settings import Settings, parse_settings
from qmle.spectra.conversion import scale_for_continuum_fit
from qmle.theory.lognormal import mean_flux
from qmle.units import LYA_ANGSTROM, Array, redshift, spectrograph_window, velocity, wavelength_at

REST_FRAME = (1050.0, 1180.0)
# SDSS's pixels and resolution in km/s, and the points of the fine grid in each pixel.
PIXEL_KMS, SIGMA_KMS, POINTS_PER_PIXEL = 69.03, 60.0, 16
# The last band that is reported ends at half the Nyquist frequency.
K_EDGES = [0, 0.0005, 0.001, 0.002, 0.004, 0.008, 0.014, 0.0227, 0.03, 0.038]
REPORTED = slice(1, 7)
# The forests' centres are spread evenly over this range of z, and the three z bins are so wide.
Z_SPREAD, Z_WIDTH = 0.4, 0.4


@dataclass(frozen=True)
class Sample:
    """`draws` samples of `quasars` forests about the redshift `z`. `snr` is a median quasar's, per pixel."""

    z: float
    quasars: int
    draws: int
    snr: float


SAMPLES = {
    f"z{sample.z:g}_n{sample.quasars}_snr{sample.snr:g}": sample
    for sample in (
        Sample(2.4, 10, 20, 5),
        Sample(2.4, 300, 4, 2),
        Sample(3, 20, 12, 5),
        Sample(3, 300, 4, 5),
        Sample(4, 20, 12, 5),
        Sample(5, 10, 30, 20),
        Sample(5, 20, 30, 20),
        Sample(5, 100, 6, 20),
    )
}


def settings_of(sample: Sample) -> Settings:
    return parse_settings(
        {
            "k_bins": K_EDGES,
            "z_bins": {"first": sample.z - Z_WIDTH, "width": Z_WIDTH, "count": 3},
            "fiducial": "lognormal",
            "cuts": {"rest_frame": REST_FRAME},
        }
    )


def draw_forest(rng: np.random.Generator, sample: Sample, settings: Settings) -> tuple[Forest, Forest]:
    """One forest over its true continuum and mean flux, and as the reader gives it for a fit."""
    z_centre = sample.z + Z_SPREAD * rng.uniform(-0.5, 0.5)
    z_qso = (1 + z_centre) * LYA_ANGSTROM / np.mean(REST_FRAME) - 1
    first, last = velocity(np.array(REST_FRAME) * (1 + z_qso))
    step = PIXEL_KMS / POINTS_PER_PIXEL
    points = 2**14  # That is twice the forest's length, so the smoothing does not wrap around.
    fine_wavelength = wavelength_at((first + last) / 2 + step * (np.arange(points) - points / 2))
    fine = next(flux_chunks(rng, lay_out(points, step), redshift(fine_wavelength), 1))[0]
    window = spectrograph_window(2 * np.pi * np.fft.rfftfreq(points, step), SIGMA_KMS, PIXEL_KMS)
    pixels = np.flatnonzero(settings.cuts.in_rest_frame(fine_wavelength, z_qso))[::POINTS_PER_PIXEL]
    wavelength = fine_wavelength[pixels]

    continuum = draw_continuum(rng)(wavelength / (1 + z_qso))
    error = MEDIAN_FLUX / sample.snr
    flux = continuum * np.fft.irfft(np.fft.rfft(fine) * window)[pixels] + rng.normal(0, error, len(pixels))
    ivar = np.full(len(pixels), error**-2)
    expected = continuum * mean_flux(redshift(wavelength))

    def forest(delta: Array, ivar: Array) -> Forest:
        return Forest(wavelength=wavelength, delta=delta, ivar=ivar, z_qso=z_qso, resolution_sigma=SIGMA_KMS)

    scaled = scale_for_continuum_fit(wavelength, flux, ivar, z_qso, settings)
    return forest(flux / expected - 1, ivar * expected**2), forest(*scaled)


def both_estimates(sample: Sample, seed: int) -> tuple[Result, Result]:
    """The results from the true continua and from fitted ones."""
    settings = settings_of(sample)
    rng = np.random.default_rng([seed, sample.quasars, round(10 * sample.z)])
    true, raw = zip(*(draw_forest(rng, sample, settings) for _ in range(sample.quasars)), strict=True)
    binned = list(binned_forests(raw[:MOST_FORESTS], settings))
    fitted = settings.with_input(continuum=fit_template(binned, rest_cells(settings)))
    return solve(accumulate(true, settings), settings), solve(accumulate(raw, fitted), fitted)


def excess(true: Array, fitted: Array) -> tuple[Array, Array]:
    """The mean of `fitted` over that of `true`, less one, and its error. Both have a row for each draw."""
    ratio = fitted.mean(axis=0) / true.mean(axis=0)
    error = (fitted - ratio * true).std(axis=0, ddof=1) / np.sqrt(len(true)) / true.mean(axis=0)
    return ratio - 1, error


def mean_over(result: Result, axis: int) -> Array:
    """P / P_fid, averaged over z (axis 0) or over the bands above 0.001 s/km (axis 1), with weights 1/σ²."""
    bands = REPORTED if axis == 0 else slice(REPORTED.start + 1, REPORTED.stop)
    ratio, weight = (
        np.nan_to_num(values).reshape(result.bins.shape)[:, bands]
        for values in (result.power / result.p_fid, np.diag(result.fisher) * result.p_fid**2)
    )
    return np.asarray(np.sum(weight * ratio, axis) / np.sum(weight, axis))


@dataclass(frozen=True)
class Bias:
    """P from fitted continua over P from the true ones, less one. Each pair holds values and their errors."""

    by_k: tuple[Array, Array]
    by_z: tuple[Array, Array]
    scatter: float
    """How far the middle z bin of one sample scatters about its mean bias."""
    failed_fits: int


def measure_bias(sample: Sample) -> Bias:
    true, fitted = zip(*(both_estimates(sample, seed) for seed in range(sample.draws)), strict=True)

    def means(results: Sequence[Result], axis: int) -> Array:
        return np.array([mean_over(result, axis) for result in results])

    return Bias(
        by_k=excess(means(true, 0), means(fitted, 0)),
        by_z=excess(means(true, 1), means(fitted, 1)),
        scatter=float(np.std(means(fitted, 1)[:, 1] / means(true, 1)[:, 1], ddof=1)),
        failed_fits=sum(each.sums.tally.counts[reason] for each in fitted for reason in findings.FAILED_FITS),
    )


def report(name: str, sample: Sample) -> None:
    bias = measure_bias(sample)
    print(
        f"{name}: {bias.failed_fits} of {sample.quasars * sample.draws} fits failed; fitted / true - 1, in %"
    )
    for label, (values, errors) in (("by k", bias.by_k), ("by z", bias.by_z)):
        cells = (
            f"{100 * value:+.1f} ± {100 * error:.1f}" for value, error in zip(values, errors, strict=True)
        )
        print(f"  {label}: {' | '.join(cells)}")
    print(f"  one sample's middle z bin scatters about that by {100 * bias.scatter:.1f}%", flush=True)


if __name__ == "__main__":
    print("k edges in s/km:", K_EDGES[REPORTED.start : REPORTED.stop + 1])
    for name in sys.argv[1:] or SAMPLES:
        report(name, SAMPLES[name])
