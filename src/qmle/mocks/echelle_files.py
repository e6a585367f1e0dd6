"""High-resolution mocks in the layouts of KODIAQ, UVES SQUAD and XQ-100.

Each header holds only what its release gives, so the catalogue must supply the rest, as for real data.
"""

import math
from pathlib import Path
from typing import Any

import numpy as np

from qmle.mocks.contaminants import metal_mean_flux, true_power
from qmle.mocks.delta_files import covering_z_bins
from qmle.mocks.echelle_settings import HighResolutionMocks
from qmle.mocks.echelle_spectra import SightLine, Spectrum, draw_sight_line, generate_spectrum
from qmle.mocks.instrument import FOREST_ANGSTROM
from qmle.mocks.mock_folder import (
    TRUTH_K,
    TRUTH_REDSHIFTS,
    new_fits,
    write_mean_flux,
    write_table,
    write_text,
    write_true_power,
)
from qmle.theory.lognormal import mean_flux
from qmle.units import C_KMS, LYA_ANGSTROM, Array

SIDEBAND_ANGSTROM = (1268.0, 1380.0)
_REBIN_KMS = 3.0
_XQ100_FLUX_UNIT, _XQ100_FLUX_LEVEL = "erg s**(-1) cm**(-2) nm**(-1)", 1e-15
_SQUAD_GOOD, _SQUAD_CLIPPED = 1, -8
# The logarithm of a fiducial table is interpolated, so the metals' power stops falling here, in km/s.
_LEAST_METAL_POWER = 1e-8


def write_spectrum(mocks: HighResolutionMocks, number: int, folder: Path) -> None:
    """Write the spectrum of this number under `spectra` in the mocks' folder."""
    spectrum = generate_spectrum(mocks, number)
    writers = {
        "kodiaq": _write_kodiaq,
        "squad": _write_squad,
        "squad_table": _write_squad_table,
        "xq100": _write_xq100,
    }
    writers[spectrum.sight_line.layout](spectrum, folder / "spectra")


def write_catalogues(mocks: HighResolutionMocks, folder: Path) -> None:
    """Write the catalogues of quasars and absorbers, and the truth. No spectrum is made."""
    lines = [draw_sight_line(mocks, number) for number in range(mocks.count)]
    quasars = [f"{line.name},{line.z_qso},{line.resolving_power:.0f}" for line in lines]
    write_text(folder / "quasars.csv", ["name,z_qso,resolving_power", *quasars])
    write_text(folder / "absorbers.csv", _absorber_rows(lines, listed_only=True))
    write_text(folder / "truth/absorbers.csv", _absorber_rows(lines, listed_only=False))
    write_mean_flux(
        folder / "truth/mean_flux.txt", mean_flux(TRUTH_REDSHIFTS) * metal_mean_flux(mocks.metals)
    )
    write_true_power(folder / "truth/power.txt", mocks.metals)
    # The metals' power is the same at every redshift, so one is enough.
    power = np.maximum(true_power(mocks.metals, TRUTH_K, np.array([3.0])).metals[0], _LEAST_METAL_POWER)
    rows = [f"3 {k:.7g} {value:.7g}" for k, value in zip(TRUTH_K, power, strict=True)]
    write_text(folder / "truth/metal_power.txt", ["# z k P", *rows])


def suitable_settings(mocks: HighResolutionMocks) -> dict[str, Any]:
    """The analysis of Karaçaylı et al. (2022), for a settings file in the mocks' folder."""
    blue, red = FOREST_ANGSTROM
    z_low = blue * (1 + mocks.z_qso_min) / LYA_ANGSTROM - 1
    z_high = red * (1 + mocks.z_qso_max) / LYA_ANGSTROM - 1
    settings: dict[str, Any] = {
        "k_bins": {"linear_count": 4, "linear_width": 0.0022, "log_count": 17, "log_width": 0.1},
        "z_bins": covering_z_bins(z_low, z_high),
        "fiducial": {"model": "lognormal"},
        "input": {"mean_flux": "fitted", "catalogue": "quasars.csv"},
        "cuts": {"rest_frame": list(FOREST_ANGSTROM)},
        "chunks": 3,
    }
    if mocks.pixel_width[1] < _REBIN_KMS:
        settings["rebin"] = _REBIN_KMS
    if mocks.source_noise:  # Weights that followed the flux would bias the power.
        settings["noise_smoothing_pixels"] = 300
    if any(dla.listed for number in range(mocks.count) for dla in draw_sight_line(mocks, number).dlas):
        settings["masks"] = {"absorbers": "absorbers.csv"}
    return settings


