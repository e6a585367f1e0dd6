"""A workflow config that takes a set of raw mocks through qsonic."""

from pathlib import Path
from typing import Any

import numpy as np

from qmle.desi.coverage import Coverage
from qmle.mocks.delta_files import DESI_K_BINS, covering_z_bins
from qmle.mocks.instrument import FOREST_ANGSTROM
from qmle.mocks.raw_observing import ARMS, WAVELENGTH
from qmle.mocks.raw_quasars import draw_redshifts
from qmle.mocks.raw_settings import RawMocks
from qmle.units import redshift

_REDDEST_ANGSTROM = 7000.0


def suitable_config(mocks: RawMocks, folder: Path) -> dict[str, Any]:
    """A config for the workflow that takes these mocks through qsonic, with every mask that they need."""
    folder = folder.resolve()
    observed = [round(end) for end in well_covered_range(mocks) or _whole_range(mocks)]
    raw: dict[str, Any] = {
        "spectra": str(folder / "healpix"),
        "quasars": str(folder / "quasars.fits"),
        "mean_flux": str(folder / "mean_flux.txt"),
        "arms": list(mocks.arms),
        "observed": observed,
    }
    if mocks.dlas is not None:
        raw["dlas"] = str(folder / "dlas.fits")
    if mocks.bal is not None:
        raw["bal"] = True
    if mocks.sky_lines:
        raw["sky_mask"] = str(folder / "sky_mask.txt")

    settings = {
        "k_bins": DESI_K_BINS,
        "z_bins": covering_z_bins(*redshift(np.array(observed))),
        "fiducial": {"model": "lognormal"},
        "chunks": 2,
        "noise_smoothing_pixels": 20,
        "marginalize": {"log_wavelength_order": 2},
        "iterations": 1,
    }
    return {"name": "raw_mocks", "survey": {"raw": raw, "settings": settings}}


def well_covered_range(mocks: RawMocks) -> tuple[float, float] | None:
    """The range in Å that has forests enough for qsonic. None if the mocks are too few to have one."""
    z = np.concatenate([draw_redshifts(mocks, file_number) for file_number in range(mocks.pieces)])
    return Coverage.of(z, FOREST_ANGSTROM, _whole_range(mocks)).ample_range()


def _whole_range(mocks: RawMocks) -> tuple[float, float]:
    """The range in Å that the mocks' arms record, up to the reddest wavelength that is analysed."""
    reddest_arm = ARMS[mocks.arms[-1]]
    return WAVELENGTH[0], min(_REDDEST_ANGSTROM, WAVELENGTH[reddest_arm][-1])
