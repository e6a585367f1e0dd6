# Raw DESI spectra: raw_inputs → qsonic → deltas, with a calibration first if one is wanted. See docs/desi.md.

from qmle.desi.qsonic_job import read_job, require_qsonic
from qmle.desi.fit_plan import RawPlan

RAW = RawPlan(SURVEY.raw, RESULTS)
QSONIC = RESULTS / "qsonic"
DESI_ENVIRONMENT = str(ROOT / "workflow" / "envs" / "desi.yaml")
MOCK_SECONDS_PER_QUASAR = 0.02

if not IS_JOB:
    with faults_as_one_line():
        if RAW.fits and not JOBS_HAVE_OWN_ENVIRONMENTS:
            require_qsonic()
        IDENTITIES = {name: fit.identity for name, fit in RAW.fits.items()}


def one_of(names):
    return "|".join(map(re.escape, names)) or "(?!)"


def mocks_of_fit(wildcards):
    folder = RAW.fits[wildcards.fit].mocks
    return [str(folder)] if folder else []


def calibration_of_fit(wildcards):
    name = RAW.fits[wildcards.fit].calibration
    return [f"{QSONIC}/{name}/attributes.fits"] if name else []


def qsonic_processes(wildcards, input, threads, attempt):
    with faults_as_one_line():
        return read_job(Path(input.job)).processes_on_node(threads, NODE_MEGABYTES, attempt)


def qsonic_memory(wildcards, input, threads, attempt):
    processes = qsonic_processes(wildcards, input, threads, attempt)
    return within_node(attempt * read_job(Path(input.job)).megabytes(processes))


def qsonic_minutes(wildcards, input, threads, attempt):
    processes = qsonic_processes(wildcards, input, threads, attempt)
    return minutes(read_job(Path(input.job)).seconds(processes), attempt)


def raw_mock_minutes(wildcards, threads, attempt):
    return minutes(MOCK_SECONDS_PER_QUASAR * RAW.mocks[wildcards.mocks].count / threads, attempt)


# Local, so that a fault in a catalogue shows at once and on the terminal.
rule raw_inputs:
    input:
        mocks_of_fit,
    output:
        tables=directory(QSONIC / "{fit}/inputs"),
        job=QSONIC / "{fit}/job.json",
    log:
        RESULTS / "logs/{fit}/raw_inputs.log",
    wildcard_constraints:
        fit=one_of(RAW.fits),
    priority: 2
    localrule: True
    conda:
        DESI_ENVIRONMENT
    params:
        raw=lambda wildcards: RAW.fits[wildcards.fit].raw.model_dump_json(),
        calibration=calibration_of_fit,
        identity=lambda wildcards: "" if IS_JOB else IDENTITIES[wildcards.fit],
        code=code("raw_inputs.py"),
    script:
        "../scripts/raw_inputs.py"


rule qsonic:
    input:
        tables=QSONIC / "{fit}/inputs",
        job=QSONIC / "{fit}/job.json",
        calibration=calibration_of_fit,
    output:
        deltas=directory(RESULTS / "deltas/{fit}"),
        attributes=QSONIC / "{fit}/attributes.fits",
        continua=QSONIC / "{fit}/continuum_chi2_catalog.fits",
        notes=QSONIC / "{fit}/notes.json",
    log:
        RESULTS / "logs/{fit}/qsonic.log",
    benchmark:
        RESULTS / "benchmarks/{fit}/qsonic.tsv"
    wildcard_constraints:
        fit=one_of(name for name in RAW.fits if name not in RAW.calibrations),
    conda:
        DESI_ENVIRONMENT
    threads: survey_cores
    resources:
        mem_mb=qsonic_memory,
        runtime=qsonic_minutes,
        qsonic_processes=qsonic_processes,
    params:
        code=code("qsonic_fit.py"),
    script:
        "../scripts/qsonic_fit.py"


# The same, but nothing needs its deltas.
use rule qsonic as calibration with:
    output:
        attributes=QSONIC / "{fit}/attributes.fits",
        continua=QSONIC / "{fit}/continuum_chi2_catalog.fits",
        notes=QSONIC / "{fit}/notes.json",
    wildcard_constraints:
        fit=one_of(RAW.calibrations),


rule raw_mocks:
    output:
        directory(RESULTS / "raw_mocks/{mocks}"),
    log:
        RESULTS / "logs/{mocks}/raw_mocks.log",
    benchmark:
        RESULTS / "benchmarks/{mocks}/raw_mocks.tsv"
    wildcard_constraints:
        mocks=one_of(RAW.mocks),
    conda:
        ENVIRONMENT
    threads: survey_cores
    resources:
        mem_mb=lambda wildcards, threads, attempt: within_node(1000 * threads * attempt),
        runtime=raw_mock_minutes,
    params:
        mocks=lambda wildcards: RAW.mocks[wildcards.mocks].model_dump_json(),
        code=code("raw_mocks.py"),
    script:
        "../scripts/raw_mocks.py"


rule true_deltas:
    input:
        lambda wildcards: str(RAW.true_continua[wildcards.fit]),
    output:
        deltas=directory(RESULTS / "deltas/{fit}"),
        notes=QSONIC / "{fit}/notes.json",
    log:
        RESULTS / "logs/{fit}/true_deltas.log",
    wildcard_constraints:
        fit=one_of(RAW.true_continua),
    localrule: True
    conda:
        ENVIRONMENT
    script:
        "../scripts/true_deltas.py"


STUDY_VARIANTS = (
    "fitted_continuum",
    "true_continuum",
    "subset",
    "no_dla_mask",
    "no_bal_or_sky_mask",
    "all_dlas_masked",
)

if "forest" in RAW.mocks and "sideband" in RUNS and CONFIG.survey.variants.keys() >= set(STUDY_VARIANTS):

    include: "raw_study.smk"
