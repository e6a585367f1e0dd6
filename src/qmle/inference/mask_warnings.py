"""Masks that were asked for, and met nothing."""

from qmle.records.sums import Tally
from qmle.settings import Settings
from qmle.settings.masks import FORESTS_WITH_ABSORBERS


def mask_warnings(settings: Settings, tally: Tally) -> list[str]:
    """`tally` must be the whole sample's."""
    absorbers = settings.masks.absorbers
    if absorbers is None or not absorbers.quasar or tally.notes[FORESTS_WITH_ABSORBERS]:
        return []
    return [
        f"No forest is of a quasar in masks.absorbers, such as {absorbers.quasar[0]}, so no absorber is "
        "masked. Name its quasars as the spectra or `input.catalogue` do."
    ]
