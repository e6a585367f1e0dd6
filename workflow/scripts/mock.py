from job import logged

from qmle.io.spectra.mock_batches import write_batch
from qmle.pipeline.paper.jobs import mocks_of

with logged(snakemake):
    write_batch(snakemake.output[0], mocks_of(snakemake.params.recipe, int(snakemake.wildcards.batch)))
    print(f"the mocks of {snakemake.params.recipe['mocks']}")
