"""The benchmarks' forests and settings. Every forest has its own noise, mask, redshift and resolution."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from qmle.forest import Forest
from qmle.mocks.blocks import blocks
from qmle.mocks.delta_settings import parse_survey
from qmle.mocks.delta_spectra import generate
from qmle.settings import Settings, parse_settings
from qmle.theory.fiducial import fiducial_power
from qmle.units import C_KMS, resolution_sigma, spectrograph_window


@dataclass(frozen=True)
class Workload:
    title: str
    forests: Callable[[int], list[Forest]]
    """Makes so many forests."""
    keys: dict[str, Any]
    weight: int = 1
    """A forest counts as this many when a benchmark chooses its sample."""

    @property
    def settings(self) -> Settings:
        return parse_settings(self.keys)

    def sample(self, count: int) -> list[Forest]:
        return self.forests(max(count // self.weight, 1))


def mock_forests(mocks: dict[str, Any], count: int, seed: int = 1) -> list[Forest]:
    """Whole forests, 1050 to 1180 Å in the rest frame, in random order of redshift."""
    survey = parse_survey(mocks | {"count": count, "seed": seed, "z_qso_min": 2.45, "z_qso_max": 3.6})
    stacks = [stack for block in blocks(survey) for stack in generate(survey, block)]
    forests = [_with_round_resolving_power(forest) for stack in stacks for forest in stack.forests()]
    return [forests[i] for i in np.random.default_rng(seed).permutation(count)]


def echelle_forests(count: int, pixels: int = 11_667) -> list[Forest]:
    """Gaussian forests of 35,000 km/s in pixels of 3 km/s, with a S/N near 30 and 2% of them masked."""
    rng = np.random.default_rng(1)
    width = 3.0
    sigma = resolution_sigma(42_000)
    k = 2 * np.pi * np.fft.rfftfreq(pixels, width)[1:]
    power = fiducial_power(parse_settings({}).fiducial, k, np.array([2.6]))[0]
    amplitude = np.r_[0, np.sqrt(power / width) * spectrograph_window(k, sigma, width)]
    forests = []
    for id_ in range(count):
        wavelength = (4135 + id_ % 20) * np.exp(width * np.arange(pixels) / C_KMS)
        ivar = rng.lognormal(np.log(30**2), 0.3, pixels)
        signal = np.fft.irfft(amplitude * np.fft.rfft(rng.normal(size=pixels)), pixels)
        delta = signal + rng.normal(size=pixels) / np.sqrt(ivar)
        ivar[rng.random(pixels) < 0.02] = 0
        forests.append(
            Forest(wavelength=wavelength, delta=delta, ivar=ivar, resolution_sigma=sigma, z_qso=2.95, id=id_)
        )
    return forests


def _with_round_resolving_power(forest: Forest) -> Forest:
    """lyspeq rounds the resolving power to the nearest 100. Files that hold such values suit both codes."""
    assert forest.resolution_sigma is not None
    return replace(forest, resolution_sigma=resolution_sigma(resolving_power(forest.resolution_sigma)))


def resolving_power(sigma: float) -> int:
    return int(round(resolution_sigma(1) / sigma, -2))


_DESI = {"resolution": {"source": "matrix", "fold_above_nyquist": True}}
_ECHELLE = {
    "k_bins": {"linear_count": 5, "linear_width": 0.002, "log_count": 16, "log_width": 0.1},
    "z_bins": {"first": 2.2, "width": 0.2, "count": 6},
    "resolution": {"source": "header"},
    "marginalize": {"log_wavelength_order": 0},
}
WORKLOADS = {
    "desi_lite": Workload(
        "DESI-lite, 1166 pixels, 19 × 12 bins",
        partial(mock_forests, {"kind": "desi_lite", "varied": True}),
        {
            "k_bins": {"linear_count": 5, "linear_width": 0.001, "log_count": 14, "log_width": 0.1},
            "z_bins": {"first": 2.0, "width": 0.2, "count": 12},
            "resolution": {"source": "header"},
            "marginalize": {"log_wavelength_order": 0},
        },
    ),
    "production": Workload(
        "DESI's production settings",
        partial(mock_forests, {"kind": "desi_like"}),
        _DESI
        | {
            "chunks": 2,
            "noise_smoothing_pixels": 20,
            "marginalize": {"log_wavelength_order": 2},
            "bootstrap": {"realizations": 5000},
        },
    ),
    "one_piece": Workload(
        "DESI in one piece, 85 × 14 bins", partial(mock_forests, {"kind": "desi_like"}), _DESI
    ),
    "high_resolution": Workload(
        "35,000 km/s at 3 km/s, in three chunks, 21 × 6 bins",
        echelle_forests,
        _ECHELLE | {"chunks": 3},
        weight=50,
    ),
    "high_resolution_chunk": Workload(
        "one such chunk, of 3889 pixels", partial(echelle_forests, pixels=3889), _ECHELLE, weight=20
    ),
}
