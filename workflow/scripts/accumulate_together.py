from pathlib import Path

from job import logged

from qmle.paper.mock_jobs import accumulate_together, settings_of
from qmle.results.accumulation import Origin, write_accumulation

with logged(snakemake.log[0]):
    recipes, batch = snakemake.params.recipes, int(snakemake.wildcards.batch)
    all_sums = accumulate_together(recipes, batch)
    for path, sums, recipe, digest in zip(
        snakemake.output, all_sums, recipes, snakemake.params.digests, strict=True
    ):
        write_accumulation(
            Path(path), sums, settings_of(recipe), Origin(batch=batch, spectra=digest, weights="")
        )
        print(f"{path}: {sums.forests} forests used, {sums.tally.skipped.total()} skipped")
