"""Warnings about the data, each with its likely cause and its cure. docs/checks.md explains the limits."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, stdtrit

from qmle.bins import Bins
from qmle.records import findings
from qmle.records.diagnostics import MOST_SIGNAL, REST_EDGES, Diagnostics, Profile, observed_edges
from qmle.records.tally import Finding, FindingKind, Tally
from qmle.result import Result
from qmle.settings import Settings
from qmle.settings.estimation import Fiducial
from qmle.theory.fiducial import fiducial_power
from qmle.units import LYA_ANGSTROM, Array
from qmle.wording import counted

# MERGED: From what the checks added up to warnings: a sentence with the likely cause and the cure for each doubt.
# MERGED: docs/checks.md gives the reason for each limit.

# Thousands of bins are tried, so that nothing less is news.
_SIGNIFICANCE = 5.0
# The error of a mean has a floor from theory, which is worth so many degrees of freedom.
_LEAST_DEGREES = 10
# The noise's variance may be off by this share without a warning. Real pipelines are off by a few per cent.
_NOISE_TOLERANCE = 0.04
# Where a forest's noise is correlated, as in BOSS, single bands hold up to half as much again.
_MOST_NOISE_IN_BANDS = 2.0
# The noise is tested in the bins where it is above each of these multiples of the signal.
_NOISE_DOMINANCE = (0.0, 1.0, 4.0, 16.0)
_NOISE_CURE = (
    "Check that IVAR is the inverse variance of δ's noise, and not its σ, its variance or that of the flux; "
    "see `input.columns` and `input.ivar_of`."
)


@dataclass(frozen=True)
class _Limit:
    """When a mean δ is too far from zero."""

    offset: float
    least_scatter: float
    """Of a healthy forest's mean in one such bin, from its large scales and its continuum."""

    def exceeded(self, profile: Profile) -> Array:
        size = abs(profile.mean)
        return np.asarray((size > self.offset) & (size > _SIGNIFICANCE * profile.error(self.least_scatter)))


_LIMITS = {"all": _Limit(0.04, 0.06), "z": _Limit(0.08, 0.15), "observed": _Limit(0.15, 0.3)}
_LIMITS["rest"] = _LIMITS["observed"]


def data_warnings(tally: Tally, diagnostics: Diagnostics | None, bins: Bins) -> list[str]:
    """Those that need no estimate."""
    doubts = sorted(tally.of_kind(FindingKind.DOUBT), key=lambda doubt: doubt.sentence)
    warnings = [_sentence(doubt, tally.counts[doubt], tally.examples.get(doubt)) for doubt in doubts]
    if diagnostics is not None:
        warnings += _of_the_mean(diagnostics.profiles, bins)
        warnings += _of_the_rest_frame(diagnostics.profiles["rest"])
        warnings += _of_the_excess_noise(diagnostics.profiles["noise"])
    return warnings


def all_warnings(result: Result) -> tuple[str, ...]:
    sums = result.sums
    return (
        *data_warnings(sums.tally, sums.diagnostics, result.bins),
        *mask_warnings(result.settings, sums.tally),
        *_of_the_noise(result),
        *_of_the_bins(result),
    )


def _sentence(doubt: Finding, count: int, example: str | None) -> str:
    where = f" (first in {example})" if example else ""
    return f"{doubt.what[0].upper()}{doubt.what[1:]}: {count:,}{where}. {doubt.cure}".rstrip(". ") + "."


def _of_the_mean(profiles: dict[str, Profile], bins: Bins) -> list[str]:
    """Only the broadest offset is named, since it shows in all the finer profiles too."""
    off = {name: limit.exceeded(profiles[name]) for name, limit in _LIMITS.items()}
    if off["all"].any():
        mean = profiles["all"].mean[0]
        cause = (
            "The values are probably flux: name them in `input.columns.flux`, and set `input.mean_flux`"
            if mean > 0.25
            else "The mean flux or the continuum is wrong, which scales the power by (1 + mean)². "
            "Check `input.mean_flux`, or make the deltas again"
        )
        return [f"The mean of δ is {mean:.3g}, far from zero. {cause}."]
    if off["z"].any():
        worst = _describe(profiles["z"], off["z"], bins.z_centres, "z = {:.3g}")
        return [
            f"The mean of δ is far from zero {worst}. The mean flux evolves otherwise than was assumed, "
            "which scales the power there. Check `input.mean_flux`, or make the deltas again."
        ]
    warnings = []
    if off["observed"].any():
        worst = _describe(profiles["observed"], off["observed"], _centres(observed_edges(bins)), "{:.0f} Å")
        warnings.append(
            f"The mean of δ is far from zero {worst} in the observed frame. Sky lines or errors of "
            "calibration add power there. Mask those wavelengths; diagnostics.png shows them."
        )
    if off["rest"].any():
        worst = _describe(profiles["rest"], off["rest"], _centres(REST_EDGES), "{:.0f} Å")
        warnings.append(
            f"The mean of δ is far from zero {worst} in the rest frame. The continuum misses a feature of "
            "the quasars. Narrow `cuts.rest_frame`, or fit it again; diagnostics.png shows where."
        )
    return warnings


