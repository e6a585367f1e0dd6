"""The files of SDSS mocks: the spec files, the catalogues, the truth and settings for the estimate."""

from pathlib import Path
from typing import Any

import numpy as np

from qmle.mocks.contaminants import metal_mean_flux
from qmle.mocks.delta_files import covering_z_bins
from qmle.mocks.instrument import FOREST_ANGSTROM
from qmle.mocks.mock_folder import (
    MEAN_FLUX_REDSHIFTS,
    append_table,
    new_fits,
    write_lines,
    write_mean_flux,
    write_true_power,
)
from qmle.mocks.sdss_settings import SdssMocks
from qmle.mocks.sdss_spectra import LOGLAM, PlateSpectrum, SdssTarget, draw_target, observe_target
from qmle.theory.lognormal import mean_flux
from qmle.units import LYA_ANGSTROM

# The bit COMBINEREJ of the pixel masks, and the bit SMALL_DELTA_CHI2 of ZWARNING.
_REJECTED_PIXEL, _AMBIGUOUS_REDSHIFT = 1 << 25, 1 << 2
# The RA and DEC of the primary header, which are those of the plate's centre and not of the object.
_PLATE_CENTRE = {"RA": 155.0, "DEC": 19.5}


def write_spec_files(mocks: SdssMocks, number: int, folder: Path) -> None:
    """Write each spectrum of the object of this number, under `spectra` in the mocks' folder."""
    target = draw_target(mocks, number)
    for visit in range(target.plates):
        _write_spec_file(target, observe_target(mocks, number, visit), folder / "spectra")


def write_sdss_catalogues(mocks: SdssMocks, folder: Path) -> None:
    """Write the catalogues of quasars and absorbers, and the truth. No spectrum is made."""
    targets = (draw_target(mocks, number) for number in range(mocks.count))
    quasars = [target for target in targets if not target.is_star]
    rows = [f"{quasar.id},{quasar.ra},{quasar.dec},{quasar.z}" for quasar in quasars]
    write_lines(folder / "quasars.csv", ["THING_ID,RA,DEC,Z", *rows])
    for name, listed_only in (("absorbers.csv", True), ("truth/absorbers.csv", False)):
        rows = [
            f"{quasar.id},{dla.z:.6f},{dla.log_column:.4f}"
            for quasar in quasars
            for dla in quasar.dlas
            if dla.listed or not listed_only
        ]
        write_lines(folder / name, ["THING_ID,Z_DLA,LOG_NHI", *rows])
    true_mean_flux = mean_flux(MEAN_FLUX_REDSHIFTS) * metal_mean_flux(mocks.metals)
    write_mean_flux(folder / "truth/mean_flux.txt", true_mean_flux)
    write_true_power(folder / "truth/power.txt", mocks.metals)


def fitted_continuum_settings(mocks: SdssMocks) -> dict[str, Any]:
    """Settings that fit the continua. Their paths start from the mocks' folder."""
    blue, red = FOREST_ANGSTROM
    z_low = max(blue * (1 + mocks.z_qso_min), 10 ** LOGLAM[0]) / LYA_ANGSTROM - 1
    z_high = max(red * (1 + mocks.z_qso_max) / LYA_ANGSTROM - 1, z_low)
    settings: dict[str, Any] = {
        "k_bins": [0, 0.001, 0.002, 0.004, 0.006, 0.009, 0.012, 0.015, 0.019, 0.023, 0.03, 0.045],
        "z_bins": covering_z_bins(z_low, z_high),
        "fiducial": {"model": "lognormal"},
        "input": {"continuum": "fitted", "catalogue": "quasars.csv"},
        "cuts": {"rest_frame": list(FOREST_ANGSTROM)},
    }
    if mocks.source_noise:
        # Weights that followed the flux would bias the power.
        settings["noise_smoothing_pixels"] = 20
    if any(dla.listed for number in range(mocks.count) for dla in draw_target(mocks, number).dlas):
        settings["masks"] = {"absorbers": "absorbers.csv"}
    return settings


def true_continuum_settings(mocks: SdssMocks) -> dict[str, Any]:
    """The settings of `fitted_continuum_settings`, but with the true continua and mean flux."""
    truth = {"columns": {"continuum": "model"}, "mean_flux": "truth/mean_flux.txt"}
    return fitted_continuum_settings(mocks) | {"input": truth | {"catalogue": "quasars.csv"}}


def _write_spec_file(target: SdssTarget, spectrum: PlateSpectrum, folder: Path) -> None:
    """Write the first three HDUs of a spec file. Unlike SDSS's own, its MODEL is the true continuum."""
    mask = np.where(spectrum.bad, _REJECTED_PIXEL, 0).astype(np.int32)
    pixels = {
        "FLUX": spectrum.flux.astype(np.float32),
        "LOGLAM": LOGLAM.astype(np.float32),
        "IVAR": spectrum.ivar.astype(np.float32),
        "AND_MASK": mask,
        "OR_MASK": mask,
        "WDISP": spectrum.wdisp.astype(np.float32),
        "SKY": np.zeros(len(LOGLAM), np.float32),
        "MODEL": spectrum.continuum.astype(np.float32),
    }
    row = {
        "PLATE": np.int32(spectrum.plate),
        "MJD": np.int32(spectrum.mjd),
        "FIBERID": np.int32(spectrum.fiber),
        "PLUG_RA": target.ra,
        "PLUG_DEC": target.dec,
        "CLASS": b"STAR" if target.is_star else b"QSO",
        "Z": np.float32(spectrum.pipeline_z),
        "ZWARNING": np.int32(_AMBIGUOUS_REDSHIFT * spectrum.has_bad_redshift),
        "THING_ID": np.int32(target.id),
    }
    with new_fits(folder / f"spec-{spectrum.plate}-{spectrum.mjd}-{spectrum.fiber:04d}.fits") as file:
        file.write(None, header={"PLATEID": spectrum.plate, "MJD": spectrum.mjd, **_PLATE_CENTRE})
        append_table(file, "COADD", pixels)
        append_table(file, "SPALL", {name: np.array([value]) for name, value in row.items()})
