"""Why exposures of a quasar make no pair: the words under which they are counted, and the cures."""

from qmle.records.sums import Tally

CARDS = {"exposure": "EXPID", "night": "NIGHT", "fiber": "FIBER", "petal": "PETAL_LOC"}
"""The fields of `Forest`, and the cards that they are read from."""
NO_PAIR = "quasars without a pair"
NO_PARTNER = "no partner"
ALONE = "no other usable exposure"
LOW_OVERLAP = "overlap below cross_exposure.min_overlap"
UNKNOWN = "picca's cards do not tell which exposure a table is"
UNKNOWN_CURE = (
    "picca lists all of a quasar's exposures in each table, so pairs are known to differ only where the "
    "whole list does. Set `cross_exposure: {differ_in: []}`, or use qsonic's `--exposures before`"
)


def same(field: str) -> str:
    return f"same {CARDS[field]}"


_CURES = {
    ALONE: (
        "The exposures of a quasar must share one ID, pass the cuts, and each have a table, as qsonic's "
        "`--exposures before` writes them. For coadds, remove `cross_exposure`"
    ),
    UNKNOWN: UNKNOWN_CURE,
    LOW_OVERLAP: "Lower `cross_exposure.min_overlap`, and check that each exposure covers the whole forest",
    same("exposure"): "Give each exposure of a quasar its own EXPID. For coadds, remove `cross_exposure`",
} | {
    same(field): f"Add exposures with another {card}, or take `{field}` out of `cross_exposure.differ_in`"
    for field, card in CARDS.items()
    if field != "exposure"
}


def why_no_pair(tally: Tally) -> str | None:
    """The message for an estimate that used nothing. None unless some exposure lacked only a partner."""
    lone = {reason: tally.skipped[f"{NO_PARTNER}: {reason}"] for reason in _CURES}
    if not any(lone.values()):
        return None
    reasons = "; ".join(f"{count} skipped: {reason}" for reason, count in tally.skipped.most_common())
    return (
        f"there is no pair of exposures to correlate ({reasons}). {_CURES[max(lone, key=lone.__getitem__)]}"
    )
