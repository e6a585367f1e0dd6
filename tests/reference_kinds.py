"""Fresh small surveys of the kinds in the reference cases: their bins, grids, noise, masks and resolution."""

import dense
import numpy as np

from qmle import Forest

_PAPER = {"A": 0.0662, "n": -2.685, "alpha": -0.223, "B": 3.591, "beta": -0.177, "k1": 0.0527}
_DESI = {"A": 0.0763, "n": -2.521, "alpha": -0.128, "B": 3.675, "beta": 0.286, "k1": 0.0369}
_MATRIX = {"fiducial": _DESI, "resolution": {"source": "matrix", "fold_above_nyquist": True}}
_FEW_BINS = {
    "k_bins": {"linear_count": 10, "linear_width": 0.002, "log_count": 3, "log_width": 0.1},
    "z_bins": {"first": 2.2, "width": 0.2, "count": 5},
}
KEYS = {
    "desilite": {
        "k_bins": {"linear_count": 5, "linear_width": 0.001, "log_count": 14, "log_width": 0.1},
        "z_bins": {"first": 2.0, "width": 0.2, "count": 12},
        "fiducial": _PAPER,
        "marginalize": {"log_wavelength_order": None},
    },
    "desi_matrix": _MATRIX
    | {
        "k_bins": {"linear_count": 60, "linear_width": 0.0005, "log_count": 25, "log_width": 0.01},
        "z_bins": {"first": 2.0, "width": 0.2, "count": 14},
        "marginalize": {"log_wavelength_order": 1},
    },
    "boss": _FEW_BINS | {"fiducial": _PAPER, "marginalize": {"log_wavelength_order": 1}},
    "desi_sv": _FEW_BINS | _MATRIX | {"marginalize": {"log_wavelength_order": 2}},
}
# The number of forests, their highest z and highest median ivar, and the scatter of ln ivar between pixels.
_SURVEYS = {
    "desilite": (12, 4.4, 12, 0.3),
    "desi_matrix": (16, 3.4, 6, 0.3),
    "boss": (24, 3.4, 40, 0.2),
    "desi_sv": (24, 3.4, 40, 0.7),
}


def survey(kind, seed):
    """Forests whose quasars lie at random in even steps of z. δ is zero, since F does not need it."""
    rng = np.random.default_rng([seed, list(KEYS).index(kind)])
    count, highest_z, best_ivar, scatter = _SURVEYS[kind]
    forests = []
    for id_, z_qso in enumerate(2.1 + (highest_z - 2.1) * (np.arange(count) + rng.random(count)) / count):
        wavelength = _grid(kind, max(1050 * (1 + z_qso), 3600), 1180 * (1 + z_qso))
        along = np.linspace(0, 1, len(wavelength))
        ripple = 0.55 * np.sin(rng.uniform(3, 12) * along + rng.uniform(0, 2 * np.pi))
        level = rng.uniform(np.log(0.5), np.log(best_ivar))
        ivar = np.exp(level + ripple + rng.normal(0, scatter, len(along)))
        if rng.random() < 2 / 3:
            for start in rng.integers(1, len(ivar), rng.integers(4, 8)):
                ivar[start : start + rng.integers(1, len(ivar) // 20)] = 0
        fields = {"wavelength": wavelength, "delta": 0 * ivar, "ivar": ivar, "z_qso": z_qso, "id": id_}
        forests.append(Forest(**fields, **_resolution(kind, along, rng)))
    return forests


def _grid(kind, low, high):
    if kind in ("desi_matrix", "desi_sv"):
        return np.arange(low, high, 0.8)
    width = 30 if kind == "desilite" else 69
    return np.exp(np.arange(np.log(low), np.log(high), width / dense.C))


def _resolution(kind, along, rng):
    if kind in ("desilite", "boss"):
        return {"resolution_sigma": 39.8 if kind == "desilite" else rng.uniform(65, 95)}
    sigma = np.interp(along, [0, 1], rng.uniform(0.8, 1.0, 2))[:, None]
    rows = np.exp(-0.5 * ((np.arange(-5, 6) - rng.uniform(-0.05, 0.05)) / sigma) ** 2)
    return {"resolution_matrix": rows / rows.sum(axis=1, keepdims=True)}
