# The files, params and resources of survey.smk and survey_outputs.smk.

from qmle.run.resources import READER_MEGABYTES, index_seconds


def survey_cores(wildcards):
    """The cores of a job on which all others wait."""
    return SURVEY.batch_size.cores if is_on_a_cluster() else local_cores()


def made_deltas(wildcards):
    source = run_of(wildcards).source
    return source.paths if source.is_made_by_a_job else []


def notes_of_qsonic(wildcards):
    return [f"{RESULTS}/qsonic/{Path(folder).name}/notes.json" for folder in made_deltas(wildcards)]


def identity_of_files(wildcards):
    """Snakemake's own test, by the time of modification, misses `cp -p`, `rsync -a` and a changed link."""
    return "" if IS_JOB else run_of(wildcards).identity_of_files


def sample_fit(wildcards):
    """The mean flux or the continuum's template, if the rule `mean_flux` must fit one."""
    is_fitted = run_of(wildcards).settings.input.needs_first_pass
    return [f"{RESULTS}/plans/{wildcards.run}/mean_flux.json"] if is_fitted else []


def index_memory(wildcards, threads, attempt):
    return within_node(megabytes(READER_MEGABYTES, threads, attempt))


def index_minutes(wildcards, threads, attempt):
    files, size = (0, 0) if IS_JOB else run_of(wildcards).source.extent()
    return minutes(index_seconds(files, size) / max(min(threads, files), 1), attempt)


def shown(path, caption, category, **labels):
    """An output that the report shows. An earlier one stays until the new one is whole."""
    labels = labels | {"file": Path(path).name}
    return report(
        update(RESULTS / path), caption=f"../captions/{caption}.rst", category=category, labels=labels
    )


def optional_outputs(settings):
    files = []
    if settings.splits:
        files += [shown("splits.png", "splits", "Splits"), shown("splits.ecsv", "splits_table", "Splits")]
    if settings.systematics.asked:
        files += [shown("budget.png", "budget", "Error budget")]
    if settings.input.fits_mean_flux:
        files += [shown("mean_flux.png", "mean_flux", "Diagnostics")]
    if settings.input.continuum is not None:
        files += [shown("continuum.png", "continuum", "Diagnostics")]
    return files


def estimates_of(variant=None):
    return [estimate(run) for run in SURVEY.runs_of(variant)]
