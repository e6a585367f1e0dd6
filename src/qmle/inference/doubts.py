"""Warnings about the data, each with its likely cause and its cure.

docs/reference/warnings.md explains the limits.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, stdtrit

from qmle.bins import Bins
from qmle.inference.flux_doubts import flux_warnings
from qmle.inference.input_doubts import input_warnings
from qmle.records.diagnostics import MOST_SIGNAL, REST_EDGES, Diagnostics, Profile, observed_edges
from qmle.records.sums import BLINDING_JOINT
from qmle.records.tally import Finding, FindingKind, Tally
from qmle.result import Result, WarningRecord
from qmle.settings.estimation import Fiducial
from qmle.theory.fiducial import fiducial_power, large_scale_power
from qmle.units import LYA_ANGSTROM, Array, redshift
from qmle.wording import counted

# A departure must be this many σ to become a warning, because thousands of bins are tested.
_SIGNIFICANCE = 5.0
# The error of a mean has a floor from theory, which is worth this many degrees of freedom.
_LEAST_DEGREES_OF_FREEDOM = 10
# The noise's variance may be off by this share without a warning. Real pipelines are off by a few per cent.
_NOISE_TOLERANCE = 0.04
# Single bands may hold this many times the stated noise. Correlated noise, as in BOSS, reaches 1.5 times.
_MOST_NOISE_IN_BANDS = 2.0
# The noise is tested in the bins where it is above each of these multiples of the signal.
_NOISE_DOMINANCE = (0.0, 1.0, 4.0, 16.0)
# Values with a mean above this are more likely flux than δ.
_LEAST_MEAN_OF_FLUX = 0.25
_MIXED_BLINDING_CODE = "mixed_blinding"
_NOISE_CURE = (
    "Check that IVAR is the inverse variance of δ's noise, and not its σ, its variance or that of the flux; "
    "see `input.columns` and `input.ivar_of`."
)


@dataclass(frozen=True)
class _MeanLimit:
    """How far from zero a mean δ may be without a warning."""

    offset: float
    """A smaller mean is harmless, however significant it is."""
    least_scatter: float
    """How much a healthy forest's mean scatters in one bin at low z, through its power and its continuum."""
    length: float
    """How many km/s of a forest one bin typically holds."""

    def exceeded(self, profile: Profile, z: Array | float) -> Array:
        """True for the bins whose mean is both large and significant. `z` is where the bins lie."""
        # At z = 5 a clear stretch of one forest has δ = 3, so the scatter to expect must grow with z.
        scatter = np.maximum(self.least_scatter, np.sqrt(large_scale_power(z) / self.length))
        size = abs(profile.mean)
        return np.asarray((size > self.offset) & (size > _SIGNIFICANCE * profile.error(scatter)))


_LIMITS_BY_PROFILE = {
    "all": _MeanLimit(offset=0.04, least_scatter=0.06, length=35_000),
    "z": _MeanLimit(offset=0.08, least_scatter=0.15, length=12_000),
    "observed": _MeanLimit(offset=0.15, least_scatter=0.3, length=750),
    "rest": _MeanLimit(offset=0.15, least_scatter=0.3, length=1100),
}


def all_warnings(result: Result) -> tuple[WarningRecord, ...]:
    """Every warning that the sums and their solution give rise to."""
    sums = result.sums
    return (
        *_check_data(sums.tally, sums.diagnostics, result.bins),
        *input_warnings(result.settings, sums.tally),
        *flux_warnings(result.settings, sums.tally, sums.diagnostics, sums.forests),
        *_check_noise_in_bands(result),
        *_check_some_bin_is_measured(result),
        *_check_one_blinding(result),
    )


def with_blinding_checked(result: Result) -> Result:
    """The result with a warning if its data have several labels of blinding, in place of an earlier one."""
    sentences = [warning.sentence for warning in _check_one_blinding(result)]
    return result.replacing_warnings(_MIXED_BLINDING_CODE, sentences)


def data_warnings(tally: Tally, diagnostics: Diagnostics | None, bins: Bins) -> list[str]:
    """The sentences of the warnings that can be given without an estimate, as `qmle inspect` does."""
    return [warning.sentence for warning in _check_data(tally, diagnostics, bins)]


