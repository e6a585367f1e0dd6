"""One line for whatever stops a run of qsonic."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec

from qmle.errors import QmleError
from qmle.pipeline.raw.job import Job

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


def failure(printed: str, status: int, job: Job) -> str | None:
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
