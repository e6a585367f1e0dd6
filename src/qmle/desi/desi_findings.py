"""Everything that is counted on the way from DESI's raw spectra to δ. A run's notes.json holds the counts."""

from qmle.records.tally import note

# Choosing the quasars.
OTHER_SURVEYS = note("other_surveys", "quasars of other surveys")
REGION_NOT_OBSERVED = note(
    "region_not_observed", "quasars whose {blue:g} to {red:g} Å lies outside the observed range"
)
NO_SPECTRUM = note("no_spectrum", "quasars of the catalogue that are not in their file of spectra")

# The calibration and the masks.
FEW_CALIBRATORS = note(
    "few_calibrators", "calibrating quasars where they are fewest, so few that their noise adds to the power"
)
DLAS_MASKED = note("dlas_masked", "DLAs masked")
TROUGHS_MASKED = note("troughs_masked", "quasars whose BAL troughs were masked")

# What qsonic made of the quasars.
CUT_BY_QSONIC = note("cut_by_qsonic", "quasars that qsonic left out for low S/N or too few pixels")
CONTINUUM_NOT_FITTED = note("continuum_not_fitted", "spectra whose continuum qsonic could not fit")
QSONIC_NOT_CONVERGED = note(
    "qsonic_not_converged", "runs of qsonic that had not converged by their last iteration"
)
