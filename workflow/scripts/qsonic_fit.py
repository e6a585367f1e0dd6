from pathlib import Path

from job import logged

from qmle.desi.qsonic_job import fit_continua, naming_the_log

with logged(snakemake.log[0]), naming_the_log(snakemake.log[0]):
    results = Path(snakemake.output.attributes).parent
    deltas = snakemake.output.get("deltas")
    fit_continua(results, deltas and Path(deltas), snakemake.resources.qsonic_processes)
