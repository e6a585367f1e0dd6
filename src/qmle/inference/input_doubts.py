"""Warnings about the tables and masks beside the spectra: each that was given must have done something."""

from collections.abc import Iterator

from qmle.records import findings
from qmle.records.tally import Tally
from qmle.result import WarningRecord
from qmle.settings import Settings
from qmle.units import LYA_ANGSTROM
from qmle.wording import counted

# If this share of the absorbers lie at their quasars' own redshift, the column is not the absorbers'.
_MOST_AT_QUASAR_SHARE = 0.9


def input_warnings(settings: Settings, tally: Tally) -> Iterator[WarningRecord]:
    """The warnings about inputs that did nothing. `tally` must be the whole sample's, and not one batch's."""
    for key in settings.empty_tables:
        yield _warning_of_empty_table(key)
    yield from _check_frames(settings)
    yield from _check_absorbers(settings, tally)
    yield from _check_catalogue(tally)


def _warning_of_empty_table(key: str) -> WarningRecord:
    return WarningRecord(
        "empty_table",
        f"The table of {key} has no rows, so it does nothing. Check its file, or remove the setting.",
    )


def _check_frames(settings: Settings) -> Iterator[WarningRecord]:
    """Warn of intervals that belong in the other frame. Sky lines that miss the forests are ordinary."""
    for frame, other in (("observed", "rest_frame"), ("rest_frame", "observed")):
        intervals = settings.masks.in_wrong_frame(frame, settings.bins.z_range)
        if intervals:
            low, high = intervals[0]
            yield WarningRecord(
                "wrong_frame",
                f"masks.{frame} has {counted(len(intervals), 'interval')} that no forest can meet, such as "
                f"{low:g} to {high:g} Å. Check the unit, and whether they belong under masks.{other}.",
            )


def _check_absorbers(settings: Settings, tally: Tally) -> Iterator[WarningRecord]:
    absorbers = settings.masks.absorbers
    if absorbers is None:
        return
    if not absorbers.z:
        yield _warning_of_empty_table("masks.absorbers")
        return
    # A side band lies beyond the reach of any absorber's Lyman lines.
    if settings.cuts.rest_frame is not None and settings.cuts.rest_frame[0] > LYA_ANGSTROM:
        return
    counts = tally.counts
    if not counts[findings.FORESTS_WITH_ABSORBERS]:
        example = absorbers.quasar[0] or f"the one at RA {absorbers.ra[0]}, DEC {absorbers.dec[0]}"
        yield WarningRecord(
            "no_absorber_masked",
            f"No forest is of a quasar in masks.absorbers, such as {example}, so no absorber is masked. Name "
            "its quasars as the spectra or `input.catalogue` do, or give both the positions RA and DEC.",
        )
    elif counts[findings.ABSORBERS_AT_QUASAR] > _MOST_AT_QUASAR_SHARE * counts[findings.ABSORBERS_MATCHED]:
        yield WarningRecord(
            "absorbers_at_quasar",
            "The absorbers in masks.absorbers lie at their quasars' own redshifts, so the table probably "
            "gives those. Head the column of the absorbers' redshifts Z_DLA.",
        )
    elif not counts[findings.ABSORBERS_MET] and not counts[findings.MASKED_ABSORBERS]:
        yield WarningRecord(
            "absorbers_outside_forests",
            "The quasars in masks.absorbers were found, but none of their absorbers lies in a forest, so no "
            "pixel is masked. Check the absorbers' redshifts.",
        )


def _check_catalogue(tally: Tally) -> Iterator[WarningRecord]:
    counts = tally.counts
    if any(counts[finding] for finding in findings.TAKEN_FROM_CATALOGUE):
        return
    if counts[findings.CATALOGUE_ROWS_MET]:
        yield WarningRecord(
            "catalogue_unused",
            "input.catalogue lists the quasars, but changed nothing. That is harmless if it only repeats the "
            "spectra's values. Otherwise it needs a column Z_QSO or RESOLVING_POWER, and "
            "`input.catalogue_first` to overrule the spectra's own values. Its "
            "resolution does not replace a resolution matrix unless `resolution: header` is set.",
        )
    elif counts[findings.NOT_IN_CATALOGUE]:
        yield WarningRecord(
            "no_quasar_in_catalogue",
            "No forest is of a quasar in input.catalogue, so it changed nothing. Name its quasars as the "
            "spectra do, or give both the positions RA and DEC.",
        )
