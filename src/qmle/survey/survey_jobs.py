"""What the rules of a survey do, besides the estimates themselves. What they print goes to their logs."""

from collections.abc import Sequence
from pathlib import Path

from qmle.inference.comparison import compare_powers
from qmle.inference.error_budget import with_error_budget
from qmle.inference.sideband import subtract_sideband
from qmle.report.outputs import write_comparison, write_outputs
from qmle.report.summary import comparison_summary, summary
from qmle.result import Result
from qmle.results.power_fits import read_result
from qmle.settings.systematics import Systematics


def write_survey(
    estimates: Sequence[str], systematics: Systematics, variants: Sequence[str], folder: Path
) -> Result:
    """Write the survey's final files. `variants` are the results that its error budget names."""
    by_name = {Path(path).parent.name: read_result(path) for path in variants}
    result = with_error_budget(_less_its_sideband(estimates), systematics, by_name)
    write_outputs(result, folder)
    print(summary(result))
    return result


def write_variant(estimates: Sequence[str], folder: Path) -> Result:
    """Write a variant's final files, which have no error budget."""
    result = _less_its_sideband(estimates)
    write_outputs(result, folder)
    print(summary(result))
    return result


def compare_with_baseline(variant: str, baseline_estimates: Sequence[str]) -> None:
    """Write a variant's difference from the baseline into the variant's folder."""
    folder = Path(variant).parent
    baseline = _less_its_sideband(baseline_estimates)
    comparison = compare_powers(read_result(variant), baseline, names=(folder.name, "baseline"))
    write_comparison(comparison, folder)
    print(comparison_summary(comparison))


def _less_its_sideband(estimates: Sequence[str]) -> Result:
    """The result of the forests' estimate, which comes first, and of the side band's if there is one."""
    result, *sidebands = map(read_result, estimates)
    return subtract_sideband(result, sidebands[0]) if sidebands else result
