from job import logged

from qmle.paper.mock_jobs import mocks_of
from qmle.paper.stored_mocks import store_mocks

with logged(snakemake.log[0]):
    store_mocks(list(snakemake.output), mocks_of(snakemake.params.recipe, int(snakemake.wildcards.batch)))
    print(f"the mocks of {snakemake.params.recipe['mocks']}")
