"""Checking everything that a run of qsonic reads, and writing its tables in the form that qsonic takes."""

from collections import Counter
from pathlib import Path

import numpy as np
from pydantic import ValidationError
from scipy.interpolate import PchipInterpolator

from qmle.desi.coverage import check_calibrators, check_enough, too_few
from qmle.desi.qsonic_job import QsonicJob, write_job
from qmle.desi.qsonic_masks import read_dlas, read_sky_mask, read_troughs
from qmle.desi.qsonic_options import FILE_OPTIONS, Options, option_words
from qmle.desi.raw_config import RawConfig
from qmle.desi.release_layout import ReleaseLayout
from qmle.desi.sample import Sample, catalogue_coverage, choose_sample
from qmle.errors import QmleError
from qmle.settings.fault_messages import describe
from qmle.settings.input import MeanFluxTable
from qmle.tables.desi_table import is_fits, read_table, write_table
from qmle.tables.model_tables import read_mean_flux
from qmle.units import Array, redshift

# MERGED: Check everything that a run of qsonic reads, and write its tables in the form that qsonic takes.

_LAYOUT_OPTIONS: dict[ReleaseLayout, Options] = {
    ReleaseLayout.HEALPIX: {"save-by-hpx": True},
    ReleaseLayout.TILES: {"tile-format": True},
    ReleaseLayout.QUICKQUASARS: {"save-by-hpx": True, "mock-analysis": True},
}
# Below this, the noise in the calibration's stack is over 1% of a typical spectrum's noise power.
_AMPLE_CALIBRATORS = 100


def prepare_inputs(raw: RawConfig, results: Path, calibration: Path | None = None) -> QsonicJob:
    """Write inputs/ and job.json in `results`. `calibration` is the file that `raw.calibration_run` makes."""
    folder = results / "inputs"
    folder.mkdir(parents=True, exist_ok=True)
    sample = choose_sample(raw)
    coverage, notes = sample.coverage, sample.notes
    check_enough(coverage)
    if run := raw.calibration_run:
        fewest = check_calibrators(catalogue_coverage(run), coverage.observed, run.rest_frame)
        if fewest < _AMPLE_CALIBRATORS:
            notes["calibrating quasars where they are fewest, so few that their noise adds to the power"] = (
                fewest
            )

    options = _sample_options(raw, sample, folder) | _mask_options(raw, sample, folder, notes)
    if raw.mean_flux is not None:
        write_table(folder / "mean_flux.fits", "STATS", mean_flux_grid(raw.mean_flux, coverage.observed))
        options["fiducial-meanflux"] = ("inputs/mean_flux.fits",)
    if raw.calibration is not None:
        file = (raw.calibration.file or str(calibration),)
        options |= {"flux-calibration": file, "noise-calibration": file}
    options |= raw.all_options

    links = {"spectra": _absolute(raw.spectra)}
    for name in FILE_OPTIONS:
        if isinstance(words := options.get(name), tuple):
            links[name], options[name] = _absolute(words[0]), (name,)
            if words[0] != str(calibration) and not Path(links[name]).exists():
                raise QmleError(f"{words[0]}: no such file or folder, which qsonic needs for --{name}")
    groups = sample.quasars["TILEID" if sample.layout is ReleaseLayout.TILES else "HPXPIXEL"]
    job = QsonicJob(
        words=option_words(options),
        links=links,
        observed=coverage.observed,
        quasars=len(np.unique(sample.quasars["TARGETID"])),
        spectra=int(sample.spectra.sum()),
        region_angstrom=float(np.mean(coverage.red - coverage.blue)),
        groups=len(np.unique(groups)),
        too_few=too_few(coverage),
        notes=dict(notes),
    )
    write_job(job, results / "job.json")
    return job


