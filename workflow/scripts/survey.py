from pathlib import Path

from job import logged

from qmle.inference.sideband import subtract_sideband
from qmle.io.results.power_fits import read_result
from qmle.pipeline.outputs import write_outputs
from qmle.pipeline.summary import summary

with logged(snakemake):
    result, *sidebands = map(read_result, snakemake.input)
    for sideband in sidebands:
        result = subtract_sideband(result, sideband)
    write_outputs(result, Path(snakemake.output[0]).parent)
    print(summary(result))
print(summary(result))
