# Check the config, and define what all rules share.

import sys
from contextlib import contextmanager
from pathlib import Path

from snakemake.exceptions import WorkflowError

ROOT = Path(workflow.basedir)
# A checkout runs its own source, whichever qmle is installed.
if (ROOT / "src").is_dir():
    sys.path.insert(0, str(ROOT / "src"))

from qmle.errors import QmleError
from qmle.survey.survey_config import read_workflow_config
from qmle.run.workflow_process import make_python_safe_for_a_shell
from qmle.run.workflow_process import run_script
from qmle.run.resources import megabytes
from qmle.run.resources import minutes
from qmle.run.source_digest import source_digest


@contextmanager
def faults_as_one_line():
    try:
        yield
    except QmleError as error:
        sys.exit(f"qmle: error: {error}")


make_python_safe_for_a_shell()

with faults_as_one_line():
    CONFIG = read_workflow_config(
        [ROOT / "config" / "config.yaml", *map(Path, workflow.overwrite_configfiles)],
        workflow.config_settings.config,
    )

RESULTS = Path("results", CONFIG.name)
SCRIPTS = ROOT / "workflow" / "scripts"
ENVIRONMENT = str(ROOT / "workflow" / "envs" / "qmle.yaml")
# Each cluster job reads these files again, to find its one rule.
IS_JOB = not workflow.is_main_process
# Every estimate, by its name. survey.smk and paper.smk fill it.
RUNS = {}


def add_runs(runs):
    if taken := RUNS.keys() & runs.keys():
        sys.exit(f"qmle: error: setting paper.runs: two runs would be named {min(taken)}; rename one")
    RUNS.update(runs)


def run_of(wildcards):
    if wildcards.run not in RUNS:
        sys.exit(f"qmle: error: there is no run {wildcards.run}; the runs are {', '.join(RUNS)}")
    return RUNS[wildcards.run]


def code(script, *modules):
    """As a param, this reruns a rule when the code that it uses changes."""
    return lambda _: source_digest(SCRIPTS / script, *modules)


# Light jobs take turns. One that waited for its turn would keep a core from a heavy one.
workflow.register_resource("own_process", 1)


def light_job(script, input, output, params, log):
    """As `script:`, for a local rule whose work takes less time than starting Python would."""
    if not run_script(SCRIPTS / script, input=input, output=output, params=params, log=log):
        raise WorkflowError(f"see {log[0]}")


def refuse_paths_unsafe_on_a_cluster():
    """Snakemake quotes a remote job's paths as Python does, and a shell reads a few of those differently."""
    for path in map(str, [RESULTS, Path.cwd(), ROOT, *workflow.overwrite_configfiles]):
        if "\\" in repr(path) or ("'" in path and set(path) & set("$`")):
            sys.exit(
                f"qmle: error: {path}: on a cluster, a path cannot hold a backslash, "
                """or ' together with ", $ or `; rename or link it"""
            )
