"""One run of qsonic: what to call, what it will cost, and one line for whatever stops it."""

import json
import os
import platform
import re
import shlex
import shutil
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from qmle.desi import qsonic_main as launch
from qmle.desi.coverage import check_calibration_file
from qmle.errors import QmleError
from qmle.tables.desi_table import read_table

# MERGED: One run of qsonic, once its inputs are checked: what to call, and what it will cost.

_PIXEL_ANGSTROM = 0.8
# A process holds its libraries, and 10,000 subsamples of the variance in each 120 Å, four times over.
_PROCESS_MEGABYTES = 500
_MEGABYTES_AN_ANGSTROM = 1.2
# Flux, noise, weights and eleven diagonals of the resolution.
_BYTES_A_PIXEL = 150
_SET_UP_SECONDS = 60
_SECONDS_A_SPECTRUM = 0.06
# With fewer, a process spends more on compiling than on fitting.
_FEWEST_SPECTRA_A_PROCESS = 200


@dataclass(frozen=True, kw_only=True)
class QsonicJob:
    words: list[str]
    """qsonic's options. They name files only by the keys of `links`, or within `inputs/`."""
    links: dict[str, str]
    """Plain names for users' paths, in which cfitsio would read brackets and signs as commands."""
    observed: tuple[float, float]
    quasars: int
    spectra: int
    """More than `quasars` where exposures are read."""
    region_angstrom: float
    """The mean length of a spectrum's region."""
    groups: int
    """HEALPix pixels or tiles. qsonic gives each to one process, and fails if a process gets none."""
    too_few: str
    """What to say if qsonic finds too few spectra."""
    notes: dict[str, int]

    def processes(self, cores: int, megabytes: float = float("inf")) -> int:
        fit_in_memory = (megabytes - self.megabytes(0)) / (self.megabytes(1) - self.megabytes(0))
        return int(max(1, min(cores, self.groups, self.spectra // _FEWEST_SPECTRA_A_PROCESS, fit_in_memory)))

    def megabytes(self, processes: int) -> int:
        each = _PROCESS_MEGABYTES + _MEGABYTES_AN_ANGSTROM * (self.observed[1] - self.observed[0] + 240)
        pixels = self.spectra * self.region_angstrom / _PIXEL_ANGSTROM
        return round(processes * each + pixels * _BYTES_A_PIXEL / 1e6)

    def seconds(self, processes: int) -> float:
        return _SET_UP_SECONDS + _SECONDS_A_SPECTRUM * self.spectra / processes


def write_job(job: QsonicJob, path: Path) -> None:
    path.write_text(json.dumps(asdict(job), indent=1), encoding="utf-8")


def read_job(path: Path) -> QsonicJob:
    keys = json.loads(path.read_text(encoding="utf-8"))
    return QsonicJob(**keys | {"observed": tuple(keys["observed"])})


# MERGED: One line for whatever stops a run of qsonic.

INSTALL = "pip install '.[desi]' in qmle's folder, which adds the extra qmle[desi]"
_NOTHING_LEFT = r"All 0 \w+ are read|Number of invalid fits: 0\n.*No valid continuum fits"
# The second is scipy's, for a spline through fewer than four bins.
_TOO_FEW = r"VarLSSFitter failed at more than|m ?> ?k"


def require_qsonic() -> None:
    if find_spec("qsonic") is None:
        raise QmleError(f"`survey.raw` needs qsonic and MPI; install them with: {INSTALL}")


@contextmanager
def naming_the_log(log: str) -> Iterator[None]:
    try:
        yield
    except QmleError as error:
        raise QmleError(f"{error} (log: {log})") from None


def failure(printed: str, status: int, job: QsonicJob) -> str | None:
    """What went wrong, from qsonic's output. None if it finished."""
    # qsonic's status is 0 also when it refuses its options, and when one of its processes aborts.
    if status == 0 and "Total time spent" in printed and "- CRITICAL: " not in printed:
        return None
    if re.search(_NOTHING_LEFT, printed):
        return "qsonic's cuts left no spectrum; lower min-rsnr and min-forestsnr in `survey.raw.options`"
    if re.search(_TOO_FEW, printed):
        return job.too_few
    if refusal := re.search(r"^\S+: error: (.*)", printed, re.M):
        return f"qsonic refused its options ({refusal[1]}); mend `survey.raw.options`"
    if "cannot load MPI library" in printed:
        return f"qsonic finds no MPI; install one with: {INSTALL}"
    if fault := re.search(r"(?:- (?:ERROR|CRITICAL): |^(?=\w+(?:Error|Exception): ))(.+)", printed, re.M):
        return f"qsonic failed: {fault[1].removesuffix('. Abort.')}"
    return (
        f"qsonic stopped with status {status} and no message, as when memory runs out; "
        f"it needs about {job.megabytes(1)} MB on one core, and more on several"
    )


# MERGED: Run qsonic on the job's cores, and turn its failures into one line.

# -P keeps the modules beside that file from hiding others of the same name.
_QSONIC = ("-P", launch.__file__)
_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"), "1"
)
# All processes are on one machine, so they need only shared memory.
_ONE_MACHINE = {"UCX_TLS": "self,sm", "HYDRA_LAUNCHER": "fork"}
# With these, MPI would join the scheduler's one task instead of starting processes of its own.
_SCHEDULER_VARIABLES = ("SLURM_", "SLURMD_", "PMI_", "PMIX_")
_EMPTY_FITS_BYTES = 2880


def fit_continua(results: Path, deltas: Path | None, cores: int) -> dict[str, int]:
    """Run the job that `prepare_inputs` left in `results`, and count what became of its quasars.

    The delta files go to the new folder `deltas`, if one is given. qsonic's attributes.fits and
    continuum_chi2_catalog.fits go to `results`, with the counts as notes.json. Its output is printed.
    """
    require_qsonic()
    job = read_job(results / "job.json")
    for name in ("flux", "noise"):
        if file := job.links.get(f"{name}-calibration"):
            check_calibration_file(Path(file), job.observed, noise=name == "noise")

    scratch = results / ".partial"
    shutil.rmtree(scratch, ignore_errors=True)
    scratch.mkdir(parents=True)
    try:
        for name, target in (job.links | {"inputs": results.absolute() / "inputs"}).items():
            (scratch / name).symlink_to(target)
        printed = _run(job, scratch, results.parent / ".compiled", cores)
        out = scratch / "out"
        notes = job.notes | _count_outcomes(job, out / "continuum_chi2_catalog.fits", printed)
        for name in ("attributes.fits", "continuum_chi2_catalog.fits"):
            (out / name).replace(results / name)
        if deltas is not None:
            _keep_deltas(out, deltas)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
    (results / "notes.json").write_text(json.dumps(notes, indent=1), encoding="utf-8")
    return notes


def _run(job: QsonicJob, scratch: Path, compiled: Path, cores: int) -> str:
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 1e6
    command = [*_launcher(job.processes(cores, memory)), sys.executable, *_QSONIC, *job.words]
    print(f"qsonic {version('qsonic')}")
    for name, target in job.links.items():
        print(f"{name} is {target}")
    print(shlex.join(command), flush=True)

    inherited = {key: value for key, value in os.environ.items() if not key.startswith(_SCHEDULER_VARIABLES)}
    # Machines with different processors must not write to one cache.
    cache = {"NUMBA_CACHE_DIR": str(compiled.absolute() / platform.node())}
    lines = []
    with subprocess.Popen(
        command,
        cwd=scratch,
        env=_ONE_MACHINE | cache | inherited | _ONE_THREAD,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8",
        errors="replace",
    ) as process:
        for line in process.stdout or ():
            print(line, end="", flush=True)
            lines.append(line)
    printed = "".join(lines)
    if problem := failure(printed, process.returncode, job):
        raise QmleError(problem)
    return printed


def _launcher(processes: int) -> list[str]:
    """The MPI wheel's own launcher, which only forks, or else that of the system's MPI."""
    if processes == 1:
        return []
    beside_python = Path(shutil.which(sys.executable) or sys.executable).parent
    program = shutil.which("mpiexec.gforker", path=beside_python)
    program = program or shutil.which("mpiexec", path=beside_python) or shutil.which("mpiexec")
    if program is None:
        raise QmleError(f"qsonic needs mpiexec to use several cores; install it with: {INSTALL}")
    return [program, "-n", str(processes)]


def _count_outcomes(job: QsonicJob, path: Path, printed: str) -> dict[str, int]:
    table = read_table(path, {"targetid", "cont_valid"})
    ids, valid = table.columns["targetid"], table.columns["cont_valid"]
    counts = {
        "quasars that qsonic left out for low S/N or too few pixels": job.quasars - len(np.unique(ids)),
        "spectra whose continuum qsonic could not fit": int(np.sum(~valid)),
        "runs of qsonic that had not converged by their last iteration": int("has NOT converged" in printed),
    }
    return {sentence: count for sentence, count in counts.items() if count}


def _keep_deltas(out: Path, deltas: Path) -> None:
    for file in out.iterdir():
        if file.stat().st_size <= _EMPTY_FITS_BYTES:
            file.unlink()
    deltas.parent.mkdir(parents=True, exist_ok=True)
    shutil.rmtree(deltas, ignore_errors=True)
    shutil.move(out, deltas)
