from pathlib import Path

from job import logged

from qmle.inference.comparison import compare_powers
from qmle.report.outputs import comparison_summary, write_comparison
from qmle.results.power_fits import read_result
from qmle.survey.survey_jobs import less_its_sideband

with logged(snakemake):
    folder = Path(snakemake.input.variant).parent
    variant, baseline = read_result(snakemake.input.variant), less_its_sideband(snakemake.input.baseline)
    comparison = compare_powers(variant, baseline, names=(folder.name, "baseline"))
    write_comparison(comparison, folder)
    print(comparison_summary(comparison))
