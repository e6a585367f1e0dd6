# Check the config, and say how jobs get their code, settings and resources.

import math
import sys
from pathlib import Path

from snakemake.utils import update_config

ROOT = Path(workflow.basedir)
# A checkout runs its own source, whichever qmle is installed.
if (ROOT / "src").is_dir():
    sys.path.insert(0, str(ROOT / "src"))

from qmle.errors import QmleError
from qmle.io.results.accumulation import accumulation_settings
from qmle.io.text import read_text
from qmle.io.config.yaml_text import parse_yaml
from qmle.pipeline.config import make_plan
from qmle.pipeline.interpreter import make_python_safe_for_a_shell
from qmle.pipeline.source_digest import source_digest

make_python_safe_for_a_shell()

try:
    # Snakemake reads 010 as 8, and lets the last of two equal keys win. So the files are read again.
    keys = {}
    for file in map(Path, [ROOT / "config" / "config.yaml", *workflow.overwrite_configfiles]):
        update_config(keys, parse_yaml(read_text(file), file))
    update_config(keys, workflow.config_settings.config)
    PLAN = make_plan(keys)
    for name in PLAN.runs.keys() & {"forest", "sideband"}:
        PLAN.runs[name].batches
except QmleError as error:
    sys.exit(f"qmle: error: {error}")

RESULTS = Path("results", PLAN.name)
ENVIRONMENT = "../envs/qmle.yaml"


def code(script, *modules):
    """As a param, this reruns a rule when the code that it uses changes."""
    return lambda _: source_digest(ROOT / "workflow" / "scripts" / script, *modules)


def run_of(wildcards):
    return PLAN.runs[wildcards.run]


def batch_of(wildcards):
    return run_of(wildcards).batches[int(wildcards.batch)]


def settings_to_accumulate(wildcards):
    """Without those that act later, so that changing them reruns no batch."""
    return accumulation_settings(run_of(wildcards).settings).model_dump_json()


def batch_memory(wildcards, attempt):
    return attempt * run_of(wildcards).megabytes(batch_of(wildcards).forests)


def run_memory(wildcards, attempt):
    run = run_of(wildcards)
    return attempt * run.megabytes(max(batch.forests for batch in run.batches))


def minutes(seconds, attempt):
    """Enough for a core three times slower than the cost model's, and twice that on each retry."""
    return math.ceil((5 + 3 * seconds / 60) * 2 ** (attempt - 1))


def batch_minutes(wildcards, attempt):
    return minutes(batch_of(wildcards).seconds, attempt)


def bootstrap_minutes(wildcards, attempt):
    run = run_of(wildcards)
    terms = 4 * run.settings.bins.shape[1] * sum(batch.forests for batch in run.batches)
    return minutes(terms * run.settings.bootstrap.realizations / 2e10, attempt)
