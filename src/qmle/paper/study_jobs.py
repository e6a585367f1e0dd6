"""The jobs that run a study, gather the claims and refit the fiducial. What they print goes to their logs."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from qmle.files.atomic import atomic_path
from qmle.paper.study import Inputs, Numbers, all_claims, write_outcome, write_table
from qmle.paper.targets import STUDIES
from qmle.report.style import house_style
from qmle.results.power_fits import read_result
from qmle.theory.fiducial_fit import fit_pd13


def run_study(
    target: str,
    inputs: Mapping[str, str | Sequence[str]],
    outputs: Sequence[str],
    mocks: Mapping[str, str],
    paper: Numbers,
    note: str,
) -> None:
    """Run the study of one target, and write its figure or tables and its claims.

    `inputs` and `mocks` become the study's `Inputs`, and `paper` holds the numbers that the paper states.
    `write_outcome` says what `outputs` and `note` are.
    """
    files = {name: [paths] if isinstance(paths, str) else list(paths) for name, paths in inputs.items()}
    with house_style():
        outcome = STUDIES[target](Inputs(files, mocks), paper)
        write_outcome(outcome, [Path(path) for path in outputs], note)
    print(*outcome.claims, sep="\n")


def gather_claims(inputs: Sequence[str], outputs: Sequence[str], note: str) -> None:
    """Join the studies' tables of claims into one, in each format that `outputs` names."""
    claims = all_claims([Path(path) for path in inputs])
    for path in outputs:
        write_table(claims, Path(path), note)
    print(claims.meta["summary"])


def write_fitted_fiducial(estimate: str, output: str) -> None:
    """Fit the PD13 form to an estimate, and write it as the JSON of the setting `fiducial`."""
    result = read_result(estimate)
    fit = fit_pd13(result.k, result.z, result.power, result.error)
    with atomic_path(Path(output)) as partial:
        partial.write_text(fit.fiducial.model_dump_json())
    print(fit)
