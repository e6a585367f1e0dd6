"""Mock forests of δ in picca's layout, and estimator settings that suit them."""

from collections.abc import Iterable, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Any

from qmle.forest import Forest
from qmle.io.spectra.picca_writer import write_picca
from qmle.mocks.plan import blocks
from qmle.mocks.spectra import generate_observations
from qmle.mocks.survey import MockSurvey

_PAPER_K_BINS = {"linear_count": 5, "linear_width": 0.001, "log_count": 14, "log_width": 0.1}
DESI_K_BINS = _PAPER_K_BINS | {"log_count": 9}
"""The paper's bands below the Nyquist frequency of 0.8 Å pixels, which is near 0.05 s/km."""
_Z_BIN_WIDTH = 0.2


def quasars_of(survey: MockSurvey) -> Iterator[tuple[Forest, ...]]:
    """The exposures of each quasar, or its one coadd."""
    for block in blocks(survey):
        for stacks in generate_observations(survey, block):
            yield from zip(*(stack.forests() for stack in stacks), strict=True)


def write_deltas(folder: Path, quasars: Iterable[tuple[Forest, ...]], per_file: int) -> None:
    """Write delta-0.fits and so on, with `per_file` quasars each. A quasar's exposures stay together."""
    remaining = iter(quasars)
    for number, first in enumerate(remaining):
        others = islice(remaining, per_file - 1)
        write_picca(folder / f"delta-{number}.fits", chain(first, chain.from_iterable(others)))


def suitable_settings(survey: MockSurvey) -> dict[str, Any]:
    """The paper's k bands, z bins that cover the forests, and the mocks' own power as the fiducial."""
    plan = blocks(survey)
    has_matrix = survey.kind == "desi_like"
    settings: dict[str, Any] = {
        "k_bins": DESI_K_BINS if has_matrix else _PAPER_K_BINS,
        "z_bins": covering_z_bins(min(block.z_low for block in plan), max(block.z_high for block in plan)),
        "fiducial": {"model": "lognormal"},
        "resolution": {"source": "matrix" if has_matrix else "header"},
        "marginalize": {"log_wavelength_order": 0 if survey.continuum is None else 1},
        "min_pixels": 20,
    }
    exposures = survey.exposures
    if exposures is not None and exposures.count > 1:
        has_nights = exposures.count > exposures.per_night
        settings["cross_exposure"] = {"differ_in": ["night"] if has_nights else []}
    return settings


def covering_z_bins(z_low: float, z_high: float) -> dict[str, float]:
    first, last = round(z_low / _Z_BIN_WIDTH), round(z_high / _Z_BIN_WIDTH)
    return {"first": round(first * _Z_BIN_WIDTH, 6), "width": _Z_BIN_WIDTH, "count": last - first + 1}
