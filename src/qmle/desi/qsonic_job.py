"""One run of qsonic: its command, its cost, running it, and turning its failures into one line.

Every job of the workflow imports this module. So the modules that load the FITS libraries are imported in
the functions that use them.
"""

import json
import os
import platform
import re
import shlex
import shutil
import subprocess
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from qmle.desi import desi_findings, qsonic_main
from qmle.errors import QmleError
from qmle.records.tally import Tally
from qmle.units import DESI_PIXEL_ANGSTROM

# The memory of each process: its libraries, and the variance in 10,000 subsamples for each 120 Å, held four
# times over. Two more such bins, or 240 Å, are allowed for beyond the observed range.
_PROCESS_MEGABYTES = 500
_MEGABYTES_PER_ANGSTROM = 1.2
_SPARE_ANGSTROM = 240
# Each pixel has its flux, noise, weights and eleven diagonals of the resolution matrix.
_BYTES_PER_PIXEL = 150
_SET_UP_SECONDS = 60
_SECONDS_PER_SPECTRUM = 0.06
# Every process fits the variance in 10,000 subsamples for each 120 Å, in up to 20 iterations.
_SECONDS_PER_ANGSTROM = 0.015
# Reading is taken to cost as much as if each file were read whole, as a compressed one is. The two rates are
# assumptions about a cluster's shared disks. With them, a run of DR1's size asks for about DR1's own limit.
_SECONDS_PER_FILE = 0.1
_BYTES_PER_SECOND_PER_PROCESS = 6e7
_BYTES_PER_SECOND_PER_NODE = 1.5e9
# Where a retry cannot get more memory, it gives each process this share more by starting fewer.
_MORE_ROOM_PER_RETRY = 0.25
# With fewer spectra, a process spends longer on compiling than on fitting.
_FEWEST_SPECTRA_PER_PROCESS = 200

_INSTALL = "pip install '.[desi]' in qmle's folder, which adds the extra qmle[desi]"
# What qsonic prints when its cuts have left no spectrum.
_NOTHING_LEFT = r"All 0 \w+ are read|Number of invalid fits: 0\n.*No valid continuum fits"
# What it prints when the spectra are too few. "m > k" is from SciPy's spline, given fewer than four bins.
_TOO_FEW = r"VarLSSFitter failed at more than|m ?> ?k"

# Python's arguments. -P keeps the modules beside qsonic_main.py from hiding others of the same name.
_QSONIC = ("-P", qsonic_main.__file__)
_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"), "1"
)
# All processes are on one machine, so they need only shared memory.
_ONE_MACHINE = {"UCX_TLS": "self,sm", "HYDRA_LAUNCHER": "fork"}
# If it saw variables that begin like this, MPI would join the scheduler's one task and start no processes.
_SCHEDULER_VARIABLES = ("SLURM_", "SLURMD_", "PMI_", "PMIX_")
# The folder in which qsonic runs has a name that begins like this.
_SCRATCH = ".partial"
# A FITS file of this size holds a header and nothing else.
_EMPTY_FITS_BYTES = 2880


