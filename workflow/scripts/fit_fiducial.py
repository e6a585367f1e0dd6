from pathlib import Path

from job import logged

from qmle.files.atomic import atomic_path
from qmle.results.power_fits import read_result
from qmle.theory.fiducial_fit import fit_pd13

with logged(snakemake), atomic_path(Path(snakemake.output[0])) as partial:
    result = read_result(snakemake.input[0])
    fit = fit_pd13(result.k, result.z, result.power, result.error)
    partial.write_text(fit.fiducial.model_dump_json())
    print(fit)
