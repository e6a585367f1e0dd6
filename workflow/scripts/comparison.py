from pathlib import Path

from job import logged

from qmle.inference.budget.compare import compare
from qmle.io.results.power_fits import read_result
from qmle.pipeline.report.comparison import comparison_summary, write_comparison
from qmle.pipeline.survey.results import less_its_sideband

with logged(snakemake):
    folder = Path(snakemake.input.variant).parent
    variant, baseline = read_result(snakemake.input.variant), less_its_sideband(snakemake.input.baseline)
    comparison = compare(variant, baseline, names=(folder.name, "baseline"))
    write_comparison(comparison, folder)
    print(comparison_summary(comparison))
