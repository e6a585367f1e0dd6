from pathlib import Path

from job import logged

from qmle.desi.qsonic_inputs import prepare_inputs
from qmle.desi.qsonic_job import naming_the_log
from qmle.desi.raw_config import RawConfig

with logged(snakemake.log[0]), naming_the_log(snakemake.log[0]):
    raw = RawConfig.model_validate_json(snakemake.params.raw)
    calibration = next(map(Path, snakemake.params.calibration), None)
    job = prepare_inputs(raw, Path(snakemake.output.job).parent, calibration)
    print(
        f"{job.spectra} spectra of {job.quasars} quasars, from {job.observed[0]:g} to {job.observed[1]:g} Å"
    )
