"""Run qsonic on the job's cores, and turn its failures into one line."""

import json
import os
import platform
import shlex
import shutil
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import numpy as np

from qmle.errors import QmleError
from qmle.pipeline.raw import launch
from qmle.pipeline.raw.coverage import check_calibration_file
from qmle.pipeline.raw.job import Job, read_job
from qmle.pipeline.raw.messages import INSTALL, failure, require_qsonic
from qmle.pipeline.raw.tables import read_table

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


def _run(job: Job, scratch: Path, compiled: Path, cores: int) -> str:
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


def _count_outcomes(job: Job, path: Path, printed: str) -> dict[str, int]:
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
