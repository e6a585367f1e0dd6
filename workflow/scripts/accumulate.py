from pathlib import Path

from job import client_of, logged, with_fitted_fiducial

from qmle.results.accumulation import Origin, weights_digest, write_accumulation

with logged(snakemake):
    client, batch = client_of(snakemake), int(snakemake.wildcards.batch)
    recipe = snakemake.params.recipe | {"spectra": list(snakemake.input.spectra)}
    settings = with_fitted_fiducial(client.settings_of(recipe), snakemake)
    previous = theta = None
    # Imports are a large part of a short job, so those that not every job needs wait until here.
    if snakemake.input.previous:
        from qmle.inference.smoothing import smooth_theta
        from qmle.results.power_fits import read_result

        previous = read_result(snakemake.input.previous[0])
        theta = smooth_theta(previous)

    sums = client.accumulate_batch(recipe, batch, settings, theta, snakemake.threads)
    origin = Origin(batch=batch, spectra=snakemake.params.digest, weights=weights_digest(previous))
    write_accumulation(Path(snakemake.output[0]), sums, settings, origin)
    print(f"{sums.forests} forests used, {sums.tally.skipped.total()} skipped, on {snakemake.threads} cores")
