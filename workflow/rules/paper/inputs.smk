# The files, params and resources of shared_work.smk and measurements.smk.


def estimate_to_fit(wildcards):
    source = RUNS[run_of(wildcards).fiducial_from]
    return solved(source.name, source.settings.iterations)


def cohort_resources(cohort):
    def memory(wildcards, attempt):
        return megabytes(max(run.batches[int(wildcards.batch)].megabytes for run in cohort.runs), 1, attempt)

    def runtime(wildcards, attempt):
        return minutes(cohort.seconds(int(wildcards.batch)), attempt)

    return {"mem_mb": memory, "runtime": runtime}


def cohort_params(cohort):
    return {
        "recipes": lambda _: [run.recipe for run in cohort.runs],
        "digests": lambda wildcards: [run.batches[int(wildcards.batch)].digest for run in cohort.runs],
        "code": code("accumulate_together.py"),
    }
