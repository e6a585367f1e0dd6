# Your own survey: index → plan → the rules of estimate.smk → survey_outputs.smk.

from dataclasses import asdict

from qmle.survey.survey_runs import SurveyPlan

with faults_as_one_line():
    SURVEY = SurveyPlan(CONFIG.survey, RESULTS)
    if not IS_JOB:
        SURVEY.check()
    add_runs(SURVEY.runs)

# The default target.
SURVEY_TARGETS = []


include: "survey_inputs.smk"


rule index:
    input:
        made_deltas,
        sample_fit=sample_fit,
    output:
        # The last index is kept, so that only new and changed files are read.
        update(RESULTS / "plans/{run}/index.npz"),
    log:
        RESULTS / "logs/{run}/index.log",
    benchmark:
        RESULTS / "benchmarks/{run}/index.tsv"
    conda:
        ENVIRONMENT
    threads: survey_cores
    resources:
        mem_mb=index_memory,
        runtime=index_minutes,
    params:
        paths=lambda wildcards: list(run_of(wildcards).source.paths),
        files=identity_of_files,
        settings=lambda wildcards: run_of(wildcards).reading_settings_json,
        code=code("index.py"),
    script:
        "../scripts/index.py"


# The first pass, for `input.mean_flux: fitted` and for `input.continuum: fitted`.
rule mean_flux:
    input:
        made_deltas,
    output:
        RESULTS / "plans/{run}/mean_flux.json",
    log:
        RESULTS / "logs/{run}/mean_flux.log",
    conda:
        ENVIRONMENT
    threads: survey_cores
    resources:
        mem_mb=index_memory,
        runtime=index_minutes,
    params:
        paths=lambda wildcards: list(run_of(wildcards).source.paths),
        files=identity_of_files,
        settings=lambda wildcards: run_of(wildcards).batch_settings_json,
        code=code("mean_flux.py"),
    script:
        "../scripts/mean_flux.py"


checkpoint plan:
    input:
        forests=lambda wildcards: f"{RESULTS}/plans/{run_of(wildcards).indexed_by.name}/index.npz",
        notes=notes_of_qsonic,
        sample_fit=sample_fit,
    output:
        # The last plan is kept, so that finished batches keep their forests and their numbers.
        update(RESULTS / "plans/{run}/plan.npz"),
    log:
        RESULTS / "logs/{run}/plan.log",
    priority: 2
    localrule: True
    resources:
        own_process=1,
    params:
        settings=lambda wildcards: run_of(wildcards).batch_settings_digest,
        size=asdict(SURVEY.batch_size),
        code=code("qmle.run.planning"),
    run:
        with light_job(log):
            run_of(wildcards).make_plan(input.forests, input.notes, input.sample_fit)


if SURVEY.raw:

    include: "raw.smk"


# These rules are local, and their outputs depend on the settings, which a cluster job does not read.
if not IS_CLUSTER_JOB:

    include: "survey_outputs.smk"