def _sample_options(raw: RawConfig, sample: Sample, folder: Path) -> Options:
    # qsonic adds each exposure's own tile and petal to these columns, and fails if they are there already.
    columns = {
        name: column
        for name, column in sample.quasars.items()
        if not (raw.exposures and name in ("TILEID", "PETAL_LOC"))
    }
    write_table(folder / "quasars.fits", "QSO_CAT", columns)
    # qsonic fits the variance over the whole range, so wavelengths without spectra are left out of it.
    low, high = sample.coverage.observed
    options: Options = {
        "input-dir": ("spectra",),
        "catalog": ("inputs/quasars.fits",),
        "outdir": ("out",),
        "arms": tuple(sample.arms),
        "wave1": (str(low),),
        "wave2": (str(high),),
        "forest-w1": (str(raw.rest_frame[0]),),
        "forest-w2": (str(raw.rest_frame[1]),),
        "exposures": (raw.exposures or "disable",),
    }
    if "SURVEY" in columns:
        options["keep-surveys"] = tuple(np.unique(columns["SURVEY"]).tolist())
    return options | _LAYOUT_OPTIONS[sample.layout]


def _mask_options(raw: RawConfig, sample: Sample, folder: Path, notes: Counter[str]) -> Options:
    options: Options = {}
    ids = sample.quasars["TARGETID"]
    if raw.dlas is not None:
        dlas = read_dlas(Path(raw.dlas).expanduser(), sample.catalogue)
        notes["DLAs masked"] = int(np.isin(dlas["TARGETID"], ids).sum())
        if notes["DLAs masked"]:
            write_table(folder / "dlas.fits", "DLACAT", dlas)
            options["dla-mask"] = ("inputs/dlas.fits",)
    if raw.bal:
        troughs = read_troughs(
            Path(raw.quasars if raw.bal is True else raw.bal).expanduser(), sample.catalogue
        )
        notes["quasars whose BAL troughs were masked"] = int(np.isin(troughs["TARGETID"], ids).sum())
        if notes["quasars whose BAL troughs were masked"]:
            write_table(folder / "bal.fits", "ZCATALOG", troughs)
            options["bal-mask-catalog"] = ("inputs/bal.fits",)
    if raw.sky_mask is not None:
        (folder / "sky_mask.txt").write_text(read_sky_mask(Path(raw.sky_mask).expanduser()))
        options["sky-mask"] = ("inputs/sky_mask.txt",)
    return options


def _absolute(name: str) -> str:
    return str(Path(name).expanduser().absolute())


# MERGED: The mean flux on the even grid of wavelengths that qsonic needs.

# qsonic interpolates linearly, which over 1 Å is exact to 10⁻⁷.
_STEP_ANGSTROM = 1.0
# Published tables often list the centres of their z bins, and so stop half a bin short.
_MOST_EXTRAPOLATION_IN_Z = 0.1


def mean_flux_grid(given: float | MeanFluxTable | str, observed: tuple[float, float]) -> dict[str, Array]:
    wavelength = np.arange(observed[0], observed[1] + _STEP_ANGSTROM, _STEP_ANGSTROM)
    if isinstance(given, float):
        return {"LAMBDA": wavelength, "MEANFLUX": np.full(len(wavelength), given)}
    table = _read(Path(given).expanduser()) if isinstance(given, str) else given
    z = redshift(wavelength)
    inside = np.clip(z, table.z[0], table.z[-1])
    if abs(z - inside).max() > _MOST_EXTRAPOLATION_IN_Z:
        raise QmleError(
            f"survey.raw.mean_flux covers z = {table.z[0]:g} to {table.z[-1]:g}, but the forests span "
            f"{z[0]:.2f} to {z[-1]:.2f}; extend the table, or narrow `survey.raw.observed`"
        )
    curve = PchipInterpolator(table.z, table.flux)
    log_slope = curve(inside, 1) / curve(inside)
    return {"LAMBDA": wavelength, "MEANFLUX": curve(inside) * np.exp(log_slope * (z - inside))}


def _read(path: Path) -> MeanFluxTable:
    """Any table that `input.mean_flux` takes, or qsonic's own FITS table."""
    if is_fits(path):
        table = read_table(path, {"lambda", "meanflux"}, ("STATS",))
        z, flux = redshift(table.numbers(table.need(["lambda"]))), table.numbers(table.need(["meanflux"]))
        keys = {"z": z[flux != 0], "flux": flux[flux != 0]}  # A stack has zeros where it has no data.
    else:
        keys = read_mean_flux(path)
    try:
        return MeanFluxTable.model_validate(keys)
    except ValidationError as error:
        raise QmleError(f"{path}: {describe(error, MeanFluxTable).partition(': ')[2]}") from None
