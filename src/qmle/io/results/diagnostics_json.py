"""Diagnostics as JSON, for accumulation files and for power.fits."""

from dataclasses import asdict
from typing import Any

import numpy as np

from qmle.records.diagnostics import Diagnostics, Profile, Rating


def diagnostics_to_json(diagnostics: Diagnostics | None) -> dict[str, Any] | None:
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
    if stored is None:
        return None
    return Diagnostics(
        profiles={name: Profile(np.array(moments)) for name, moments in stored["profiles"].items()},
        chi2_counts=np.array(stored["chi2_counts"]),
        worst=tuple(Rating(**rating) for rating in stored["worst"]),
    )


def _finite(values: Any) -> Any:
    """JSON has no infinity, which a fill value can reach."""
    return np.nan_to_num(values).tolist()
