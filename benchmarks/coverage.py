"""Can a fit trust `best_covariance`? The bias and scatter of amplitude and slope over many surveys.

Usage: python -m benchmarks.coverage [--surveys 400] [--realizations 200000] [--only NAME]

The estimator runs once, on a large pool of forests that share a few geometries. A survey draws its
forests' terms from that pool, with replacement, so the pool's own power is the truth.
"""

import argparse
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from qmle.forest import ForestStack
from qmle.inference.covariance.bootstrap import with_bootstrap
from qmle.inference.solve import solve
from qmle.mocks.blocks import blocks
from qmle.mocks.delta_settings import parse_survey
from qmle.mocks.delta_spectra import generate
from qmle.records.sums import ForestTerms, Sums
from qmle.result import Result
from qmle.run.accumulate import accumulate
from qmle.settings import Settings, parse_settings
from qmle.settings.estimation import Bootstrap
from qmle.theory.fiducial import PIVOT_K, fiducial_power
from qmle.units import C_KMS, LYA_ANGSTROM, Array, spectrograph_window


@dataclass(frozen=True)
class Pool:
    """The sums of many forests, with one entry for each geometry."""

    settings: Settings
    parts: Sequence[Sums]

    @classmethod
    def of(cls, groups: Iterable[list[ForestStack]], keys: dict[str, Any]) -> "Pool":
        """Each group is one geometry: a stack, or a stack for each exposure."""
        settings = parse_settings(keys | {"bootstrap": 2000})
        parts = [accumulate(group, settings) for group in groups]
        return cls(settings, [part for part in parts if part.forests])

    def truth(self, forests: int) -> Array:
        """The mean power of the surveys of this size."""
        parts = [_scaled(part, count) for part, count in zip(self.parts, self._counts(forests), strict=True)]
        return solve(sum(parts[1:], parts[0]), self.settings).power

    def survey(self, forests: int, realizations: int, rng: np.random.Generator) -> Result:
        counts = self._counts(forests)
        parts = [_drawn(part, count, rng) for part, count in zip(self.parts, counts, strict=True) if count]
        settings = self.settings.model_copy(update={"bootstrap": Bootstrap(realizations=realizations)})
        result = solve(sum(parts[1:], parts[0]), settings)
        return with_bootstrap(result, [part.terms for part in parts if part.terms])

    def _counts(self, forests: int) -> list[int]:
        cumulative = np.cumsum([0, *(part.forests for part in self.parts)])
        return np.diff(forests * cumulative // cumulative[-1]).tolist()


def _scaled(sums: Sums, forests: int) -> Sums:
    share = forests / sums.forests
    scaled = {name: share * getattr(sums, name) for name in ("d", "b", "t", "fisher")}
    return replace(sums, forests=forests, **scaled)


def _drawn(pool: Sums, forests: int, rng: np.random.Generator) -> Sums:
    """Some forests of one geometry, as new quasars."""
    terms = pool.terms
    assert terms is not None
    first, count, bands = terms.z_first[0], terms.z_count[0], terms.residual.shape[1]
    rows = (count * rng.integers(pool.forests, size=(forests, 1)) + np.arange(count)).ravel()
    drawn = ForestTerms(
        ids=rng.integers(2**62, size=forests),
        z_first=np.full(forests, first),
        z_count=np.full(forests, count),
        residual=terms.residual[rows],
        response=terms.response[rows],
    )
    sums = _scaled(pool, forests)
    d = sums.b + sums.t
    d[first * bands : (first + count) * bands] += drawn.residual.reshape(forests, -1).sum(axis=0, dtype=float)
    return replace(sums, d=d, terms=drawn)


def gaussian_pool(
    spread: float = 0.0, strength: float = 1.0, fiducial: Any = None, exposures: int = 1, size: int = 30_000
) -> Pool:
    """Gaussian forests in 40 bands. Each has the default power times a log-normal factor, whose
    logarithm has the scatter `spread` and whose mean is `strength`. `fiducial` may be another power.
    Several `exposures` are measured by the cross-exposure estimator."""
    pixels, grid, step, sigma, noise, z = 400, 1024, 60.0, 40.0, 0.1, 2.6
    keys = {
        "k_bins": np.linspace(0, 0.04, 41).tolist(),
        "z_bins": {"first": z, "width": 0.6, "count": 1},
        "fiducial": {"B": 0, "beta": 0},
    }
    rng = np.random.default_rng(0)
    k = 2 * np.pi * np.fft.rfftfreq(grid, step)
    power = fiducial_power(parse_settings(keys).fiducial, np.maximum(k, k[1]), np.array([z]))[0]
    transfer = np.sqrt(power / step) * spectrograph_window(k, sigma, step)
    signal = np.fft.irfft(np.fft.rfft(rng.normal(size=(size, grid))) * transfer)[:, :pixels]
    factor = strength * rng.lognormal(-(spread**2) / 2, spread, (size, 1))
    stacks = [
        ForestStack(
            wavelength=LYA_ANGSTROM * (1 + z) * np.exp(step * (np.arange(pixels) - pixels / 2) / C_KMS),
            deltas=np.sqrt(factor) * signal + rng.normal(0, noise, signal.shape),
            ivar=np.full(pixels, noise**-2),
            ids=np.arange(size),
            resolution_sigma=sigma,
            exposure=night,
            night=night,
        )
        for night in range(exposures)
    ]
    return Pool.of(
        [stacks], keys | {"fiducial": fiducial or keys["fiducial"], "cross_exposure": exposures > 1}
    )


def mock_pool(noise: float, size: int = 20_000) -> Pool:
    """DESI-lite mocks in 20 × 5 bins."""
    mocks = {"count": size, "noise": noise, "z_qso_min": 2.4, "z_qso_max": 3.4, "redshift_step": 0.125}
    survey = parse_survey(mocks)
    keys = {
        "k_bins": {"linear_count": 8, "linear_width": 0.001, "log_count": 12, "log_width": 0.05},
        "z_bins": {"first": 2.2, "width": 0.2, "count": 5},
        "fiducial": "lognormal",
    }
    return Pool.of(([stack] for block in blocks(survey) for stack in generate(survey, block)), keys)


@dataclass(frozen=True)
class Coverage:
    """For the amplitude and the slope, in units of the error that the fit quotes."""

    bias: Array
    scatter: Array
    chi2: float
    """The mean χ² of the truth, for each bin."""


def coverage(pool: Pool, forests: int, surveys: int, realizations: int = 200_000) -> Coverage:
    """Fit P = truth × (1 + amplitude + slope × ln(k / 0.009)) to each survey."""
    rng = np.random.default_rng(1)
    truth = pool.truth(forests)
    design = np.column_stack([truth, truth * np.log(pool.settings.bins.k / PIVOT_K)])
    pulls, chi2 = [], []
    for _ in range(surveys):
        result = pool.survey(forests, realizations, rng)
        precision = np.linalg.inv(result.best_covariance)
        miss = result.power - truth
        covariance = np.linalg.inv(design.T @ precision @ design)
        fitted = covariance @ design.T @ precision @ miss
        pulls.append(fitted / np.sqrt(np.diag(covariance)))
        chi2.append(miss @ precision @ miss / len(miss))
    return Coverage(np.mean(pulls, axis=0), np.std(pulls, axis=0, ddof=1), float(np.mean(chi2)))


CASES: dict[str, tuple[Callable[[], Pool], int]] = {
    "gaussian": (gaussian_pool, 300),
    "uneven": (partial(gaussian_pool, spread=0.5), 300),
    "very_uneven": (partial(gaussian_pool, spread=0.8), 300),
    "weak": (partial(gaussian_pool, strength=0.5), 300),
    "strong": (partial(gaussian_pool, strength=2.0), 300),
    "other_shape": (partial(gaussian_pool, spread=0.5, fiducial={"n": -2.1, "k1": 0.015}), 300),
    "no_fiducial": (partial(gaussian_pool, spread=0.5, fiducial="none"), 300),
    "exposures": (partial(gaussian_pool, spread=0.3, exposures=4, size=10_000), 300),
    "mocks": (partial(mock_pool, noise=0.7), 1000),
    "quiet_mocks": (partial(mock_pool, noise=0.1), 1000),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--surveys", type=int, default=400)
    parser.add_argument("--realizations", type=int, default=200_000)
    parser.add_argument("--only", choices=CASES)
    args = parser.parse_args()
    print("| case | forests | bias of amplitude, slope | scatter of amplitude, slope | χ² a bin |")
    for name in [args.only] if args.only else CASES:
        make_pool, forests = CASES[name]
        found = coverage(make_pool(), forests, args.surveys, args.realizations)
        bias = ", ".join(f"{value:+.2f}" for value in found.bias)
        scatter = ", ".join(f"{value:.2f}" for value in found.scatter)
        print(f"| {name} | {forests} | {bias} | {scatter} | {found.chi2:.2f} |", flush=True)


if __name__ == "__main__":
    main()
