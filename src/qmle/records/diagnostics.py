"""What the checks on the data add up over forests, beside the estimator's sums.

See docs/reference/warnings.md.
"""

from collections.abc import Iterable
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from qmle.bins import Bins
from qmle.units import LYA_ANGSTROM, Array

CHI2_EDGES = np.geomspace(0.01, 100, 161)
"""The edges of the histogram of χ² per degree of freedom. The end bins take all that lies beyond."""
REST_EDGES = LYA_ANGSTROM + 4.0 * np.arange(-100, 200)
"""The edges in Å of the profile of δ by rest wavelength. One of them is the Lyα line."""
MOST_SIGNAL = 4.0
"""Healthy data hold up to this many times the fiducial: twice for its amplitude, and twice for its shape."""
# The step in ln λ of the profile by observed wavelength. It is about 10 Å, where a sky line still stands out.
_OBSERVED_STEP = 0.0025
_MOST_OBSERVED_BINS = 1500
# The list of the worst forests holds at most so many suspects, and so many of the other forests.
MOST_SUSPECTS = 2000
_MOST_OTHERS = 10


def observed_edges(bins: Bins) -> Array:
    """The edges in Å of the profile of δ by observed wavelength. They span the z bins."""
    low, high = (LYA_ANGSTROM * (1 + max(z, 0)) for z in bins.z_range)
    count = min(int(np.log(high / low) / _OBSERVED_STEP) + 1, _MOST_OBSERVED_BINS)
    return np.geomspace(low, high, count + 1)


@dataclass(frozen=True, eq=False)
class Profile:
    """A weighted mean in some bins, such as that of δ.

    Pixels of one forest are correlated, so the error comes from the scatter between forests. In a bin,
    a forest has the weight W = Σ w and the sum S = Σ w δ.
    """

    moments: Array
    """Shape (6, bins): over forests, the sums of W, S, W², W S and S², and of the noise's variance in S."""

    def __add__(self, other: "Profile") -> "Profile":
        return Profile(self.moments + other.moments)

    @property
    def weight(self) -> Array:
        """The total weight in each bin."""
        return np.asarray(self.moments[0])

    @property
    def mean(self) -> Array:
        """The weighted mean in each bin, or NaN where the bin is empty."""
        return np.asarray(self.moments[1] / self._divisor)

    def error(self, least_scatter: Array | float) -> Array:
        """The error of the mean in each bin, from the scatter between forests.

        A few forests may agree by chance. So each is taken to scatter by at least its noise and
        `least_scatter`, added in quadrature.
        """
        _, _, ww, ws, ss, noise = self.moments
        measured = ss - 2 * self.mean * ws + self.mean**2 * ww
        least = noise + least_scatter**2 * ww
        return np.asarray(np.sqrt(np.maximum(measured, least)) / self._divisor)

    def scatter(self) -> tuple[Array, Array]:
        """The weighted rms of the forests' own means about `mean`, and the part that their noise gives."""
        _, _, ww, ws, ss, noise = self.moments
        squares = np.maximum(ss - 2 * self.mean * ws + self.mean**2 * ww, 0)
        divisor = np.where(ww > 0, ww, np.nan)
        return np.sqrt(squares / divisor), np.sqrt(noise / divisor)

    @property
    def _divisor(self) -> Array:
        return np.where(self.weight > 0, self.weight, np.nan)


@dataclass(frozen=True, kw_only=True)
class Rating:
    """How well one forest fits its covariance."""

    id: int
    chi2: float
    """The forest's δᵀC⁻¹δ per degree of freedom."""
    peak: float
    """The forest's largest |δ|, in units of the scatter that is expected."""
    fault: str
    """What makes the forest a suspect, in words. It is empty if nothing does."""
    source: str


@dataclass(frozen=True, kw_only=True, eq=False)
class Diagnostics:
    """The totals of the checks over some forests, from which warnings and diagnostics.png are made."""

    profiles: dict[str, Profile]
    """The mean δ of `all` pixels in one bin, by `z` bin, by `observed` wavelength and by `rest` wavelength.
    The profile `noise` has one bin, for the logarithm of each forest's excess of noise."""
    chi2_counts: Array
    """The number of forests in each bin of `CHI2_EDGES`."""
    worst: tuple[Rating, ...] = ()
    """The forests that fit worst, as `worst_of` chooses and orders them."""

    def __add__(self, other: "Diagnostics") -> "Diagnostics":
        return replace(
            self,
            profiles={name: profile + other.profiles[name] for name, profile in self.profiles.items()},
            chi2_counts=self.chi2_counts + other.chi2_counts,
            worst=worst_of([*self.worst, *other.worst]),
        )


def worst_of(ratings: Iterable[Rating]) -> tuple[Rating, ...]:
    """The ratings that are worth listing: the suspects and then a few others, each kind by falling χ²."""
    ranked = sorted(ratings, key=lambda rating: (-rating.chi2, rating.id))
    suspects = [rating for rating in ranked if rating.fault]
    others = [rating for rating in ranked if not rating.fault]
    return (*suspects[:MOST_SUSPECTS], *others[:_MOST_OTHERS])


def diagnostics_to_json(diagnostics: Diagnostics | None) -> dict[str, Any] | None:
    """The plain lists and numbers in which accumulation files and power.fits store the diagnostics."""
    if diagnostics is None:
        return None
    return {
        "profiles": {name: _finite(profile.moments) for name, profile in diagnostics.profiles.items()},
        "chi2_counts": diagnostics.chi2_counts.tolist(),
        "worst": [
            asdict(rating) | {"chi2": _finite(rating.chi2), "peak": _finite(rating.peak)}
            for rating in diagnostics.worst
        ],
    }


def diagnostics_from_json(stored: dict[str, Any] | None) -> Diagnostics | None:
    """The diagnostics that `diagnostics_to_json` stored."""
    if stored is None:
        return None
    return Diagnostics(
        profiles={name: Profile(np.array(moments)) for name, moments in stored["profiles"].items()},
        chi2_counts=np.array(stored["chi2_counts"]),
        worst=tuple(Rating(**rating) for rating in stored["worst"]),
    )


def _finite(values: Any) -> Any:
    """Plain finite numbers for JSON, which has no infinity. A fill value can drive a sum that far."""
    return np.nan_to_num(values).tolist()
