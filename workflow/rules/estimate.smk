# Every estimate: accumulate → solve → convergence → bootstrap → result.
#
# A run's `recipe` tells a job where its forests and settings come from.
# Later steps have the higher priority, so that runs finish one after another.


include: "estimate_inputs.smk"


wildcard_constraints:
    run=r"[\w.+-]+",
    iteration=r"[1-9]\d*",
    batch=r"\d+",


rule accumulate:
    input:
        spectra=made_spectra,
        previous=previous_iteration,
        fiducial=fitted_fiducial,
    output:
        RESULTS / "estimates/{run}/iteration{iteration}/batch{batch}.npz",
    log:
        RESULTS / "logs/{run}/iteration{iteration}/accumulate{batch}.log",
    benchmark:
        RESULTS / "benchmarks/{run}/iteration{iteration}/accumulate{batch}.tsv"
    priority: 1
    conda:
        ENVIRONMENT
    threads: batch_cores
    resources:
        mem_mb=batch_memory,
        runtime=batch_minutes,
    params:
        recipe=lambda wildcards: planned(run_of(wildcards)).recipe,
        digest=lambda wildcards: batch_of(wildcards).digest,
        code=code_of_batches,
    script:
        "../scripts/accumulate.py"


rule solve:
    input:
        batches=accumulated,
        previous=previous_iteration,
        fiducial=fitted_fiducial,
    output:
        RESULTS / "estimates/{run}/iteration{iteration}/power.fits",
    log:
        RESULTS / "logs/{run}/iteration{iteration}/solve.log",
    priority: 2
    localrule: True
    resources:
        own_process=1,
    params:
        recipe=lambda wildcards: accumulator_of(wildcards).recipe,
        smoothing=lambda wildcards: run_of(wildcards).settings.smoothing,
        digests=lambda wildcards: [batch.digest for batch in accumulator_of(wildcards).batches],
        counted=lambda wildcards: digest(accumulator_of(wildcards).tally.to_entries()),
        code=code("qmle.run.iteration", "qmle.results.power_fits"),
    run:
        from qmle.run.workflow_steps import solve_iteration

        with light_job(log):
            solve_iteration(run_of(wildcards), input.batches, input.previous, input.fiducial, output[0])


checkpoint convergence:
    input:
        rules.solve.output,
    output:
        RESULTS / "estimates/{run}/iteration{iteration}/convergence.txt",
    log:
        RESULTS / "logs/{run}/iteration{iteration}/convergence.log",
    priority: 2
    localrule: True
    resources:
        own_process=1,
    run:
        from qmle.run.workflow_steps import write_verdict

        with light_job(log):
            write_verdict(input[0], output[0])


rule bootstrap:
    input:
        result=rules.solve.output[0],
        batches=accumulated,
    output:
        RESULTS / "estimates/{run}/iteration{iteration}/bootstrap.fits",
    log:
        RESULTS / "logs/{run}/iteration{iteration}/bootstrap.log",
    benchmark:
        RESULTS / "benchmarks/{run}/iteration{iteration}/bootstrap.tsv"
    priority: 2
    conda:
        ENVIRONMENT
    resources:
        mem_mb=bootstrap_memory,
        runtime=bootstrap_minutes,
    params:
        bootstrap=lambda wildcards: run_of(wildcards).settings.bootstrap.model_dump(),
        code=code("bootstrap.py"),
    script:
        "../scripts/bootstrap.py"


rule result:
    input:
        finished_estimate,
    output:
        # Snakemake would otherwise delete an earlier result before the new one is whole.
        update(RESULTS / "estimates/{run}/power.fits"),
    log:
        RESULTS / "logs/{run}/result.log",
    priority: 2
    localrule: True
    resources:
        own_process=1,
    params:
        iterations=lambda wildcards: run_of(wildcards).settings.iterations,
        code=code("qmle.results.power_fits"),
    run:
        from qmle.run.workflow_steps import finish_estimate

        with light_job(log):
            finish_estimate(input[0], params.iterations, output[0])