def _check_data(tally: Tally, diagnostics: Diagnostics | None, bins: Bins) -> Iterator[WarningRecord]:
    for doubt in sorted(tally.of_kind(FindingKind.DOUBT), key=lambda doubt: doubt.sentence):
        yield _warning_of_doubt(doubt, tally.counts[doubt], tally.examples.get(doubt))
    if diagnostics is not None:
        yield from _check_mean_delta(diagnostics.profiles, bins)
        yield from _check_side_of_lya(diagnostics.profiles["rest"])
        yield from _check_excess_noise(diagnostics.profiles["noise"])


def _warning_of_doubt(doubt: Finding, count: int, example: str | None) -> WarningRecord:
    what = doubt.what[0].upper() + doubt.what[1:]
    where = f" (first in {example})" if example else ""
    sentence = f"{what}: {count:,}{where}. {doubt.cure}"
    # It must end in one full stop, also if the doubt has no cure.
    return WarningRecord(doubt.code, sentence.rstrip(". ") + ".")


def _check_mean_delta(profiles: dict[str, Profile], bins: Bins) -> Iterator[WarningRecord]:
    """Warn if the mean of δ is far from zero: overall, in a z bin, or at some wavelength.

    Only the broadest offset is named, since it shows in all the finer profiles too.
    """
    weight_by_z = profiles["z"].weight
    if not weight_by_z.any():
        return
    mean_z = np.average(bins.z_centres, weights=weight_by_z)
    z = {
        "all": mean_z,
        "z": bins.z_centres,
        "observed": redshift(_centres(observed_edges(bins))),
        "rest": mean_z,
    }
    is_off = {name: limit.exceeded(profiles[name], z[name]) for name, limit in _LIMITS_BY_PROFILE.items()}
    if is_off["all"].any():
        yield _warning_of_overall_mean(profiles["all"].mean[0])
        return
    if is_off["z"].any():
        where = _describe_offset(profiles["z"], is_off["z"], bins.z_centres, "z = {:.3g}")
        yield WarningRecord(
            "mean_by_z",
            f"The mean of δ is far from zero {where}. The mean flux evolves otherwise than was assumed, "
            "which scales the power there. Check `input.mean_flux`, or make the deltas again.",
        )
        return
    if is_off["observed"].any():
        wavelengths = _centres(observed_edges(bins))
        where = _describe_offset(profiles["observed"], is_off["observed"], wavelengths, "{:.0f} Å")
        yield WarningRecord(
            "mean_in_observed_frame",
            f"The mean of δ is far from zero {where} in the observed frame. Sky lines or errors of "
            "calibration add power there. Mask those wavelengths; diagnostics.png shows them.",
        )
    if is_off["rest"].any():
        where = _describe_offset(profiles["rest"], is_off["rest"], _centres(REST_EDGES), "{:.0f} Å")
        yield WarningRecord(
            "mean_in_rest_frame",
            f"The mean of δ is far from zero {where} in the rest frame. The continuum misses a feature of "
            "the quasars. Narrow `cuts.rest_frame`, or fit it again; diagnostics.png shows where.",
        )


def _warning_of_overall_mean(mean: float) -> WarningRecord:
    if mean > _LEAST_MEAN_OF_FLUX:
        cause = (
            "The values are probably flux: name them in `input.columns.flux`, and set `input.mean_flux`, or "
            "`input: {continuum: fitted}` if they are not divided by their continuum"
        )
    else:
        cause = (
            "The mean flux or the continuum is wrong, which scales the power by (1 + mean)². "
            "Check `input.mean_flux`, or make the deltas again. "
            "Flux that is not divided by its continuum needs `input: {continuum: fitted}`"
        )
    return WarningRecord("overall_mean", f"The mean of δ is {mean:.3g}, far from zero. {cause}.")


def _describe_offset(profile: Profile, is_off: Array, centres: Array, place_format: str) -> str:
    """Say how many bins are off and which is the worst, as in "in 2 bins, and is 0.3 at 5577 Å"."""
    worst = np.argmax(np.where(is_off, abs(profile.mean), 0))
    how_many = counted(int(is_off.sum()), "bin")
    return f"in {how_many}, and is {profile.mean[worst]:.2g} at {place_format.format(centres[worst])}"


def _centres(edges: Array) -> Array:
    return (edges[1:] + edges[:-1]) / 2


