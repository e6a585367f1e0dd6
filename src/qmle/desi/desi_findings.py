"""Everything that is counted on the way from DESI's raw spectra to δ. A run's notes.json holds the counts."""

from collections.abc import Mapping

from qmle.records.tally import Tally, doubt, note

# Choosing the quasars.
OTHER_SURVEYS = note("other_surveys", "quasars of other surveys")
OTHER_PROGRAMS = note("other_programs", "rows of the catalogue whose program is not dark")
FURTHER_ROWS = note("further_rows", "rows of the catalogue that repeat a quasar under another tile or survey")
REGION_NOT_OBSERVED = note(
    "region_not_observed", "quasars whose {blue:g} to {red:g} Å lies outside the observed range"
)
NO_SPECTRUM = note("no_spectrum", "quasars of the catalogue that are not in their file of spectra")

# The calibration and the masks.
FEW_CALIBRATORS = note(
    "few_calibrators", "calibrating quasars where they are fewest, so few that their noise adds to the power"
)
DLAS_MASKED = note("dlas_masked", "DLAs masked")
WEAK_DLAS_MASKED = note(
    "weak_dlas_masked", "of the masked DLAs have log N_HI below 20.3, which DR1 left unmasked"
)
TROUGHS_MASKED = note("troughs_masked", "quasars whose BAL troughs were masked")
DLAS_READ = note("dlas_read", "DLAs in survey.raw.dlas")
DLAS_MERGED = note("dlas_merged", "DLAs within the core of another, and taken to be the same")
BAL_ROWS_READ = note("bal_rows_read", "rows in the table of survey.raw.bal")
SKY_INTERVALS_READ = note("sky_intervals_read", "intervals in survey.raw.sky_mask")
SKY_INTERVALS_MET = note(
    "sky_intervals_met", "observed intervals in survey.raw.sky_mask within the forests' range"
)
DLAS_MISPLACED = doubt(
    "dlas_misplaced",
    "quasars that survey.raw.dlas names, but places over 10″ away",
    "The ID was used where the position matched no other row. Check that the table is of these quasars",
)
SKY_MASK_EMPTY = doubt("sky_mask_empty", "tables of survey.raw.sky_mask without a row", "Check the file")
SKY_WRONG_FRAME = doubt(
    "sky_wrong_frame",
    "intervals in survey.raw.sky_mask that no forest can meet",
    "Check their unit, and give rest-frame intervals RF in a column FRAME",
)
WARNING_OF_NONE = {
    DLAS_MASKED: doubt("no_dla_masked", "tables of survey.raw.dlas that mask nothing", "Check its quasars"),
    TROUGHS_MASKED: doubt("no_bal_masked", "tables of survey.raw.bal that mask nothing", "Check its quasars"),
}
"""For the count of what a mask covered, the warning if it is zero."""

# What qsonic made of the quasars.
CUT_BY_QSONIC = note("cut_by_qsonic", "quasars that qsonic left out for low S/N or too few pixels")
CONTINUUM_NOT_FITTED = note("continuum_not_fitted", "spectra whose continuum qsonic could not fit")
QSONIC_NOT_CONVERGED = note(
    "qsonic_not_converged", "runs of qsonic that had not converged by their last iteration"
)

_DOUBTS = (DLAS_MISPLACED, SKY_MASK_EMPTY, SKY_WRONG_FRAME, *WARNING_OF_NONE.values())


def tally_of_notes(notes: Mapping[str, int]) -> Tally:
    """The tally in a run's notes.json, which holds each finding as its sentence."""
    doubts = {finding.sentence: finding for finding in _DOUBTS}
    tally = Tally()
    for sentence, count in notes.items():
        tally.add(doubts.get(sentence) or note("stored", sentence), count)
    return tally
