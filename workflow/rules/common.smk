# Check the config, and define what all rules share.

import re
import sys
import threading
from contextlib import contextmanager
from pathlib import Path

from snakemake.exceptions import WorkflowError
from threadpoolctl import threadpool_limits

# A checkout runs its own source, whichever qmle is installed.
if (ROOT / "src").is_dir():
    sys.path.insert(0, str(ROOT / "src"))

from qmle.errors import QmleError
from qmle.survey.survey_config import read_workflow_config
from qmle.run.job_process import logged, make_python_safe_for_a_shell, tell_jobs_of_snakemake, tune_memory
from qmle.run.resources import megabytes, minutes
from qmle.run.source_digest import batch_code_digest, source_digest


@contextmanager
def faults_as_one_line():
    try:
        yield
    except QmleError as error:
        sys.exit(f"qmle: error: {error}")


make_python_safe_for_a_shell()
tell_jobs_of_snakemake()
tune_memory()

with faults_as_one_line():
    CONFIG = read_workflow_config(
        [ROOT / "config" / "config.yaml", *map(Path, GIVEN_CONFIG_FILES)],
        GIVEN_CONFIG_KEYS,
    )

RESULTS = Path("results", CONFIG.name)
SCRIPTS = ROOT / "workflow" / "scripts"
ENVIRONMENT = str(ROOT / "workflow" / "envs" / "qmle.yaml")
# Every estimate, by its name. survey.smk and paper.smk fill it.
RUNS = {}
NODE_MEGABYTES = (CONFIG.survey and CONFIG.survey.node_memory_mb) or float("inf")


def within_node(request):
    """A request for memory in MB, cut to what a node has. SLURM would refuse a larger one outright."""
    return min(request, NODE_MEGABYTES)


def add_runs(runs):
    if taken := RUNS.keys() & runs.keys():
        raise QmleError(f"setting paper.runs: two runs would be named {min(taken)}; rename one")
    RUNS.update(runs)


def run_of(wildcards):
    if wildcards.run not in RUNS:
        sys.exit(f"qmle: error: there is no run {wildcards.run}; the runs are {', '.join(RUNS)}")
    return RUNS[wildcards.run]


def code(*entries):
    """A param that reruns its rule when these scripts or modules change, or any that they import."""
    return lambda _: source_digest(*(SCRIPTS / name if name.endswith(".py") else name for name in entries))


# Light jobs take turns. One that waited for its turn would keep a core from a heavy one.
limit_resource("own_process", 1)
LIGHT_JOB_LOCK = threading.Lock()


@contextmanager
def light_job(log):
    """For a rule that runs in Snakemake's own process, because its work is quicker than starting Python.

    Its log takes the output of the whole process, so only one such job may run at a time.
    """
    try:
        with LIGHT_JOB_LOCK, threadpool_limits(1), logged(log[0]):
            yield
    except SystemExit:
        raise WorkflowError(f"see {log[0]}") from None


def refuse_paths_unsafe_on_a_cluster():
    """Snakemake quotes a remote job's paths as Python does, and a shell reads a few of those differently."""
    for path in map(str, [RESULTS, Path.cwd(), ROOT, *GIVEN_CONFIG_FILES]):
        if "\\" in repr(path) or ("'" in path and set(path) & set("$`")):
            sys.exit(
                f"qmle: error: {path}: on a cluster, a path cannot hold a backslash, "
                """or ' together with ", $ or `; rename or link it"""
            )