@dataclass(frozen=True, kw_only=True)
class QsonicJob:
    """A run of qsonic whose inputs have been checked. It is stored as job.json."""

    words: list[str]
    """qsonic's options. They name files only by the keys of `links`, or within `inputs/`."""
    links: dict[str, str]
    """A plain name for each of the user's paths, in which cfitsio would read brackets as commands."""
    observed: tuple[float, float]
    """The range of observed wavelengths to fit, in Å."""
    quasars: int
    spectra: int
    """The number of spectra to fit. It exceeds `quasars` where single exposures are read."""
    region_angstrom: float
    """The mean length of the fitted part of a spectrum, in observed Å."""
    groups: int
    """The number of HEALPix pixels or tiles. qsonic deals them out, and fails if a process gets none."""
    too_few: str
    """The message to give if qsonic finds too few spectra."""
    notes: dict[str, int]
    """What was counted while the inputs were checked, in the stored form that notes.json has."""
    files: int = 0
    file_bytes: int = 0
    """The size of all the files of spectra that qsonic reads."""

    def processes(self, cores: int, megabytes: float = float("inf")) -> int:
        """How many MPI processes are worth starting with these cores and this much memory."""
        for_the_spectra = self.megabytes(0)
        per_process = self.megabytes(1) - for_the_spectra
        fit_in_memory = (megabytes - for_the_spectra) / per_process
        kept_busy = self.spectra // _FEWEST_SPECTRA_PER_PROCESS
        return int(max(1, min(cores, self.groups, kept_busy, fit_in_memory)))

    def processes_on_node(self, cores: int, node_megabytes: float, attempt: int) -> int:
        """How many processes to start in an attempt, counted from 1, on a node with this much memory."""
        if self.megabytes(1) > node_megabytes:
            raise QmleError(
                f"qsonic needs about {self.megabytes(1)} MB for {self.spectra} spectra even on one core, and "
                f"`survey.node_memory_mb` is {node_megabytes:.0f}; use a larger node, or fewer quasars"
            )
        return self.processes(cores, node_megabytes / (1 + _MORE_ROOM_PER_RETRY * (attempt - 1)))

    def megabytes(self, processes: int) -> int:
        """The expected memory of all the processes together."""
        per_process = _PROCESS_MEGABYTES + _MEGABYTES_PER_ANGSTROM * self._span_angstrom
        pixels = self.spectra * self.region_angstrom / DESI_PIXEL_ANGSTROM
        return round(processes * per_process + pixels * _BYTES_PER_PIXEL / 1e6)

    def seconds(self, processes: int) -> float:
        """The expected time from start to finish."""
        bytes_per_second = min(processes * _BYTES_PER_SECOND_PER_PROCESS, _BYTES_PER_SECOND_PER_NODE)
        reading = _SECONDS_PER_FILE * self.files / processes + self.file_bytes / bytes_per_second
        fitting = (
            _SECONDS_PER_SPECTRUM * self.spectra / processes + _SECONDS_PER_ANGSTROM * self._span_angstrom
        )
        return _SET_UP_SECONDS + reading + fitting

    @property
    def _span_angstrom(self) -> float:
        return self.observed[1] - self.observed[0] + _SPARE_ANGSTROM


def write_job(job: QsonicJob, path: Path) -> None:
    path.write_text(json.dumps(asdict(job), indent=1), encoding="utf-8")


def read_job(path: Path) -> QsonicJob:
    keys = json.loads(path.read_text(encoding="utf-8"))
    keys["observed"] = tuple(keys["observed"])
    return QsonicJob(**keys)


def fit_continua(results: Path, deltas: Path | None, cores: int) -> dict[str, int]:
    """Run the job that `prepare_inputs` left in `results`, and count what became of its quasars.

    The delta files go to the new folder `deltas`, if one is given. qsonic's attributes.fits and
    continuum_chi2_catalog.fits go to `results`, with the counts as notes.json. Its output is printed.
    """
    require_qsonic()
    job = read_job(results / "job.json")
    _check_calibrations(job)

    for left_by_a_kill in results.glob(f"{_SCRATCH}*"):
        shutil.rmtree(left_by_a_kill, ignore_errors=True)
    # The name is new, since on a cluster an earlier job may still be running, and will clear its folder.
    scratch = results / f"{_SCRATCH}-{uuid.uuid4().hex[:8]}"
    scratch.mkdir()
    try:
        links = job.links | {"inputs": results.absolute() / "inputs"}
        for name, target in links.items():
            (scratch / name).symlink_to(target)
        printed = _run(job, scratch, results.parent / ".compiled", cores)
        out = scratch / "out"
        outcomes = _count_outcomes(job, out / "continuum_chi2_catalog.fits", printed)
        for name in ("attributes.fits", "continuum_chi2_catalog.fits"):
            (out / name).replace(results / name)
        if deltas is not None:
            _keep_deltas(out, deltas)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
    notes = job.notes | dict(outcomes.notes)
    (results / "notes.json").write_text(json.dumps(notes, indent=1), encoding="utf-8")
    return notes


def require_qsonic() -> None:
    """Raise `QmleError`, with the command that installs it, if qsonic is missing."""
    if find_spec("qsonic") is None:
        raise QmleError(f"`survey.raw` needs qsonic and MPI; install them with: {_INSTALL}")


@contextmanager
def naming_the_log(log: str) -> Iterator[None]:
    """Add the log's path to the message of any `QmleError` that is raised inside."""
    try:
        yield
    except QmleError as error:
        raise QmleError(f"{error} (log: {log})") from None


def _check_calibrations(job: QsonicJob) -> None:
    """Check the calibration files, which another run may have made since this job's inputs were checked."""
    from qmle.desi.coverage import check_calibration_file

    for name in ("flux", "noise"):
        if file := job.links.get(f"{name}-calibration"):
            check_calibration_file(Path(file), job.observed, noise=name == "noise")


