"""Running lyspeq's LyaPowerEstimate with our settings, and reading its sums."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from benchmarks.processes import Cost, measure
from benchmarks.workloads import resolving_power
from qmle import Forest, read_spectra
from qmle.digest import digest
from qmle.records.sums import Sums
from qmle.settings import Settings
from qmle.units import velocity

TABLE_PROGRAM = "CreateSQLookUpTable"
# What lyspeq's tables depend on: the keys that start like this, and the list of resolutions.
_TABLE_KEYS = (
    "K0",
    "NumberOfL",
    "Linear",
    "Log10",
    "FirstRed",
    "Redshift",
    "NumberOfRed",
    "Fiducial",
    "Velocity",
)
_HIGH_RESOLUTION_K = 0.2
_OLD_TABLES = (
    "These tables are from lyspeq's tag v6.1.0 or earlier, which can lose the signal at long lags, and so "
    "raise F in the first band by 0.5%. Build its commit d2b29a4, and give --tables a new folder."
)


@dataclass(frozen=True)
class Lyspeq:
    program: Path
    tables: Path

    @classmethod
    def with_tables(cls, program: Path, files: Sequence[Path], settings: Settings, kept: Path) -> "Lyspeq":
        """Make the look-up tables that these files need, unless an earlier run left them in `kept`."""
        resolutions = sorted({_resolution(forest, settings) for forest in read_spectra(files)})
        keys = {key: value for key, value in _keys(settings).items() if key.startswith(_TABLE_KEYS)}
        peer = cls(program.absolute(), kept.absolute() / digest(keys, _table_sizes(settings), resolutions))
        if not (peer.tables / "seconds.txt").exists():
            peer.tables.mkdir(parents=True, exist_ok=True)
            _write_list(peer.tables / "resolutions.txt", resolutions)
            config = peer._write_config(files, settings, peer.tables)
            cost = measure([peer.program.with_name(TABLE_PROGRAM), config])
            (peer.tables / "seconds.txt").write_text(str(cost.cpu_seconds))
        if any(peer.tables.glob("signal*.dat")):
            print(f"{peer.tables}: {_OLD_TABLES}", file=sys.stderr)
        return peer

    @property
    def table_seconds(self) -> float:
        return float((self.tables / "seconds.txt").read_text())

    def measure(self, files: Sequence[Path], settings: Settings, folder: Path) -> Cost:
        """Its results are left in `folder`."""
        folder.mkdir(exist_ok=True)
        return measure([self.program, self._write_config(files, settings, folder)])

    def _write_config(self, files: Sequence[Path], settings: Settings, folder: Path) -> Path:
        names = [f"{file.name}[{hdu + 1}]" for file in files for hdu in range(len(read_spectra(file)))]
        _write_list(folder / "files.txt", names)
        places = {
            "FileNameList": folder / "files.txt",
            "FileInputDir": files[0].parent,
            "FileNameRList": self.tables / "resolutions.txt",
            "LookUpTableDir": self.tables,
            "OutputDir": folder,
            "OutputFileBase": "peer",
            "TemporaryFolder": folder,
        }
        config = folder / "config"
        config.write_text("".join(f"{key} {value}\n" for key, value in (places | _keys(settings)).items()))
        return config


def lyspeq_sums(folder: Path, ours: Sums) -> Sums:
    """`ours`, with lyspeq's d, b, t and F in the place of its own."""
    lines = (folder / "peer_it1_quadratic_power_estimate_detailed.txt").read_text().splitlines()
    d, b, t = np.loadtxt(lines[-len(ours.d) :])[:, -3:].T
    return replace(ours, d=d, b=b, t=t, fisher=np.loadtxt(folder / "peer_it1_fisher_matrix.txt", skiprows=1))


def _write_list(path: Path, lines: Sequence[str]) -> None:
    path.write_text("\n".join([str(len(lines)), *lines, ""]))


def _resolution(forest: Forest, settings: Settings) -> str:
    """The resolving power and pixel width by which lyspeq finds a forest's tables."""
    if settings.resolution.source == "matrix":
        return "2000000000 0.0"
    pixel_width = np.median(np.diff(velocity(forest.wavelength)))
    return f"{resolving_power(forest.resolution_sigma or 0)} {pixel_width:.1f}"


def _table_sizes(settings: Settings) -> dict[str, int]:
    """Longer tables are more accurate, but take longer to make. These are good to about 4e-4."""
    if settings.bins.k_edges[-1] > _HIGH_RESOLUTION_K:
        return {"VelocityLength": 15000, "NumberVPoints": 5001, "NumberZPoints": 40}
    return {"VelocityLength": 40000, "NumberVPoints": 4001, "NumberZPoints": 100}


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
        **_table_sizes(settings),
        # Enough to hold every Q matrix, which is its fastest way.
        "AllocatedMemoryMB": 12000,
    }
