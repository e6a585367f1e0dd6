import json
from pathlib import Path

from job import logged

from qmle.records.findings import stored_tally
from qmle.results.accumulation import accumulation_settings
from qmle.run.index import read_index
from qmle.run.planning import BatchSize, plan_run
from qmle.settings.input import Input

with logged(snakemake):
    run, size = snakemake.params.run, BatchSize(**snakemake.params.size)
    index = read_index(Path(snakemake.input.forests))
    for path in snakemake.input.notes:
        index.tally.absorb(stored_tally({"notes": json.loads(Path(path).read_text())}))
    settings = accumulation_settings(run.settings)
    for path in snakemake.input.mean_flux:
        settings = settings.model_copy(update={"input": Input.model_validate_json(Path(path).read_text())})
    batches = plan_run(run.plan_file, index, settings, size, run.has_finished)
    for number, batch in enumerate(batches):
        print(f"batch {number}: {batch.forests} forests, about {batch.seconds:.0f} s of CPU")
