from functools import partial
from pathlib import Path

from job import logged

from qmle.mocks.raw_files import write_catalogues, write_piece
from qmle.mocks.raw_settings import RawMocks
from qmle.run.workers import run_jobs

with logged(snakemake.log[0]):
    mocks, folder = RawMocks.model_validate_json(snakemake.params.mocks), Path(snakemake.output[0])
    write = partial(write_piece, mocks, folder=folder)
    files = list(run_jobs(write, range(mocks.pieces), min(snakemake.threads, mocks.pieces)))
    write_catalogues(mocks, folder)
    print(f"{mocks.count} quasars in {len(files)} files")
