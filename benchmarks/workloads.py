"""The benchmarks' forests and settings. Every forest has its own noise, mask, redshift and resolution."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qmle.forest import Forest
from qmle.mocks.plan import blocks
from qmle.mocks.spectra import generate
from qmle.mocks.survey import parse_survey
from qmle.settings import Settings, parse_settings
from qmle.units import resolution_sigma


@dataclass(frozen=True)
class Workload:
    title: str
    mocks: dict[str, Any]
    keys: dict[str, Any]

    @property
    def settings(self) -> Settings:
        return parse_settings(self.keys)

    def forests(self, count: int, seed: int = 1) -> list[Forest]:
        """Whole forests, 1050 to 1180 Å in the rest frame, in random order of redshift."""
        survey = parse_survey(
            self.mocks | {"count": count, "seed": seed, "z_qso_min": 2.45, "z_qso_max": 3.6}
        )
        forests = [
            f for block in blocks(survey) for stack in generate(survey, block) for f in stack.forests()
        ]
        return [
            _with_round_resolving_power(forests[i]) for i in np.random.default_rng(seed).permutation(count)
        ]


def _with_round_resolving_power(forest: Forest) -> Forest:
    """lyspeq rounds the resolving power to the nearest 100. Files that hold such values suit both codes."""
    assert forest.resolution_sigma is not None
    return replace(forest, resolution_sigma=resolution_sigma(resolving_power(forest.resolution_sigma)))


def resolving_power(sigma: float) -> int:
    return int(round(resolution_sigma(1) / sigma, -2))


_DESI = {"resolution": {"source": "matrix", "fold_above_nyquist": True}}
WORKLOADS = {
    "desi_lite": Workload(
        "DESI-lite, 1166 pixels, 19 × 12 bins",
        {"kind": "desi_lite", "varied": True},
        {
            "k_bins": {"linear_count": 5, "linear_width": 0.001, "log_count": 14, "log_width": 0.1},
            "z_bins": {"first": 2.0, "width": 0.2, "count": 12},
            "resolution": {"source": "header"},
            "marginalize": {"log_wavelength_order": 0},
        },
    ),
    "production": Workload(
        "DESI's production settings",
        {"kind": "desi_like"},
        _DESI
        | {
            "chunks": 2,
            "noise_smoothing_pixels": 20,
            "marginalize": {"log_wavelength_order": 2},
            "bootstrap": {"realizations": 5000},
        },
    ),
    "one_piece": Workload("DESI in one piece, 85 × 14 bins", {"kind": "desi_like"}, _DESI),
}
