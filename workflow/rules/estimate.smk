# Every estimate: mock → accumulate → solve → convergence → bootstrap → result.
#
# Each run has its own mock files, which one seed makes equal. So no run is ever redone for another's sake.
# Later steps have the higher priority, which keeps few mocks on the disk.


rule mock:
    output:
        temp(RESULTS / "mocks/{run}/batch{batch}.mocks"),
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
        mocks=lambda wildcards: run_of(wildcards).mocks.model_dump_json(),
        blocks=lambda wildcards: batch_of(wildcards).members,
        code=code("mock.py"),
    script:
        "../scripts/mock.py"


rule accumulate:
    input:
        spectra=spectra,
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
    resources:
        mem_mb=batch_memory,
        runtime=batch_minutes,
    params:
        settings=settings_to_accumulate,
        files=lambda wildcards: [] if isinstance(run_of(wildcards), MockRun) else batch_of(wildcards).members,
        digest=lambda wildcards: batch_of(wildcards).digest,
        # Mocks are gone once they are used, and with them the record of the code that made them.
        mock_code=lambda wildcards: isinstance(run_of(wildcards), MockRun) and code("mock.py")(wildcards),
        code=code("accumulate.py"),
    script:
        "../scripts/accumulate.py"


rule solve:
    input:
        batches=lambda wildcards: accumulated(wildcards.run, wildcards.iteration),
        previous=previous_iteration,
        fiducial=fitted_fiducial,
    output:
        RESULTS / "estimates/{run}/iteration{iteration}/power.fits",
    log:
        RESULTS / "logs/{run}/iteration{iteration}/solve.log",
    benchmark:
        RESULTS / "benchmarks/{run}/iteration{iteration}/solve.tsv"
    priority: 2
    localrule: True
    conda:
        ENVIRONMENT
    params:
        settings=settings_to_accumulate,
        smoothing=lambda wildcards: run_of(wildcards).settings.smoothing,
        digests=lambda wildcards: [batch.digest for batch in run_of(wildcards).batches],
        notes=lambda wildcards: run_of(wildcards).notes,
        code=code("solve.py"),
    script:
        "../scripts/solve.py"


checkpoint convergence:
    input:
        rules.solve.output,
    output:
        RESULTS / "estimates/{run}/iteration{iteration}/convergence.txt",
    log:
        RESULTS / "logs/{run}/iteration{iteration}/convergence.log",
    priority: 2
    localrule: True
    conda:
        ENVIRONMENT
    script:
        "../scripts/convergence.py"


rule fit_fiducial:
    input:
        estimate_to_fit,
    output:
        RESULTS / "estimates/{run}/fiducial.json",
    log:
        RESULTS / "logs/{run}/fit_fiducial.log",
    priority: 2
    localrule: True
    conda:
        ENVIRONMENT
    params:
        code=code("fit_fiducial.py"),
    script:
        "../scripts/fit_fiducial.py"


rule bootstrap:
    input:
        result=rules.solve.output[0],
        batches=lambda wildcards: accumulated(wildcards.run, wildcards.iteration),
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
        mem_mb=run_memory,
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
    conda:
        ENVIRONMENT
    params:
        iterations=lambda wildcards: run_of(wildcards).settings.iterations,
        code=code("result.py"),
    script:
        "../scripts/result.py"
