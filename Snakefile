# The paper's figures and tables, or the power spectrum of your own survey. See config/README.md.

from snakemake.utils import min_version

min_version("9.27")


configfile: f"{workflow.basedir}/config/config.yaml"


report: "workflow/captions/workflow.rst"


# This checks the config, and defines PLAN and RESULTS.
include: "workflow/rules/plan.smk"
include: "workflow/rules/paths.smk"
include: "workflow/rules/estimate.smk"
include: "workflow/rules/survey.smk"
include: "workflow/rules/measurements.smk"
include: "workflow/rules/study_table.smk"
include: "workflow/rules/studies.smk"


onstart:
    if workflow.non_local_exec:
        refuse_paths_unsafe_on_a_cluster()


rule all:
    default_target: True
    input:
        rules.survey.output if PLAN.has_survey else rules.claims.output,
    localrule: True
