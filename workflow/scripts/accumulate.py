from pathlib import Path

from job import logged

from qmle.results.accumulation import Origin, weights_digest, write_accumulation
from qmle.run.workflow_run import with_fitted_fiducial

# Imports are a large part of a short job, so those that not every job needs stand where they are used.
with logged(snakemake.log[0]):
    recipe, batch = snakemake.params.recipe, int(snakemake.wildcards.batch)
    previous = theta = None
    if snakemake.input.previous:
        from qmle.inference.smoothing import smooth_theta
        from qmle.results.power_fits import read_result

        previous = read_result(snakemake.input.previous[0])
        theta = smooth_theta(previous)

    if "plan" in recipe:
        from qmle.run.batches import accumulate_batch
        from qmle.run.plan_file import read_members, read_plan_settings

        settings = read_plan_settings(Path(recipe["plan"]))
        (members,) = read_members(Path(recipe["plan"]), [batch])
        sums = accumulate_batch(members, settings, theta, snakemake.threads)
    else:
        from qmle.paper.mock_jobs import accumulate_mocks, settings_of

        settings = with_fitted_fiducial(settings_of(recipe), snakemake.input.fiducial)
        sums = accumulate_mocks(recipe, batch, settings, theta, list(snakemake.input.spectra))

    origin = Origin(batch=batch, spectra=snakemake.params.digest, weights=weights_digest(previous))
    write_accumulation(Path(snakemake.output[0]), sums, settings, origin)
    print(f"{sums.forests} forests used, {sums.tally.skipped.total()} skipped, on {snakemake.threads} cores")
