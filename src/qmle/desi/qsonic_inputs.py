"""Checking everything that a run of qsonic reads, and writing its tables in the form that qsonic takes."""

from pathlib import Path

import numpy as np
from pydantic import ValidationError
from scipy.interpolate import PchipInterpolator

from qmle.desi import desi_findings
from qmle.desi.coverage import check_calibrators, check_enough, too_few_message
from qmle.desi.qsonic_job import QsonicJob, write_job
from qmle.desi.qsonic_masks import read_dlas, read_sky_mask, read_troughs
from qmle.desi.qsonic_options import FILE_OPTIONS, Options, option_words
from qmle.desi.raw_config import RawConfig
from qmle.desi.release_layout import ReleaseLayout
from qmle.desi.sample import Sample, catalogue_coverage, choose_sample
from qmle.errors import QmleError
from qmle.records.tally import Finding, Tally
from qmle.settings.fault_messages import describe
from qmle.settings.input import MeanFluxTable
from qmle.tables.model_tables import read_mean_flux
from qmle.tables.table_file import write_fits_table
from qmle.units import LYA_ANGSTROM, Array, redshift

_LAYOUT_OPTIONS: dict[ReleaseLayout, Options] = {
    ReleaseLayout.HEALPIX: {"save-by-hpx": True},
    ReleaseLayout.TILES: {"tile-format": True},
    ReleaseLayout.QUICKQUASARS: {"save-by-hpx": True, "mock-analysis": True},
}
# With fewer spectra, the noise in the calibration's stack is over 1% of a typical spectrum's noise power.
_AMPLE_CALIBRATORS = 100

# qsonic interpolates the mean flux linearly, which over 1 Å is exact to 10⁻⁷.
_MEAN_FLUX_STEP_ANGSTROM = 1.0
# Published tables of the mean flux often list the centres of their z bins, and so stop half a bin short.
_MOST_EXTRAPOLATION_IN_Z = 0.1


def prepare_inputs(raw: RawConfig, results: Path, calibration: Path | None = None) -> QsonicJob:
    """Check a run's inputs, and write the folder inputs/ and the file job.json in `results`.

    `calibration` is the attributes.fits that `raw.calibration_run` makes. It need not exist yet.
    """
    folder = results / "inputs"
    folder.mkdir(parents=True, exist_ok=True)
    tally = Tally()
    sample = choose_sample(raw, tally)
    coverage = sample.coverage
    check_enough(coverage)
    if run := raw.calibration_run:
        fewest = check_calibrators(catalogue_coverage(run), coverage.observed, run.rest_frame)
        if fewest < _AMPLE_CALIBRATORS:
            tally.add(desi_findings.FEW_CALIBRATORS, fewest)

    options = _sample_options(raw, sample, folder) | _mask_options(raw, sample, folder, tally)
    if raw.mean_flux is not None:
        write_fits_table(
            folder / "mean_flux.fits", "STATS", _mean_flux_columns(raw.mean_flux, coverage.observed)
        )
        options["fiducial-meanflux"] = ("inputs/mean_flux.fits",)
    if raw.calibration is not None:
        file = (raw.calibration.file or str(calibration),)
        options |= {"flux-calibration": file, "noise-calibration": file}
    options |= raw.all_options

    linked_files = _linked_files(options, calibration)
    options |= {name: (name,) for name in linked_files}
    groups = sample.quasars["TILEID" if sample.layout is ReleaseLayout.TILES else "HPXPIXEL"]
    job = QsonicJob(
        words=option_words(options),
        links={"spectra": _absolute(raw.spectra), **linked_files},
        observed=coverage.observed,
        quasars=len(np.unique(sample.quasars["TARGETID"])),
        spectra=int(sample.spectra.sum()),
        region_angstrom=float(np.mean(coverage.red - coverage.blue)),
        groups=len(np.unique(groups)),
        files=len(sample.file_sizes),
        file_bytes=sum(sample.file_sizes),
        too_few=too_few_message(coverage),
        notes={finding.sentence: count for finding, count in tally.counts.items()},
    )
    write_job(job, results / "job.json")
    return job


