# Which files each step of an estimate needs.

from qmle.pipeline.runs import MockRun


wildcard_constraints:
    run="|".join(PLAN.runs),
    iteration=r"[1-9]\d*",
    batch=r"\d+",


def estimate(run):
    return f"{RESULTS}/estimates/{run}/power.fits"


def solved(run, iteration):
    return f"{RESULTS}/estimates/{run}/iteration{iteration}/power.fits"


def accumulated(run, iteration):
    batches = range(len(PLAN.runs[run].batches))
    return [f"{RESULTS}/estimates/{run}/iteration{iteration}/batch{batch}.npz" for batch in batches]


def spectra(wildcards):
    if isinstance(run_of(wildcards), MockRun):
        return [f"{RESULTS}/mocks/{wildcards.run}/batch{wildcards.batch}.mocks"]
    from qmle.io.spectra import on_disk

    return [str(on_disk(Path(file))) for file in batch_of(wildcards).members]


def previous_iteration(wildcards):
    iteration = int(wildcards.iteration)
    return [solved(wildcards.run, iteration - 1)] if iteration > 1 else []


def fitted_fiducial(wildcards):
    return [f"{RESULTS}/estimates/{wildcards.run}/fiducial.json"] if run_of(wildcards).fiducial_from else []


def estimate_to_fit(wildcards):
    source = PLAN.runs[run_of(wildcards).fiducial_from]
    return solved(source.name, source.settings.iterations)


def last_iteration(wildcards):
    """The first iteration that has converged, or else the last that is allowed."""
    most = run_of(wildcards).settings.iterations
    for iteration in range(1, most):
        verdict = checkpoints.convergence.get(run=wildcards.run, iteration=iteration).output[0]
        if Path(verdict).read_text().strip() == "converged":
            return iteration
    return most


def finished_estimate(wildcards):
    if run_of(wildcards).settings.bootstrap.realizations:
        return f"{RESULTS}/estimates/{wildcards.run}/iteration{last_iteration(wildcards)}/bootstrap.fits"
    return solved(wildcards.run, last_iteration(wildcards))


def survey_estimates(wildcards):
    if not PLAN.has_survey:
        sys.exit("qmle: error: the target `survey` needs the key `survey`; see config/survey.yaml")
    return [estimate(run) for run in ("forest", "sideband") if run in PLAN.runs]


def refuse_paths_unsafe_on_a_cluster():
    """Snakemake quotes a remote job's paths as Python does, and a shell reads a few of those differently."""
    runs = [run for run in PLAN.runs.values() if not isinstance(run, MockRun)]
    files = [file for run in runs for batch in run.batches for file in batch.members]
    for path in map(str, [RESULTS, Path.cwd(), ROOT, *files]):
        if "\\" in repr(path) or ("'" in path and set(path) & set("$`")):
            sys.exit(
                f"qmle: error: {path}: on a cluster, a path cannot hold a backslash, "
                """or ' together with ", $ or `; rename or link it"""
            )
