"""What becomes of the splits, the quasars' shifts and the budget when a side band is subtracted."""

from dataclasses import replace

from qmle.inference.budget.systematics import apply_systematics
from qmle.result import Result


def with_both_budgets(difference: Result, sideband: Result) -> Result:
    """`difference` has the side band's power subtracted, and is otherwise still the forest's result.

    The side band cancels between a group and the rest, so each result's splits stand as they are.
    """
    shifts = None
    if difference.quasar_shifts is not None and sideband.quasar_shifts is not None:
        shifts = difference.quasar_shifts - sideband.quasar_shifts
    splits = [replace(split, name=f"{split.name} (side band)") for split in sideband.splits]
    both = replace(difference, quasar_shifts=shifts, splits=(*difference.splits, *splits))
    # PSMOOTH is weighted by the errors, which have grown, and some bins may have gone.
    return apply_systematics(both)