def sideband_settings(mocks: HighResolutionMocks) -> dict[str, Any]:
    """The same bins for the side band, with the metals' own mean flux and power."""
    return suitable_settings(mocks) | {
        "fiducial": {"model": "table", "file": "truth/metal_power.txt"},
        "input": {"mean_flux": round(metal_mean_flux(mocks.metals), 6), "catalogue": "quasars.csv"},
        "cuts": {"rest_frame": list(SIDEBAND_ANGSTROM)},
    }


def _absorber_rows(lines: list[SightLine], *, listed_only: bool) -> list[str]:
    rows = [
        f"{line.name},{dla.z:.6f},{dla.log_column:.4f}"
        for line in lines
        for dla in line.dlas
        if dla.listed or not listed_only
    ]
    return ["name,z_abs,log_nhi", *rows]


def _write_kodiaq(spectrum: Spectrum, folder: Path) -> None:
    line = spectrum.sight_line
    header = _grid_cards(spectrum) | {
        "CTYPE1": "LINEAR",
        "OBJECT": line.name,
        "SPECRES": line.resolving_power,
    }
    for letter, values in (("e", spectrum.error), ("f", spectrum.flux)):
        with new_fits(folder / f"{line.name}_{letter}.fits") as file:
            file.write_image(values, header=header)


def _write_squad(spectrum: Spectrum, folder: Path) -> None:
    line, good = spectrum.sight_line, spectrum.good
    error = np.where(good, spectrum.error, -1)
    rows = {
        "Normalized flux spectrum": spectrum.flux,
        "Normalized error": error,
        "Norm. expected fluctuation": error,
        "Continuum by which data are normalized": spectrum.continuum,
        "Status": _squad_status(good),
        "NPIX before clip": np.ones(len(good)),
        "NPIX after clip": good,
        "chisq. before clip": np.zeros(len(good)),
        "chisq. after clip": np.zeros(len(good)),
    }
    header = _grid_cards(spectrum) | {"CTYPE1": "LOGLIN", "UP_ZEM": line.z_qso, "UP_DISP": line.pixel_width}
    header |= {f"UP_ARR{number:02d}": title for number, title in enumerate(rows, start=1)}
    with new_fits(folder / f"{line.name}.fits") as file:
        file.write_image(np.array(list(rows.values()), np.float32), header=header)


def _write_squad_table(spectrum: Spectrum, folder: Path) -> None:
    columns = {
        "WAVE": spectrum.wavelength,
        "FLUX": spectrum.flux,
        "ERR": np.where(spectrum.good, spectrum.error, -1),
        "CONTINUUM": spectrum.continuum,
        "STATUS": _squad_status(spectrum.good),
    }
    _write_one_row(spectrum.sight_line, folder, columns, ["Angstrom"])


def _write_xq100(spectrum: Spectrum, folder: Path) -> None:
    continuum = _XQ100_FLUX_LEVEL * spectrum.continuum
    columns = {
        "WAVE": spectrum.wavelength / 10,
        "FLUX": spectrum.flux * continuum,
        "ERR_FLUX": spectrum.error * continuum,
        "CONTINUUM": continuum,
    }
    _write_one_row(spectrum.sight_line, folder, columns, ["nm", *[_XQ100_FLUX_UNIT] * 3])


def _write_one_row(line: SightLine, folder: Path, columns: dict[str, Array], units: list[str]) -> None:
    """ESO's table of one spectrum. `units` are those of the first columns."""
    unit_cards = {f"TUNIT{number}": unit for number, unit in enumerate(units, start=1)}
    with new_fits(folder / f"{line.name}.fits") as file:
        file.write(None, header={"OBJECT": line.name, "SPEC_RES": line.resolving_power})
        write_table(file, "SPECTRUM", {name: values[None] for name, values in columns.items()})
        for card, unit in unit_cards.items():
            file[-1].write_key(card, unit)


def _grid_cards(spectrum: Spectrum) -> dict[str, Any]:
    step = spectrum.sight_line.pixel_width / (C_KMS * math.log(10))
    return {
        "CRVAL1": math.log10(spectrum.wavelength[0]),
        "CDELT1": step,
        "CD1_1": step,
        "CRPIX1": 1,
        "DC-FLAG": 1,
    }


def _squad_status(good: Array) -> Array:
    return np.where(good, _SQUAD_GOOD, _SQUAD_CLIPPED).astype(np.int32)