def _check_side_of_lya(rest_profile: Profile) -> Iterator[WarningRecord]:
    """Warn of pixels on both sides of Lyα. A forest lies wholly bluewards, and a side band redwards."""
    is_red = _centres(REST_EDGES) > LYA_ANGSTROM
    red = rest_profile.weight[is_red].sum()
    blue = rest_profile.weight[~is_red].sum()
    if red == 0 or blue == 0:
        return
    yield WarningRecord(
        "both_sides_of_lya",
        f"The pixels lie on both sides of the quasars' Lyα line, with {100 * red / (red + blue):.2g}% of the "
        "weight beyond it, where there is no forest. Set `cuts.rest_frame`, such as [1050, 1180] for the "
        "forest or [1268, 1380] for a side band, and check the quasars' redshifts.",
    )


def _check_excess_noise(noise_profile: Profile) -> Iterator[WarningRecord]:
    """Warn if the data hold more than their stated noise near the Nyquist frequency.

    The excess must be common to the forests, and so stand out from their scatter.
    """
    ln_ratio = noise_profile.mean[0]
    error = noise_profile.error(least_scatter=0)[0]
    # The error is itself measured from the forests, so the limit comes from Student's t distribution.
    degrees_of_freedom = max(noise_profile.weight[0] - 1, _LEAST_DEGREES_OF_FREEDOM)
    significance = -stdtrit(degrees_of_freedom, ndtr(-_SIGNIFICANCE))
    if ln_ratio > _NOISE_TOLERANCE + significance * error:
        yield WarningRecord(
            "noise_too_low",
            "The stated noise is too low: near the Nyquist frequency, where no signal is left, the data hold "
            f"at least {np.exp(ln_ratio):.3g} times its power. So P is too high, unless it is measured with "
            f"`cross_exposure`. {_NOISE_CURE}",
        )


def _check_noise_in_bands(result: Result) -> Iterator[WarningRecord]:
    """Warn if the data's d is too small or too large for the stated noise b.

    On average d = b + t. Whatever the true power is, d is at least b, and at most b plus a few times t.
    """
    sums = result.sums
    diagonal = np.diag(sums.fisher)
    signal = _signal_to_expect(result)
    # Weighting the bins by b / F measures the noise's amplitude best.
    best_weights = np.divide(sums.b, diagonal, out=np.zeros(len(diagonal)), where=diagonal > 0)
    for dominance in reversed(_NOISE_DOMINANCE):
        weights = np.where(sums.b > dominance * signal, best_weights, 0)
        seen = weights @ sums.d
        noise = weights @ sums.b
        if not noise > 0:
            continue
        # Var(d) = 4F where C is right, and scales with the square of the data's variance.
        relative_error = 2 * np.sqrt(abs(weights @ sums.fisher @ weights)) / (noise + weights @ sums.t)
        allowance = np.exp(_NOISE_TOLERANCE + _SIGNIFICANCE * min(relative_error, 10))
        if seen * allowance < noise:
            yield WarningRecord(
                "noise_too_high",
                f"The stated noise is too high for the data, which hold {seen / noise:.2g} of its power. "
                f"So P is too low or negative. {_NOISE_CURE}",
            )
            return
        if seen > allowance * (_MOST_NOISE_IN_BANDS * noise + MOST_SIGNAL * weights @ signal):
            excess = seen / (noise + weights @ signal)
            yield WarningRecord(
                "too_much_power",
                f"The data hold {excess:.3g} times the power of the stated noise and the fiducial together. "
                "The noise is too low, there are spikes or outliers, the resolution is overstated, or the "
                f"fiducial is far too low. {_NOISE_CURE}",
            )
            return


def _signal_to_expect(result: Result) -> Array:
    """The signal's part of d, which is t. Without a fiducial, it is the t of the default fiducial."""
    if result.settings.fiducial.model != "none":
        return np.maximum(result.sums.t, 0)
    power = fiducial_power(Fiducial(), result.bins.k_centres, result.bins.z_centres).ravel()
    return np.asarray(np.maximum(2 * result.fisher @ power, 0))


def _check_some_bin_is_measured(result: Result) -> Iterator[WarningRecord]:
    if not np.isfinite(result.theta).any():
        yield WarningRecord(
            "no_bin_measured",
            "No bin has a usable estimate: the forests are too few or too short to tell the bins apart. "
            "Use wider k_bins or z_bins, or more forests.",
        )


def _check_one_blinding(result: Result) -> Iterator[WarningRecord]:
    if BLINDING_JOINT in result.blinding:
        yield WarningRecord(
            _MIXED_BLINDING_CODE,
            f"The spectra have several labels of blinding, so the result has the label {result.blinding!r}. "
            "Likelihood codes will blind it unlike any of them. Give all spectra the label of this analysis.",
        )