def _run(job: QsonicJob, scratch: Path, compiled: Path, cores: int) -> str:
    """Run qsonic in `scratch`, and return what it printed. Its compiled code is cached under `compiled`."""
    machine_megabytes = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 1e6
    processes = job.processes(cores, machine_megabytes)
    command = [*_launcher(processes), sys.executable, *_QSONIC, *job.words]
    print(f"qsonic {version('qsonic')}")
    for name, target in job.links.items():
        print(f"{name} is {target}")
    print(shlex.join(command), flush=True)

    inherited = {key: value for key, value in os.environ.items() if not key.startswith(_SCHEDULER_VARIABLES)}
    # Machines with different processors must not write to one cache.
    cache = {"NUMBA_CACHE_DIR": str(compiled.absolute() / platform.node())}
    our_pid = {qsonic_main.JOB_PID: str(os.getpid())}
    lines = []
    with subprocess.Popen(
        command,
        cwd=scratch,
        env=_ONE_MACHINE | cache | inherited | _ONE_THREAD | our_pid,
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
    unfinished = processes - len(list(scratch.glob(f"{qsonic_main.FINISHED}.*")))
    if problem := failure(printed, process.returncode, unfinished, job):
        raise QmleError(problem)
    return printed


def _launcher(processes: int) -> list[str]:
    """The words that start this many MPI processes. A single process needs none.

    The launcher of the MPI wheel, which only forks, is preferred to that of the system's MPI.
    """
    if processes == 1:
        return []
    beside_python = Path(shutil.which(sys.executable) or sys.executable).parent
    program = (
        shutil.which("mpiexec.gforker", path=beside_python)
        or shutil.which("mpiexec", path=beside_python)
        or shutil.which("mpiexec")
    )
    if program is None:
        raise QmleError(f"qsonic needs mpiexec to use several cores; install it with: {_INSTALL}")
    return [program, "-n", str(processes)]


def failure(printed: str, status: int, unfinished: int, job: QsonicJob) -> str | None:
    """One line on what went wrong, or None if the run succeeded.

    It goes by qsonic's output, its exit status, and the number of its processes that did not finish.
    """
    # The status is 0 also when qsonic refuses its options, and when one of its processes aborts or is killed.
    # Nor is its last line proof: the first process prints that while the others still write their deltas.
    if status == 0 and not unfinished and "- CRITICAL: " not in printed:
        return None
    if re.search(_NOTHING_LEFT, printed):
        return "qsonic's cuts left no spectrum; lower min-rsnr and min-forestsnr in `survey.raw.options`"
    if re.search(_TOO_FEW, printed):
        return job.too_few
    if refusal := re.search(r"^\S+: error: (.*)", printed, re.M):
        return f"qsonic refused its options ({refusal[1]}); mend `survey.raw.options`"
    if "cannot load MPI library" in printed:
        return f"qsonic finds no MPI; install one with: {_INSTALL}"
    if fault := re.search(r"(?:- (?:ERROR|CRITICAL): |^(?=\w+(?:Error|Exception): ))(.+)", printed, re.M):
        return f"qsonic failed: {fault[1].removesuffix('. Abort.')}"
    what = f"qsonic stopped with status {status}" if status > 0 else "a process of qsonic was killed"
    return (
        f"{what} and left no message, as when memory runs out; "
        f"qsonic needs about {job.megabytes(1)} MB on one core, and more on several"
    )


def _count_outcomes(job: QsonicJob, continuum_catalogue: Path, printed: str) -> Tally:
    """Count the quasars that qsonic cut or could not fit, and whether it failed to converge."""
    from qmle.tables.column_names import QUASAR_ID
    from qmle.tables.table_file import read_table

    columns = read_table(continuum_catalogue, [QUASAR_ID]).cells
    tally = Tally()
    tally.add(desi_findings.CUT_BY_QSONIC, job.quasars - len(np.unique(columns["targetid"])))
    tally.add(desi_findings.CONTINUUM_NOT_FITTED, np.sum(~columns["cont_valid"]))
    if "has NOT converged" in printed:
        tally.add(desi_findings.QSONIC_NOT_CONVERGED)
    return tally


def _keep_deltas(out: Path, deltas: Path) -> None:
    """Move qsonic's output folder to `deltas`, without the files that hold no forest."""
    for file in out.iterdir():
        if file.stat().st_size <= _EMPTY_FITS_BYTES:
            file.unlink()
    deltas.parent.mkdir(parents=True, exist_ok=True)
    shutil.rmtree(deltas, ignore_errors=True)
    shutil.move(out, deltas)
