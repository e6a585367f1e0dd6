"""Running lyspeq's LyaPowerEstimate with our settings, and reading its sums."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.processes import Cost, measure
from benchmarks.workloads import resolving_power
from qmle import read_spectra
from qmle.settings import Settings
from qmle.sums import Sums

TABLE_PROGRAM = "CreateSQLookUpTable"


def measure_peer(
    program: Path, files: Sequence[Path], settings: Settings, folder: Path, tables: Path
) -> Cost:
    """`tables` is a folder of `prepare_tables`, where the first run makes lyspeq's look-up tables."""
    folder.mkdir(exist_ok=True)
    names = [f"{file.name}[{hdu + 1}]" for file in files for hdu in range(len(read_spectra(file)))]
    (folder / "files.txt").write_text("\n".join([str(len(names)), *names, ""]))
    places = {
        "FileNameList": folder / "files.txt",
        "FileInputDir": files[0].parent,
        "FileNameRList": tables / "resolutions.txt",
        "LookUpTableDir": tables,
        "OutputDir": folder,
        "OutputFileBase": "peer",
        "TemporaryFolder": folder,
    }
    (folder / "config").write_text(
        "".join(f"{key} {value}\n" for key, value in (places | _keys(settings)).items())
    )
    making = 0.0
    if not any(tables.glob("*.fits")):
        making = measure([program.with_name(TABLE_PROGRAM), folder / "config"]).seconds
    cost = measure([program, folder / "config"])
    return replace(cost, seconds=making + cost.seconds)


def prepare_tables(files: Sequence[Path], settings: Settings, tables: Path) -> None:
    """List the (resolving power, pixel width) pairs for which lyspeq must make tables."""
    pairs = {"2000000000 0.0"}
    if settings.resolution.source == "header":
        pairs = {f"{resolving_power(forest.resolution_sigma or 0)} 30.0" for forest in read_spectra(files)}
    tables.mkdir()
    (tables / "resolutions.txt").write_text("\n".join([str(len(pairs)), *sorted(pairs), ""]))


def peer_sums(folder: Path, ours: Sums) -> Sums:
    """`ours`, with lyspeq's d, b, t and F in the place of its own."""
    lines = (folder / "peer_it1_quadratic_power_estimate_detailed.txt").read_text().splitlines()
    d, b, t = np.loadtxt(lines[-len(ours.d) :])[:, -3:].T
    return replace(ours, d=d, b=b, t=t, fisher=np.loadtxt(folder / "peer_it1_fisher_matrix.txt", skiprows=1))


def _keys(settings: Settings) -> dict[str, object]:
    k, z, fiducial = settings.k_bins, settings.z_bins, settings.fiducial
    return {
        "K0": k.start,
        "NumberOfLinearBins": k.linear_count,
        "LinearKBinWidth": k.linear_width,
        "NumberOfLog10Bins": k.log_count,
        "Log10KBinWidth": k.log_width,
        "FirstRedshiftBinCenter": z.first,
        "RedshiftBinWidth": z.width,
        "NumberOfRedshiftBins": z.count,
        "FiducialAmplitude": fiducial.A,
        "FiducialSlope": fiducial.n,
        "FiducialCurvature": fiducial.alpha,
        "FiducialRedshiftPower": fiducial.B,
        "FiducialRedshiftCurvature": fiducial.beta,
        "FiducialLorentzianLambda": fiducial.k1**-2,
        "ContinuumLogLambdaMargOrder": settings.marginalize.log_wavelength_order,
        "InputIsPicca": 1,
        "UseResoMatrix": 1 if settings.resolution.source == "matrix" else -1,
        "NumberOfIterations": 1,
        # Its bootstrap is a long step after the last forest, which would only blur the time for each.
        "NumberOfBoots": 0,
        "SmoothNoiseWeights": int(settings.noise_smoothing_pixels or -1),
        "DynamicChunkNumber": settings.chunks,
        # A little above a whole forest gives `chunks` equal pieces. A tiny value turns the length cut off.
        "MaximumForestLength": 36000 if settings.chunks > 1 else 100,
        "MaximumMeanPixelSize": 1e6,
        "MinimumSnrCut": -1e9,
        # Longer tables are more accurate, but take longer to make. These are good to about 4e-4.
        "VelocityLength": 40000,
        "NumberVPoints": 4001,
        "NumberZPoints": 100,
        # Enough to hold every Q matrix, which is its fastest way.
        "AllocatedMemoryMB": 8000,
    }
