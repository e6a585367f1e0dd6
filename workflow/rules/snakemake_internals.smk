# All that the rules need of Snakemake beyond its documented interface. Look here when raising its version.

import sys
from pathlib import Path

try:
    # Where we are another workflow's module, `workflow.basedir` is that workflow's folder.
    ROOT = Path(str(workflow.current_basedir)).parents[1]
    if workflow.modifier.is_main_snakefile():
        # The config files and keys of the command line. The documented `config` has them only merged.
        GIVEN_CONFIG_FILES = list(workflow.config_settings.configfiles)
        GIVEN_CONFIG_KEYS = workflow.config_settings.config
    else:
        GIVEN_CONFIG_FILES = []
        GIVEN_CONFIG_KEYS = config
    _is_moved = workflow.modifier.path_modifier.replace_prefix("results/a", "output") != "results/a"
    # Each cluster job reads the rules again, to find its own. So does a light job without our profile.
    IS_JOB = not workflow.is_main_process
    IS_CLUSTER_JOB = workflow.remote_exec
    JOBS_HAVE_OWN_ENVIRONMENTS = bool(workflow.deployment_settings.deployment_method)
    # A profile could set a limit too, but the user's `--resources` would then take it away.
    limit_resource = workflow.register_resource
    # The keyword `ruleorder` takes only names that are spelled out.
    order_rules = workflow.ruleorder
    # Its value is known only once all the rules have been read.
    _non_local_exec = type(workflow).non_local_exec
except AttributeError as error:
    sys.exit(f"qmle: error: this Snakemake has changed ({error}); install snakemake=={TRIED_SNAKEMAKE}.*")

# The rules find plans and batches by their paths, and so cannot follow when Snakemake moves them.
if _is_moved:
    sys.exit("qmle: error: the module takes no `prefix` or `replace_prefix`; its key `name` names its folder")


def is_on_a_cluster():
    return IS_JOB or workflow.non_local_exec
