# Work that the paper's runs share. It changes no result.


# Most runs make their mocks as they go. Those that iterate read them from these files.
rule mock:
    output:
        temp(RESULTS / "mocks/{run}/batch{batch}.mocks"),
        temp(RESULTS / "mocks/{run}/batch{batch}.stand_ins"),
    log:
        RESULTS / "logs/{run}/mock{batch}.log",
    benchmark:
        RESULTS / "benchmarks/{run}/mock{batch}.tsv"
    conda:
        ENVIRONMENT
    resources:
        mem_mb=lambda wildcards, attempt: 600 * attempt,
        runtime=batch_minutes,
    params:
        recipe=lambda wildcards: {key: run_of(wildcards).recipe[key] for key in ("mocks", "blocks")},
        code=code("mock.py"),
    script:
        "../../scripts/mock.py"


# In place of `accumulate`, one job makes a batch of every run in a cohort.
for cohort in PAPER.cohorts:
    leader = cohort.runs[0].name

    rule:
        name:
            f"accumulate_with_{leader}"
        output:
            [f"{RESULTS}/estimates/{run.name}/iteration1/batch{{batch}}.npz" for run in cohort.runs],
        log:
            f"{RESULTS}/logs/{leader}/iteration1/together{{batch}}.log",
        benchmark:
            f"{RESULTS}/benchmarks/{leader}/iteration1/together{{batch}}.tsv"
        priority: 1
        conda:
            ENVIRONMENT
        resources:
            **cohort_resources(cohort),
        params:
            **cohort_params(cohort),
        script:
            "../../scripts/accumulate_together.py"

    order_rules(f"accumulate_with_{leader}", "accumulate")