def _describe(profile: Profile, off: Array, centres: Array, place: str) -> str:
    worst = np.argmax(np.where(off, abs(profile.mean), 0))
    how_many = counted(int(off.sum()), "bin")
    return f"in {how_many}, and is {profile.mean[worst]:.2g} at {place.format(centres[worst])}"


def _centres(edges: Array) -> Array:
    return (edges[1:] + edges[:-1]) / 2


def _of_the_rest_frame(profile: Profile) -> list[str]:
    """A side band lies wholly redwards of Lyα, and a forest wholly bluewards."""
    is_red = _centres(REST_EDGES) > LYA_ANGSTROM
    red, blue = profile.weight[is_red].sum(), profile.weight[~is_red].sum()
    if red == 0 or blue == 0:
        return []
    return [
        f"The pixels lie on both sides of the quasars' Lyα line, with {100 * red / (red + blue):.2g}% of the "
        "weight beyond it, where there is no forest. Set `cuts.rest_frame`, such as [1050, 1180] for the "
        "forest or [1268, 1380] for a side band, and check the quasars' redshifts."
    ]


def _of_the_excess_noise(profile: Profile) -> list[str]:
    """The excess must be common to the forests, and so stand out from their scatter."""
    ln_ratio = profile.mean[0]
    # That scatter is itself measured, so the limit is Student's.
    degrees = max(profile.weight[0] - 1, _LEAST_DEGREES)
    significance = -stdtrit(degrees, ndtr(-_SIGNIFICANCE))
    if not ln_ratio > _NOISE_TOLERANCE + significance * profile.error(least_scatter=0)[0]:
        return []
    return [
        "The stated noise is too low: near the Nyquist frequency, where no signal is left, the data hold at "
        f"least {np.exp(ln_ratio):.3g} times its power. So P is too high, unless it is measured with "
        f"`cross_exposure`. {_NOISE_CURE}"
    ]


def _of_the_noise(result: Result) -> list[str]:
    """On average d = b + t. Whatever the true power is, d is at least b, and at most b and a few t."""
    sums = result.sums
    diagonal = np.diag(sums.fisher)
    signal = _signal_to_expect(result)
    # These weights measure the noise's amplitude best.
    weights = np.divide(sums.b, diagonal, out=np.zeros(len(diagonal)), where=diagonal > 0)
    for dominance in reversed(_NOISE_DOMINANCE):
        pool = weights * (sums.b > dominance * signal)
        seen, noise = pool @ sums.d, pool @ sums.b
        if not noise > 0:
            continue
        # Var(d) = 4F where C is right, and scales with the square of the data's variance.
        relative_error = 2 * np.sqrt(abs(pool @ sums.fisher @ pool)) / (noise + pool @ sums.t)
        allowance = np.exp(_NOISE_TOLERANCE + _SIGNIFICANCE * min(relative_error, 10))
        if seen * allowance < noise:
            return [
                f"The stated noise is too high for the data, which hold {seen / noise:.2g} of its power. "
                f"So P is too low or negative. {_NOISE_CURE}"
            ]
        if seen > allowance * (_MOST_NOISE_IN_BANDS * noise + MOST_SIGNAL * pool @ signal):
            return [
                f"The data hold {seen / (noise + pool @ signal):.3g} times the power of the stated noise and "
                "the fiducial together. The noise is too low, there are spikes or outliers, the resolution "
                f"is overstated, or the fiducial is far too low. {_NOISE_CURE}"
            ]
    return []


def _signal_to_expect(result: Result) -> Array:
    """t, or without a fiducial what t would be for the default one."""
    if result.settings.fiducial.model != "none":
        return np.maximum(result.sums.t, 0)
    power = fiducial_power(Fiducial(), result.bins.k_centres, result.bins.z_centres).ravel()
    return np.asarray(np.maximum(2 * result.fisher @ power, 0))


def _of_the_bins(result: Result) -> list[str]:
    if np.isfinite(result.theta).any():
        return []
    return [
        "No bin has a usable estimate: the forests are too few or too short to tell the bins apart. "
        "Use wider k_bins or z_bins, or more forests."
    ]


# MERGED: Masks that were asked for, and met nothing.


def mask_warnings(settings: Settings, tally: Tally) -> list[str]:
    """`tally` must be the whole sample's."""
    absorbers = settings.masks.absorbers
    if absorbers is None or not absorbers.quasar or tally.counts[findings.FORESTS_WITH_ABSORBERS]:
        return []
    return [
        f"No forest is of a quasar in masks.absorbers, such as {absorbers.quasar[0]}, so no absorber is "
        "masked. Name its quasars as the spectra or `input.catalogue` do."
    ]
