"""The files of mock forests of δ: the forests in picca's Pk1D layout, and settings for their estimate.

In that layout each forest is one binary table.
"""

from collections.abc import Iterable, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np

from qmle.forest import Forest
from qmle.mocks.blocks import blocks
from qmle.mocks.delta_settings import MockSurvey
from qmle.mocks.delta_spectra import generate_observations
from qmle.mocks.mock_folder import new_fits
from qmle.units import Array, redshift

_PAPER_K_BINS = {"linear_count": 5, "linear_width": 0.001, "log_count": 14, "log_width": 0.1}
DESI_K_BINS = _PAPER_K_BINS | {"log_count": 9}
"""The paper's bands below the Nyquist frequency of 0.8 Å pixels, which is near 0.05 s/km."""
_Z_BIN_WIDTH = 0.2


def quasars_of(survey: MockSurvey) -> Iterator[tuple[Forest, ...]]:
    """Generate the forests of each quasar in turn: one for each exposure, or its one coadd."""
    for block in blocks(survey):
        for stacks in generate_observations(survey, block):
            yield from zip(*(stack.forests() for stack in stacks), strict=True)


def write_deltas(folder: Path, quasars: Iterable[tuple[Forest, ...]], per_file: int) -> None:
    """Write delta-0.fits and so on, with `per_file` quasars each. A quasar's exposures stay together."""
    remaining = iter(quasars)
    for number, first in enumerate(remaining):
        others = islice(remaining, per_file - 1)
        write_picca(folder / f"delta-{number}.fits", chain(first, chain.from_iterable(others)))


def write_picca(path: str | Path, forests: Iterable[Forest]) -> None:
    """Write a delta file. A forest without an ID gets its place in the file as one."""
    with new_fits(Path(path)) as file:
        file.write(None)
        for place, forest in enumerate(forests):
            id_ = place if forest.id is None else int(forest.id)
            columns, header = _columns_and_header(forest, id_)
            file.write(list(columns.values()), names=list(columns), extname=str(id_), header=header)


def suitable_settings(survey: MockSurvey) -> dict[str, Any]:
    """Settings with which to estimate the power of these mocks.

    They have the paper's k bands, z bins that cover the forests, and the mocks' own power as the fiducial.
    """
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
        has_several_nights = exposures.count > exposures.per_night
        settings["cross_exposure"] = {"differ_in": ["night"] if has_several_nights else []}
    return settings


def covering_z_bins(z_low: float, z_high: float) -> dict[str, float]:
    """The setting `z_bins` for bins that cover this range, centred on multiples of their width."""
    first, last = round(z_low / _Z_BIN_WIDTH), round(z_high / _Z_BIN_WIDTH)
    return {"first": round(first * _Z_BIN_WIDTH, 6), "width": _Z_BIN_WIDTH, "count": last - first + 1}


def _columns_and_header(forest: Forest, id_: int) -> tuple[dict[str, Array], dict[str, Any]]:
    """The columns and the header cards of one forest's table."""
    wavelength = np.asarray(forest.wavelength, dtype=float)
    header: dict[str, Any] = {
        "LOS_ID": id_,
        "TARGETID": id_,
        # Readers insist on a position, which a Forest does not have.
        "RA": 0.0,
        "DEC": 0.0,
        "MEANZ": float(redshift(wavelength).mean()),
        "MEANSNR": float(np.sqrt(forest.ivar).mean()),
        "BLINDING": forest.blinding or ("blinded" if forest.blinded else "none"),
    }
    exposure = {
        "EXPID": forest.exposure,
        "NIGHT": forest.night,
        "FIBER": forest.fiber,
        "PETAL_LOC": forest.petal,
    }
    header |= {key: int(value) for key, value in exposure.items() if value is not None}
    header |= forest.cards
    if forest.z_qso is not None:
        header["Z"] = float(forest.z_qso)
    if forest.resolution_sigma is not None:
        header["MEANRESO"] = float(forest.resolution_sigma)

    if (step := _even_step(np.log10(wavelength))) is not None:
        columns = {"LOGLAM": np.log10(wavelength)}
        header |= {"WAVE_SOLUTION": "log", "DLL": step}
    else:
        columns = {"LAMBDA": wavelength}
        if (step := _even_step(wavelength)) is not None:
            header |= {"WAVE_SOLUTION": "lin", "DLAMBDA": step, "DELTA_LAMBDA": step}
    columns["DELTA_BLIND" if forest.blinded or forest.blinding else "DELTA"] = forest.delta
    columns["IVAR"] = forest.ivar
    if forest.resolution_matrix is not None:
        columns["RESOMAT"] = forest.resolution_matrix
    return {name: np.ascontiguousarray(values, dtype=float) for name, values in columns.items()}, header


def _even_step(grid: Array) -> float | None:
    """The spacing of a grid that is even apart from removed pixels. None for any other grid."""
    steps = abs(np.diff(grid))
    if len(steps) < 2 or not steps.min() > 0:
        return None
    multiples = np.rint(steps / steps.min())
    step = steps.sum() / multiples.sum()
    return float(step) if np.all(abs(steps / step - multiples) < 1e-6) else None
