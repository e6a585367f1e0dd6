# What the studies need besides estimates: fitted fiducials, forecasts, FFT powers and timings.


rule fit_fiducial:
    input:
        estimate_to_fit,
    output:
        RESULTS / "estimates/{run}/fiducial.json",
    log:
        RESULTS / "logs/{run}/fit_fiducial.log",
    priority: 2
    localrule: True
    resources:
        own_process=1,
    params:
        code=code("qmle.theory.fiducial_fit"),
    run:
        from qmle.paper.study_jobs import write_fitted_fiducial

        with light_job(log):
            write_fitted_fiducial(input[0], output[0])


rule forecast:
    output:
        RESULTS / "forecasts/{quality}.fits",
    log:
        RESULTS / "logs/forecast/{quality}.log",
    benchmark:
        RESULTS / "benchmarks/forecast/{quality}.tsv"
    wildcard_constraints:
        quality="sn[124]",
    conda:
        ENVIRONMENT
    resources:
        mem_mb=lambda wildcards, attempt: 1200 * attempt,
        runtime=lambda wildcards, attempt: minutes(60, attempt),
    params:
        settings=lambda _: PAPER.settings.model_dump_json(),
        mocks=lambda _: PAPER.mocks["forecast"].model_dump_json(),
        noise=lambda wildcards: getattr(PAPER.config.forecast_noise, wildcards.quality),
        code=code("forecast.py"),
    script:
        "../../scripts/forecast.py"


rule fft_power:
    output:
        RESULTS / "estimates/{run}/fft.npz",
    log:
        RESULTS / "logs/{run}/fft.log",
    benchmark:
        RESULTS / "benchmarks/{run}/fft.tsv"
    conda:
        ENVIRONMENT
    resources:
        mem_mb=lambda wildcards, attempt: 800 * attempt,
        runtime=lambda wildcards, attempt: minutes(2e-4 * run_of(wildcards).mocks.count, attempt),
    params:
        settings=lambda wildcards: run_of(wildcards).batch_settings_json,
        mocks=lambda wildcards: run_of(wildcards).mocks.model_dump_json(),
        chunks=PAPER.config.fft_chunks,
        code=code("fft_power.py"),
    script:
        "../../scripts/fft_power.py"


rule timing:
    output:
        RESULTS / "timing.json",
    log:
        RESULTS / "logs/timing.log",
    benchmark:
        RESULTS / "benchmarks/timing/timing.tsv"
    conda:
        ENVIRONMENT
    resources:
        mem_mb=lambda wildcards, attempt: 1500 * attempt,
        runtime=lambda wildcards, attempt: minutes(30 * PAPER.mocks["timing"].count, attempt),
    params:
        settings=lambda _: PAPER.settings.model_dump_json(),
        mocks=lambda _: PAPER.mocks["timing"].model_dump_json(),
        code=code("timing.py"),
    script:
        "../../scripts/timing.py"
