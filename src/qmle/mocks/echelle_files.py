"""The files of high-resolution mocks: the spectra, the catalogues, the truth and settings for the estimate.

The spectra have the layouts of KODIAQ, UVES SQUAD and XQ-100. Each header holds only what its release
gives, so the catalogue must supply the rest, as for real data.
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
    MEAN_FLUX_REDSHIFTS,
    TRUTH_K,
    append_table,
    new_fits,
    write_lines,
    write_mean_flux,
    write_true_power,
)
from qmle.theory.lognormal import mean_flux
from qmle.units import C_KMS, LYA_ANGSTROM, Array

_SIDEBAND_ANGSTROM = (1268.0, 1380.0)
_REBIN_KMS = 3.0
_XQ100_FLUX_UNIT, _XQ100_FLUX_LEVEL = "erg s**(-1) cm**(-2) nm**(-1)", 1e-15
# The values that SQUAD's status array has at a good pixel and at a clipped one.
_SQUAD_GOOD, _SQUAD_CLIPPED = 1, -8
# The table of the metals' power has this floor in km/s, since a fiducial is interpolated in its logarithm.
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
    sight_lines = [draw_sight_line(mocks, number) for number in range(mocks.count)]
    quasars = [
        f"{sight_line.name},{sight_line.z_qso},{sight_line.resolving_power:.0f}" for sight_line in sight_lines
    ]
    write_lines(folder / "quasars.csv", ["name,z_qso,resolving_power", *quasars])
    write_lines(folder / "absorbers.csv", _absorber_rows(sight_lines, listed_only=True))
    write_lines(folder / "truth/absorbers.csv", _absorber_rows(sight_lines, listed_only=False))
    write_mean_flux(
        folder / "truth/mean_flux.txt", mean_flux(MEAN_FLUX_REDSHIFTS) * metal_mean_flux(mocks.metals)
    )
    write_true_power(folder / "truth/power.txt", mocks.metals)
    # The metals' power is the same at every redshift, so one is enough.
    power = np.maximum(true_power(mocks.metals, TRUTH_K, np.array([3.0])).metals[0], _LEAST_METAL_POWER)
    rows = [f"3 {k:.7g} {value:.7g}" for k, value in zip(TRUTH_K, power, strict=True)]
    write_lines(folder / "truth/metal_power.txt", ["# z k P", *rows])


def suitable_settings(mocks: HighResolutionMocks) -> dict[str, Any]:
    """Settings for the analysis of Karaçaylı et al. (2022). Their paths start from the mocks' folder."""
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
    if mocks.source_noise:
        # Weights that followed the flux would bias the power.
        settings["noise_smoothing_pixels"] = 300
    if any(dla.listed for number in range(mocks.count) for dla in draw_sight_line(mocks, number).dlas):
        settings["masks"] = {"absorbers": "absorbers.csv"}
    return settings


def sideband_settings(mocks: HighResolutionMocks) -> dict[str, Any]:
    """Settings for the side band. They have the forest's bins, and the metals' own mean flux and power."""
    return suitable_settings(mocks) | {
        "fiducial": {"model": "table", "file": "truth/metal_power.txt"},
        "input": {"mean_flux": round(metal_mean_flux(mocks.metals), 6), "catalogue": "quasars.csv"},
        "cuts": {"rest_frame": list(_SIDEBAND_ANGSTROM)},
    }


def _absorber_rows(sight_lines: list[SightLine], *, listed_only: bool) -> list[str]:
    """The lines of a CSV file of DLAs, with its header."""
    rows = [
        f"{sight_line.name},{dla.z:.6f},{dla.log_column:.4f}"
        for sight_line in sight_lines
        for dla in sight_line.dlas
        if dla.listed or not listed_only
    ]
    return ["name,z_abs,log_nhi", *rows]


def _write_kodiaq(spectrum: Spectrum, folder: Path) -> None:
    """Write KODIAQ's pair of images, one of the error and one of the flux."""
    sight_line = spectrum.sight_line
    header = _grid_cards(spectrum) | {
        "CTYPE1": "LINEAR",
        "OBJECT": sight_line.name,
        "SPECRES": sight_line.resolving_power,
    }
    for letter, values in (("e", spectrum.error), ("f", spectrum.flux)):
        with new_fits(folder / f"{sight_line.name}_{letter}.fits") as file:
            file.write_image(values, header=header)


def _write_squad(spectrum: Spectrum, folder: Path) -> None:
    """Write SQUAD's image, whose nine rows are named in the header."""
    sight_line, good = spectrum.sight_line, spectrum.good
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
    header = _grid_cards(spectrum) | {
        "CTYPE1": "LOGLIN",
        "UP_ZEM": sight_line.z_qso,
        "UP_DISP": sight_line.pixel_width,
    }
    header |= {f"UP_ARR{number:02d}": title for number, title in enumerate(rows, start=1)}
    with new_fits(folder / f"{sight_line.name}.fits") as file:
        file.write_image(np.array(list(rows.values()), np.float32), header=header)


def _write_squad_table(spectrum: Spectrum, folder: Path) -> None:
    """Write SQUAD's other layout, which is a table of one row."""
    columns = {
        "WAVE": spectrum.wavelength,
        "FLUX": spectrum.flux,
        "ERR": np.where(spectrum.good, spectrum.error, -1),
        "CONTINUUM": spectrum.continuum,
        "STATUS": _squad_status(spectrum.good),
    }
    _write_eso_table(spectrum.sight_line, folder, columns, ["Angstrom"])


def _write_xq100(spectrum: Spectrum, folder: Path) -> None:
    """Write XQ-100's table, whose wavelengths are in nm and whose flux includes the continuum."""
    continuum = _XQ100_FLUX_LEVEL * spectrum.continuum
    columns = {
        "WAVE": spectrum.wavelength / 10,
        "FLUX": spectrum.flux * continuum,
        "ERR_FLUX": spectrum.error * continuum,
        "CONTINUUM": continuum,
    }
    _write_eso_table(spectrum.sight_line, folder, columns, ["nm", *[_XQ100_FLUX_UNIT] * 3])


def _write_eso_table(
    sight_line: SightLine, folder: Path, columns: dict[str, Array], units: list[str]
) -> None:
    """Write a spectrum as ESO does, in a table of one row. `units` belong to the first columns."""
    unit_cards = {f"TUNIT{number}": unit for number, unit in enumerate(units, start=1)}
    with new_fits(folder / f"{sight_line.name}.fits") as file:
        file.write(None, header={"OBJECT": sight_line.name, "SPEC_RES": sight_line.resolving_power})
        append_table(file, "SPECTRUM", {name: values[None] for name, values in columns.items()})
        for card, unit in unit_cards.items():
            file[-1].write_key(card, unit)


def _grid_cards(spectrum: Spectrum) -> dict[str, Any]:
    """The header cards that give an image's wavelengths, which are even in log₁₀ λ."""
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
