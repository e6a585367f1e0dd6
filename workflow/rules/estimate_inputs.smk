# The files, params and resources of the rules in estimate.smk.

from functools import wraps

from snakemake.exceptions import IncompleteCheckpointException

from qmle.digest import digest
from qmle.run.resources import bootstrap_megabytes, bootstrap_seconds

# Starting a worker costs about this many seconds, so a batch gets no more cores than it can feed.
LEAST_SECONDS_PER_CORE = 3


def estimate(run):
    return f"{RESULTS}/estimates/{run}/power.fits"


def solved(run, iteration):
    return f"{RESULTS}/estimates/{run}/iteration{iteration}/power.fits"


def planned(run):
    """The run, once its batches are known. In a cluster job, a survey's checkpoint has ended already."""
    if run.has_a_plan_file and not IS_JOB:
        checkpoints.plan.get(run=run.name)
    return run


def zero_until_planned(function):
    """A decorator for the threads or a resource of a job whose size comes from the plan.

    A dry run asks for these before the plan is made. Snakemake can wait for a checkpoint in inputs and
    params, but fails on one here. A job that really starts has its plan, and so never gets the zero.
    """

    @wraps(function)
    def size(wildcards, **keywords):
        try:
            return function(wildcards, **keywords)
        except IncompleteCheckpointException:
            return 0

    return size


def batch_of(wildcards):
    batches = planned(run_of(wildcards)).batches
    if int(wildcards.batch) >= len(batches):
        sys.exit(f"qmle: error: the run {wildcards.run} has only the batches 0 to {len(batches) - 1}")
    return batches[int(wildcards.batch)]


def accumulator_of(wildcards):
    """The run whose batches this one solves: itself, unless an earlier run has the same sums."""
    return planned(run_of(wildcards).accumulated_by(int(wildcards.iteration)))


def made_spectra(wildcards):
    """Neither a survey's files nor its plan are inputs: a batch reruns only when its digest changes."""
    return [f"{RESULTS}/{path}" for path in planned(run_of(wildcards)).made_spectra(int(wildcards.batch))]


def accumulated(wildcards):
    run = accumulator_of(wildcards)
    folder = f"{RESULTS}/estimates/{run.name}/iteration{wildcards.iteration}"
    return [f"{folder}/batch{batch}.npz" for batch in range(len(run.batches))]


def previous_iteration(wildcards):
    iteration = int(wildcards.iteration)
    return [solved(wildcards.run, iteration - 1)] if iteration > 1 else []


def fitted_fiducial(wildcards):
    return [f"{RESULTS}/estimates/{wildcards.run}/fiducial.json"] if run_of(wildcards).fiducial_from else []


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


def code_of_batches(wildcards):
    entry = run_of(wildcards).batch_module
    return batch_code_digest(entry, "qmle.inference.smoothing", "qmle.results.accumulation")


@zero_until_planned
def batch_cores(wildcards):
    """On one machine, a run with fewer batches than cores shares out the cores that are left."""
    run = planned(run_of(wildcards))
    cores = run.cores_per_job
    if run.has_a_plan_file and not is_on_a_cluster():
        can_feed = int(batch_of(wildcards).seconds / LEAST_SECONDS_PER_CORE)
        cores = max(cores, min(local_cores() // len(run.batches), can_feed))
    return min(cores, max(batch_of(wildcards).forests, 1))


def local_cores():
    try:
        return workflow.cores
    except WorkflowError:  # A report, for one, needs no --cores.
        return 1


@zero_until_planned
def batch_memory(wildcards, threads, attempt):
    return within_node(megabytes(batch_of(wildcards).megabytes, max(threads, 1), attempt))


@zero_until_planned
def batch_minutes(wildcards, threads, attempt):
    return minutes(batch_of(wildcards).seconds / max(threads, 1), attempt)


@zero_until_planned
def bootstrap_memory(wildcards, attempt):
    largest = max(batch.forests for batch in accumulator_of(wildcards).batches)
    return within_node(megabytes(bootstrap_megabytes(run_of(wildcards).settings, largest), 1, attempt))


@zero_until_planned
def bootstrap_minutes(wildcards, attempt):
    forests = sum(batch.forests for batch in accumulator_of(wildcards).batches)
    return minutes(bootstrap_seconds(run_of(wildcards).settings, forests), attempt)
