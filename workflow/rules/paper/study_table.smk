# The figures and tables. Each is a target, which runs its function in qmle/paper/targets.py on some results.

import html

import yaml

from qmle.paper.published_spectra import TABLES as PUBLISHED_TABLES

PAPER_NUMBERS = yaml.safe_load((ROOT / "resources" / "paper_numbers.yaml").read_text())
PAPER_NOTE = PAPER.config.note or ""
PUBLISHED = {table: f"resources/published/{table}.dat" for table in PUBLISHED_TABLES}
MISSING_TABLES = [table for table, file in PUBLISHED.items() if not Path(file).exists()]
FORECASTS = {quality: f"{RESULTS}/forecasts/{quality}.fits" for quality in ("sn1", "sn2", "sn4")}
TIMING = {"timing": rules.timing.output[0]}


def first(*runs):
    return {run: estimate(run) for run in runs}


def every_repeat(*runs):
    return {run: [estimate(repeat) for repeat in PAPER.repeats(run)] for run in runs}


def every_iteration(*runs):
    """All iterations, converged or not. A pending checkpoint would keep all mocks on the disk."""
    iterations = {run: range(1, PAPER.runs[run].settings.iterations + 1) for run in runs}
    return {
        run: [solved(repeat, i) for repeat in PAPER.repeats(run) for i in iterations[run]] for run in runs
    }


def fft_powers(*runs):
    return {f"fft_{run}": f"{RESULTS}/estimates/{run}/fft.npz" for run in runs}


STUDY_INPUTS = {
    "figure1": first("validation"),
    "figure2": first("desi_lite"),
    "figure3": TIMING,
    "figure4": {"sn2": FORECASTS["sn2"]},
    "figure5": first("masked", "gap"),
    "figure6": every_repeat("continuum", "continuum_marginalized"),
    "figure7": every_iteration("fiducial_true", "fiducial_none", "fiducial_refitted"),
    "table1": PUBLISHED,
    "table2": FORECASTS,
    "table3": FORECASTS,
    "independent_runs": every_repeat("desi_lite"),
    "bootstrap_errors": first("bootstrap"),
    "tridiagonal": first("desi_lite", "tridiagonal", "threshold") | TIMING,
    "noise_scaling": FORECASTS,
    "saddle_point": {},
    "continuum_limit": first("wrong_fiducial"),
    "fft": first("clean", "masked") | fft_powers("clean", "masked"),
    "resolution_matrix": first("matrix_cut", "matrix_folded"),
    "miscalibration": first("clean", "wrong_noise", "wrong_resolution"),
    "cross_exposure": {},
}
# Sets of mocks that a study makes and estimates itself.
OWN_MOCKS = {"cross_exposure": ["misreported_noise", "shared_noise"]}
FURTHER_TABLES = {"table2": ["model_power"], "table3": ["fisher_matrices"]}


def study_outputs(target):
    is_table = target.startswith("table")
    category = "Tables" if is_table else "Figures" if target.startswith("figure") else "Further studies"
    stem = f"{RESULTS}/{'tables' if is_table else 'figures'}/{target}"
    shown = report(
        stem + (".html" if is_table else ".png"),
        caption=f"../../captions/{target}.rst",
        category=category,
        labels={"target": target},
    )
    further = [f"{RESULTS}/tables/{table}.ecsv" for table in FURTHER_TABLES.get(target, [])]
    return [shown, stem + (".ecsv" if is_table else ".pdf"), *further, f"{RESULTS}/claims/{target}.ecsv"]


def escaped_note(wildcards):
    """Snakemake's report shows params as they are, inside a script element."""
    return html.escape(PAPER_NOTE)


def mocks_of_study(target):
    mocks = {run: PAPER.runs[run].mocks for run in STUDY_INPUTS[target] if run in PAPER.runs}
    mocks |= {name: PAPER.mocks[name] for name in OWN_MOCKS.get(target, [])}
    return {name: survey.model_dump_json() for name, survey in mocks.items()}


def code_of_study(target):
    from qmle.paper.targets import STUDIES

    return source_digest(STUDIES[target].__module__)


def study_params(target):
    """The params are functions, because Snakemake would look for wildcards in text."""
    return {
        "target": target,
        "paper": lambda _: PAPER_NUMBERS.get(target, {}),
        "mocks": lambda _: mocks_of_study(target),
        "note": escaped_note,
        "code": lambda _: code_of_study(target),
    }


def claims_of_studies(wildcards):
    """Table 1 is left out unless its data are here, so that the default run works offline."""
    if MISSING_TABLES:
        logger.warning(
            "Table 1 is left out: its data are not in resources/published/. "
            "The target `table1` downloads them from CDS."
        )
    return [
        f"{RESULTS}/claims/{target}.ecsv"
        for target in STUDY_INPUTS
        if target != "table1" or not MISSING_TABLES
    ]


def run_light_study(input, output, params):
    from qmle.paper.study_jobs import run_study

    run_study(params.target, dict(input.items()), output, params.mocks, params.paper, PAPER_NOTE)
