# What the studies need besides estimates: forecasts, FFT powers and timings.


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
        settings=lambda _: PLAN.settings.model_dump_json(),
        mocks=lambda _: PLAN.mocks["forecast"].model_dump_json(),
        noise=lambda wildcards: getattr(PLAN.paper.forecast_noise, wildcards.quality),
        code=code("forecast.py"),
    script:
        "../scripts/forecast.py"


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
        settings=settings_to_accumulate,
        mocks=lambda wildcards: run_of(wildcards).mocks.model_dump_json(),
        chunks=PLAN.paper.fft_chunks,
        code=code("fft_power.py"),
    script:
        "../scripts/fft_power.py"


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
        runtime=lambda wildcards, attempt: minutes(30 * PLAN.mocks["timing"].count, attempt),
    params:
        settings=lambda _: PLAN.settings.model_dump_json(),
        mocks=lambda _: PLAN.mocks["timing"].model_dump_json(),
        code=code("timing.py"),
    script:
        "../scripts/timing.py"
