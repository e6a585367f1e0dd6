"""All that the preparation and the estimator count, and what each input did.

docs/reference/warnings.md explains them.

These counts reach the solve through accumulation files, which store only their sentences. They stand in
one module so that `stored_tally` can give each sentence its record back.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from qmle.records.tally import Finding, FindingKind, Tally, doubt, note, skip


class Unusable(Exception):
    """Raised by a step of the preparation to skip a forest."""

    def __init__(self, reason: Finding) -> None:
        super().__init__(reason)
        self.reason = reason


# The census of a whole survey.

COPIES = skip("copies", "copies of another forest, which is used once")
UNMATCHED_IDS = note("unmatched_ids", "IDs in cuts.exclude_ids that match no forest")
NO_ID_MATCHED = doubt(
    "no_id_matched",
    "IDs in cuts.exclude_ids, of which not one matches a forest",
    "Use the files' own LOS_ID or TARGETID",
)
OVERLAPS = doubt(
    "overlaps",
    "tables that overlap another of the same quasar in wavelength",
    "They count its signal twice, so the Gaussian errors are too small. If they are single exposures, "
    "coadd them or set `cross_exposure`; if they are different quasars, give each its own ID",
)
TWINS = doubt(
    "twins",
    "forests with the δ of another, under another ID",
    "Both are used, so the errors are too small. "
    "If they are copies, give each once, or list one of each pair in cuts.exclude_ids",
)

# Pixels whose values cannot be used.

BAD_PIXELS = note("bad_pixels", "pixels masked for a NaN, an infinity or a negative IVAR")
HUGE_PIXELS = doubt(
    "huge_pixels",
    "pixels masked for a |δ| above 10⁸",
    "These outliers are fill values with IVAR > 0, and smaller ones may remain. "
    "Give them IVAR = 0, or set `cuts.outlier_sigma`",
)

# The resolution.

_SET_FIXED = "`resolution: {source: fixed, sigma: KM_PER_S}`"
NO_RESOLUTION = skip(
    "no_resolution",
    "no resolution (MEANRESO is absent, empty or not positive, and so is SPECRES)",
    f"Mend it, give a RESOLVING_POWER in a table named by `input.catalogue`, or set {_SET_FIXED}",
)
NO_MATRIX = skip("no_matrix", "no resolution matrix (RESOMAT)", f"Set `resolution: header`, or {_SET_FIXED}")
RESOLUTION_TOO_WIDE = skip(
    "resolution_too_wide",
    "a resolution that is no Gaussian σ in km/s, but more likely a resolving power",
    "Convert MEANRESO or resolution.sigma, or set `resolution: {source: fixed, resolving_power: R}`",
)
WARNING_OF_SKIP = {
    reason: doubt(f"skipped_for_{reason.code}", f"forests skipped for {reason.what}", reason.cure)
    for reason in (NO_RESOLUTION, NO_MATRIX, RESOLUTION_TOO_WIDE)
}
"""The reasons to skip a forest that point to a fault of its file, each with the warning that it brings."""
RESOLUTION_NEGATIVE = skip("resolution_negative", "the resolution is negative or not a number")
MATRIX_ALL_BAD = skip("matrix_all_bad", "the resolution matrix is zero, negative or NaN throughout")
MATRIX_ROWS_MASKED = note("matrix_rows_masked", "pixels masked for a zero, negative or NaN resolution row")
MATRIX_ROWS_FILLED = note(
    "matrix_rows_filled", "zero resolution rows under masks, filled in from their neighbours"
)
RESOLUTION_TOO_NARROW = doubt(
    "resolution_too_narrow",
    "forests whose resolution is under 4% of a pixel",
    "It is probably in Å or in pixels, and the power is then too low at high k. "
    "MEANRESO and resolution.sigma are a Gaussian σ in km/s",
)
MATRIX_NOT_NORMALISED = doubt(
    "matrix_not_normalised",
    "forests whose resolution matrix does not sum to one",
    "picca adds the matrices of exposures under `use non-coadded spectra`. "
    "Each was divided by its typical row sum; if that is the cause, nothing more is needed",
)
MATRIX_TOO_WIDE = doubt(
    "matrix_too_wide",
    "forests whose resolution matrix does not fit their pixels, being far wider than MEANRESO",
    "picca leaves it so when it rebins. "
    "MEANRESO was used in its place; for the matrix, make the deltas on the native grid",
)
MATRIX_TOO_NARROW = doubt(
    "matrix_too_narrow",
    "forests whose resolution matrix is far narrower than MEANRESO",
    "The matrix was used. If it belongs to other pixels, set `resolution: header`; "
    "otherwise MEANRESO is no Gaussian σ in km/s",
)

# Masks and cuts.

FORESTS_WITH_ABSORBERS = note("forests_with_absorbers", "forests of quasars that masks.absorbers lists")
MASKED_OBSERVED = note("masked_observed", "pixels masked by masks.observed")
MASKED_REST_FRAME = note("masked_rest_frame", "pixels masked by masks.rest_frame")
MASKED_ABSORBERS = note("masked_absorbers", "pixels masked by masks.absorbers")
CUT_OUTSIDE_Z_BINS = note("cut_outside_z_bins", "pixels cut outside the z bins")
CUT_OUTSIDE_REST_FRAME = note("cut_outside_rest_frame", "pixels cut outside cuts.rest_frame")
CUT_OUTLIERS = note("cut_outliers", "pixels masked as outliers")
CUT_FILL_VALUES = note("cut_fill_values", "pixels masked as fill values")
CUT_LYSPEQ_OUTLIERS = note("cut_lyspeq_outliers", "pixels masked as outliers by lyspeq's rule")
EXCLUDED = skip("excluded", "listed in cuts.exclude_ids")
OUTSIDE_Z_BINS = skip("outside_z_bins", "outside the z bins")
OUTSIDE_REST_FRAME = skip("outside_rest_frame", "outside cuts.rest_frame")
ONLY_OUTLIERS = skip("only_outliers", "nothing but outliers")
ONLY_FILL_VALUES = skip("only_fill_values", "nothing but fill values")
TOO_FEW_PIXELS = skip("too_few_pixels", "fewer than min_pixels unmasked pixels")
LOW_SNR = skip("low_snr", "mean S/N below cuts.min_snr")
ABSORBERS_MERGED = note("absorbers_merged", "absorbers within the core of another, and taken to be the same")

# The fit of each quasar's continuum.

NO_FLUX_TO_FIT = skip("no_flux_to_fit", "no continuum fitted: the forest's mean flux is not 5σ above zero")
CONTINUUM_NEAR_ZERO = skip(
    "continuum_near_zero", "no continuum fitted: its straight line falls below a quarter of its mean"
)
FAILED_FITS = (NO_FLUX_TO_FIT, CONTINUUM_NEAR_ZERO)

# What each table and mask did. The summary gathers these into a line for each.

OBSERVED_READ = note("observed_read", "intervals in masks.observed")
OBSERVED_MET = note("observed_met", "intervals in masks.observed that meet a forest")
REST_FRAME_READ = note("rest_frame_read", "intervals in masks.rest_frame")
REST_FRAME_MET = note("rest_frame_met", "intervals in masks.rest_frame that meet a forest")
ABSORBERS_READ = note("absorbers_read", "absorbers in masks.absorbers")
ABSORBERS_MATCHED = note("absorbers_matched", "absorbers in masks.absorbers towards these quasars")
ABSORBERS_MET = note("absorbers_met", "absorbers in masks.absorbers that meet a forest")
COUNTS_OF_MASK = {
    "observed": (OBSERVED_READ, OBSERVED_MET, MASKED_OBSERVED),
    "rest_frame": (REST_FRAME_READ, REST_FRAME_MET, MASKED_REST_FRAME),
    "absorbers": (ABSORBERS_READ, ABSORBERS_MET, MASKED_ABSORBERS),
}
"""For each key under `masks`, the counts of its rows, of those that met a forest, and of masked pixels."""
IDS_READ = note("ids_read", "IDs in cuts.exclude_ids")
CATALOGUE_ROWS_READ = note("catalogue_rows_read", "rows in input.catalogue")
CATALOGUE_ROWS_MET = note("catalogue_rows_met", "rows in input.catalogue that meet a forest")
LISTED_REDSHIFT = note("listed_redshift", "forests that take their redshift from input.catalogue")
LISTED_RESOLUTION = note("listed_resolution", "forests that take their resolution from input.catalogue")
LISTED_OTHER = note("listed_other", "forests that take a name, position or other column from input.catalogue")
TAKEN_FROM_CATALOGUE = (LISTED_REDSHIFT, LISTED_RESOLUTION, LISTED_OTHER)
GIVEN_AS_DELTA = note("given_as_delta", "forests given as δ, to which input.mean_flux does not apply")
IN_INPUT_LINES = frozenset(
    (
        *(OBSERVED_READ, OBSERVED_MET, REST_FRAME_READ, REST_FRAME_MET),
        *(ABSORBERS_READ, ABSORBERS_MATCHED, ABSORBERS_MET, IDS_READ, GIVEN_AS_DELTA),
        *(CATALOGUE_ROWS_READ, CATALOGUE_ROWS_MET, *TAKEN_FROM_CATALOGUE),
    )
)
"""The notes that the summary shows only in those lines."""
NOT_IN_CATALOGUE = note("not_in_catalogue", "forests that input.catalogue does not list")
ABSORBERS_AT_QUASAR = note(
    "absorbers_at_quasar", "absorbers in masks.absorbers at their quasar's own redshift"
)
NO_POSITION = note("no_position", "forests without RA and DEC, matched to masks.absorbers by name alone")
MISPLACED_ABSORBERS = doubt(
    "misplaced_absorbers",
    "forests whose quasar masks.absorbers names, but places over 10″ away",
    "The name was used where the position matched no other row. Check that both are J2000 positions",
)

# Rebinning, chunks and the estimator.

REBINNED = note("rebinned", "forests rebinned")
NOT_REBINNED = note(
    "not_rebinned", "forests not rebinned, because their pixels are as wide as `rebin` or wider"
)
TOO_FEW_REBINNED_PIXELS = skip("too_few_rebinned_pixels", f"{TOO_FEW_PIXELS.what} after `rebin`")
NO_CHUNK_LEFT = skip(
    "no_chunk_left", "too short or too sparse for as_lyspeq.max_forest_length and max_pixel_spacing"
)
CHUNKS_LEFT_OUT = note("chunks_left_out", f"chunks left out as {NO_CHUNK_LEFT.what}")
CHUNKS_MADE = note("chunks_made", "chunks made")
IN_FISHER_SAMPLE = note("in_fisher_sample", "forests in the sample that gives the Fisher matrix")
NO_BAND = skip("no_band", "every k band is above nyquist_fraction")
NOT_POSITIVE = skip("not_positive", "signal plus noise is not positive definite")
THETA_EASED = note("theta_eased", "forests weighted with less of a negative θ, to keep C positive")

# The checks on forests that are used.

SPIKES = doubt(
    "spikes",
    "pixels whose δ is far beyond both the noise and any forest",
    "Such spikes are cosmic rays, or fill values with IVAR > 0, and one of them can outweigh a survey. "
    "Mask them with `cuts.outlier_sigma`, such as 7, or give worst_forests.txt to cuts.exclude_ids",
)
FILL_VALUES = doubt(
    "fill_values",
    "pixels that repeat one value of δ, which noise never does",
    "They are probably fill values where there are no data, and bias the power. "
    "Give them IVAR = 0, or mask these outliers with `cuts.outlier_sigma`",
)
TOO_ROUGH = doubt(
    "too_rough",
    "forests with a χ² far above what their noise and the fiducial allow",
    "They hold spikes or a bad continuum, or their noise is understated. "
    "Set `cuts.outlier_sigma`, check the noise, or give worst_forests.txt to cuts.exclude_ids",
)
TOO_SMOOTH = doubt(
    "too_smooth",
    "forests that scatter less than their noise alone would",
    "Their noise is overstated or their δ was smoothed, and the power is too low. "
    "Check that IVAR is the inverse variance of δ's noise",
)

# Pairs of exposures.

EXPOSURE_CARDS = {"exposure": "EXPID", "night": "NIGHT", "fiber": "FIBER", "petal": "PETAL_LOC"}
"""The fields of `Forest` in which two exposures may differ, and the cards that they are read from."""


def _quasars_without_pair(code: str, why: str) -> Finding:
    """The note that counts the quasars which are left without any pair for one reason."""
    return note(f"no_pair_{code}", f"quasars without a pair: {why}")


@dataclass(frozen=True)
class PairFault:
    """A reason why two exposures make no pair. It is counted for pairs, for exposures and for quasars."""

    code: str
    why: str
    cure: str

    @property
    def pairs(self) -> Finding:
        """The finding that counts the pairs which this fault took."""
        return note(f"pairs_left_out_{self.code}", f"pairs left out: {self.why}")

    @property
    def exposures(self) -> Finding:
        """The finding that counts the exposures which lost their last partner to this fault."""
        return skip(f"no_partner_{self.code}", f"no partner: {self.why}")

    @property
    def quasars(self) -> Finding:
        """The finding that counts the quasars which lost their last pair to this fault."""
        return _quasars_without_pair(self.code, self.why)


ALONE = PairFault(
    "alone",
    "no other usable exposure",
    "The exposures of a quasar must share one ID, pass the cuts, and each have a table, as qsonic's "
    "`--exposures before` writes them. For coadds, remove `cross_exposure`",
)
UNKNOWN_EXPOSURE = PairFault(
    "unknown_exposure",
    "picca's cards do not tell which exposure a table is",
    "picca lists all of a quasar's exposures in each table, so pairs are known to differ only where the "
    "whole list does. Set `cross_exposure: {differ_in: []}`, or use qsonic's `--exposures before`",
)
LOW_OVERLAP = PairFault(
    "low_overlap",
    "overlap below cross_exposure.min_overlap",
    "Lower `cross_exposure.min_overlap`, and check that each exposure covers the whole forest",
)


def _same_card(field: str) -> PairFault:
    card = EXPOSURE_CARDS[field]
    if field == "exposure":
        cure = "Give each exposure of a quasar its own EXPID. For coadds, remove `cross_exposure`"
    else:
        cure = f"Add exposures with another {card}, or take `{field}` out of `cross_exposure.differ_in`"
    return PairFault(f"same_{field}", f"same {card}", cure)


SAME_CARD = {field: _same_card(field) for field in EXPOSURE_CARDS}
"""For each field in which two exposures must differ, the fault of a pair that does not."""
PAIR_FAULTS = (ALONE, UNKNOWN_EXPOSURE, LOW_OVERLAP, *SAME_CARD.values())

EXPOSURES_USED = note("exposures_used", "exposures used")
PAIRS_USED = note("pairs_used", "pairs of exposures used")
NO_USABLE_EXPOSURE = _quasars_without_pair("no_usable_exposure", "no usable exposure")
NO_COMMON_CHUNK = skip(
    "no_common_chunk", "no k band below nyquist_fraction, or no chunk in common with a partner"
)
QUASARS_LOST_TO = {
    reason: _quasars_without_pair(reason.code, reason.what)
    for reason in (EXCLUDED, NO_COMMON_CHUNK, NOT_POSITIVE)
}
"""The reasons that skip all exposures of a quasar at once, each with the note that counts those quasars."""
UNKNOWN_PAIRS = doubt(
    "unknown_pairs", f"pairs of exposures left out because {UNKNOWN_EXPOSURE.why}", UNKNOWN_EXPOSURE.cure
)
REPEATED_EXPOSURES = doubt(
    "repeated_exposures",
    "pairs of exposures with the very same δ",
    "They share their noise, which then stays in P. "
    "They are probably copies of a coadd under several EXPIDs: give the single exposures instead",
)

ALL_FINDINGS = (
    *(value for value in list(globals().values()) if isinstance(value, Finding)),
    *WARNING_OF_SKIP.values(),
    *QUASARS_LOST_TO.values(),
    *(finding for fault in PAIR_FAULTS for finding in (fault.pairs, fault.exposures, fault.quasars)),
)
"""Every finding of this module. It must stand below them all."""
_BY_SENTENCE = {(finding.kind, finding.sentence): finding for finding in ALL_FINDINGS}


def stored_tally(stored: Mapping[str, Any]) -> Tally:
    """The tally that `Tally.to_json` stored. A sentence that is not known here is kept as it stands."""
    tally = Tally()
    examples = stored.get("examples", {})
    for kind in FindingKind:
        for sentence, count in stored.get(kind.value, {}).items():
            finding = _BY_SENTENCE.get((kind, sentence), Finding(kind, "stored", sentence))
            tally.add(finding, count, examples.get(sentence))
    return tally
