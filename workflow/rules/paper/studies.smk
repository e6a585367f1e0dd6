# One rule for each entry of STUDY_INPUTS, one that fetches Table 1's data, and one that gathers the claims.

for target, inputs in STUDY_INPUTS.items():
    if target in OWN_MOCKS:

        rule:
            name:
                target
            output:
                study_outputs(target),
            log:
                f"{RESULTS}/logs/{target}.log",
            benchmark:
                f"{RESULTS}/benchmarks/{target}/study.tsv"
            conda:
                ENVIRONMENT
            resources:
                mem_mb=lambda wildcards, attempt: 1200 * attempt,
                runtime=lambda wildcards, attempt: minutes(120, attempt),
            params:
                **study_params(target),
            script:
                "../../scripts/study.py"

    else:

        rule:
            name:
                target
            input:
                **inputs,
            output:
                study_outputs(target),
            log:
                f"{RESULTS}/logs/{target}.log",
            localrule: True
            resources:
                own_process=1,
            params:
                **study_params(target),
            run:
                with light_job(log):
                    run_light_study(input, output, params)


rule download_published:
    output:
        "resources/published/{table}.dat",
    log:
        RESULTS / "logs/download/{table}.log",
    wildcard_constraints:
        # Only those that are missing, so that not even --forceall deletes a copy.
        table="|".join(MISSING_TABLES) or "none",
    localrule: True
    conda:
        ENVIRONMENT
    script:
        "../../scripts/download_published.py"


rule claims:
    input:
        claims_of_studies,
    output:
        RESULTS / "claims.ecsv",
        report(
            RESULTS / "claims.html",
            caption="../../captions/claims.rst",
            category="Claims",
            labels={"target": "claims"},
        ),
    log:
        RESULTS / "logs/claims.log",
    localrule: True
    resources:
        own_process=1,
    params:
        note=escaped_note,
        code=code("qmle.paper.study"),
    run:
        from qmle.paper.study_jobs import gather_claims

        with light_job(log):
            gather_claims(input, output, PAPER_NOTE)
