"""How `qmle estimate` cuts its forests into batches."""

import small_survey

from qmle.preparation.intake import as_stack
from qmle.run.old_batching import cut_into_batches
from qmle.settings import parse_settings


def test_every_forest_is_in_one_batch_and_batches_grow_and_then_shrink():
    stacks = [as_stack(forest) for forest in small_survey.forests(5)] * 4000
    batches = list(cut_into_batches(iter(stacks), parse_settings(small_survey.KEYS)))
    assert [stack for batch in batches for stack in batch] == stacks
    sizes = [len(batch) for batch in batches]
    assert 4 * max(sizes[0], sizes[-2]) < max(sizes) < 0.05 * len(stacks)