def _sample_options(raw: RawConfig, sample: Sample, folder: Path) -> Options:
    """Write the catalogue of the chosen quasars, and return the options that tell qsonic what to read."""
    # qsonic adds each exposure's own tile and petal to the catalogue, and fails if they are there already.
    left_out = ("TILEID", "PETAL_LOC") if raw.exposures else ()
    columns = {name: column for name, column in sample.quasars.items() if name not in left_out}
    write_fits_table(folder / "quasars.fits", "QSO_CAT", columns)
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


def _mask_options(raw: RawConfig, sample: Sample, folder: Path, tally: Tally) -> Options:
    """Write the tables of the masks that cover something, and return the options that name them."""
    options: Options = {}
    if raw.dlas is not None:
        dlas = read_dlas(Path(raw.dlas).expanduser(), sample, tally)
        if _count_masked(dlas, desi_findings.DLAS_MASKED, raw, tally) > 0:
            write_fits_table(folder / "dlas.fits", "DLACAT", dlas)
            options["dla-mask"] = ("inputs/dlas.fits",)
    if raw.bal:
        bal_file = raw.quasars if raw.bal is True else raw.bal
        troughs = read_troughs(Path(bal_file).expanduser(), sample, tally)
        if _count_masked(troughs, desi_findings.TROUGHS_MASKED, raw, tally) > 0:
            write_fits_table(folder / "bal.fits", "ZCATALOG", troughs)
            options["bal-mask-catalog"] = ("inputs/bal.fits",)
    if raw.sky_mask is not None and (mask := read_sky_mask(Path(raw.sky_mask).expanduser(), sample, tally)):
        (folder / "sky_mask.txt").write_text(mask)
        options["sky-mask"] = ("inputs/sky_mask.txt",)
    return options


def _count_masked(mask: dict[str, Array], finding: Finding, raw: RawConfig, tally: Tally) -> int:
    """Count the rows of a mask's table, and return their number. A mask without rows warns."""
    count = len(mask["TARGETID"])
    # `Tally.add` would drop a zero, but notes.json must show that a mask which was asked for did nothing.
    tally.counts[finding] = count
    # The quasars of a side band or a calibration may well have no absorber.
    if count == 0 and raw.rest_frame[0] < LYA_ANGSTROM:
        tally.add(desi_findings.WARNING_OF_NONE[finding], 1)
    return count


def _linked_files(options: Options, calibration: Path | None) -> dict[str, str]:
    """The absolute path for each option that names a file. qsonic reads it by a link of the option's name."""
    links = {}
    for name in FILE_OPTIONS:
        words = options.get(name)
        if not isinstance(words, tuple):
            continue
        file = words[0]
        links[name] = _absolute(file)
        is_made_later = file == str(calibration)
        if not is_made_later and not Path(links[name]).exists():
            raise QmleError(f"{file}: no such file or folder, which qsonic needs for --{name}")
    return links


def _absolute(name: str) -> str:
    return str(Path(name).expanduser().absolute())


def _mean_flux_columns(given: float | MeanFluxTable | str, observed: tuple[float, float]) -> dict[str, Array]:
    """The mean flux on the even grid of wavelengths that qsonic needs, from a number, a table or a file.

    Beyond a table's ends, ln F̄ continues as a straight line in z.
    """
    wavelength = np.arange(observed[0], observed[1] + _MEAN_FLUX_STEP_ANGSTROM, _MEAN_FLUX_STEP_ANGSTROM)
    if isinstance(given, float):
        return {"LAMBDA": wavelength, "MEANFLUX": np.full(len(wavelength), given)}
    table = _read_mean_flux_file(Path(given).expanduser()) if isinstance(given, str) else given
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


def _read_mean_flux_file(path: Path) -> MeanFluxTable:
    """Read any table that `input.mean_flux` takes."""
    keys = read_mean_flux(path)
    try:
        return MeanFluxTable.model_validate(keys)
    except ValidationError as error:
        # The file's name takes the place of the setting's, with which the description begins.
        _, _, problem = describe(error, MeanFluxTable).partition(": ")
        raise QmleError(f"{path}: {problem}") from None
