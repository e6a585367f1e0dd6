from pathlib import Path

from job import logged, settings_of

from qmle.estimator.accumulate import accumulate
from qmle.io.results.accumulation import Origin, write_accumulation
from qmle.io.spectra.mock_batches import read_batch
from qmle.pipeline.iteration import weights_digest
from qmle.sums import Tally

with logged(snakemake):
    settings, tally = settings_of(snakemake), Tally()
    previous = theta = None
    # Imports are a large part of a short job, so those that not every job needs wait until here.
    if snakemake.input.previous:
        from qmle.inference.smoothing import smooth_theta
        from qmle.io.results.power_fits import read_result

        previous = read_result(snakemake.input.previous[0])
        theta = smooth_theta(previous)
    if snakemake.params.files:
        from qmle.io.spectra import read_forests

        forests = (f for file in snakemake.params.files for f in read_forests(Path(file), settings, tally))
    else:
        forests = read_batch(snakemake.input.spectra[0])

    sums = accumulate(forests, settings, theta, tally=tally)
    batch = int(snakemake.wildcards.batch)
    origin = Origin(batch=batch, spectra=snakemake.params.digest, weights=weights_digest(previous))
    write_accumulation(Path(snakemake.output[0]), sums, settings, origin)
    print(f"{sums.forests} forests used, {sums.tally.skipped.total()} skipped")
