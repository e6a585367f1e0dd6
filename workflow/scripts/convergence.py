from pathlib import Path

from job import logged

from qmle.files.atomic import atomic_path
from qmle.results.power_fits import read_result

with logged(snakemake), atomic_path(Path(snakemake.output[0])) as partial:
    result = read_result(snakemake.input[0])
    partial.write_text("converged\n" if result.converged else "go on\n")
    print(f"delta chi = {result.delta_chi:.3g}, with the full Fisher matrix {result.delta_chi_fisher:.3g}")
