# The paper's figures and tables, or the power spectrum of your own survey. See config/README.md.

from snakemake.utils import min_version

TRIED_SNAKEMAKE = "9.27"
min_version(TRIED_SNAKEMAKE)


# This defines ROOT, the folder of this file.
include: "workflow/rules/snakemake_internals.smk"


configfile: f"{ROOT}/config/config.yaml"


report: "workflow/captions/workflow.rst"


# This checks the config, and defines CONFIG, RESULTS and RUNS.
include: "workflow/rules/common.smk"
# The paper and a survey both estimate with these rules.
include: "workflow/rules/estimate.smk"


rule all:
    default_target: True
    input:
        lambda _: SURVEY_TARGETS if CONFIG.survey else rules.claims.output,
    localrule: True


if CONFIG.survey:

    include: "workflow/rules/survey.smk"

else:

    rule survey:
        input:
            lambda _: sys.exit(
                "qmle: error: the target `survey` needs the key `survey`; see config/survey.yaml"
            ),
        localrule: True


include: "workflow/rules/paper.smk"


onstart:
    if is_on_a_cluster():
        refuse_paths_unsafe_on_a_cluster()
