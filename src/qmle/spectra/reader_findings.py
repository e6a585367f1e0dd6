"""The notes and doubts that are counted while files of spectra are found and read."""

from qmle.records.tally import doubt, note, skip

# Finding the files.
REPEATED_FILES = note("repeated_files", "files given more than once, or identical to another, and read once")
REPEATED_HDUS = note("repeated_hdus", "HDUs listed more than once, and read once")
OTHER_FILES = note("other_files", "files passed over because they are not spectra ({names})")
SUBFOLDERS = note("subfolders", "subfolders not searched ({names})")
BEYOND_THE_COUNT = note("beyond_the_count", "entries of {name} left out, beyond the count in its first line")

# The layout of a file.
EMPTY_FILES = note("empty_files", "files with no forests")
OTHER_HDUS = note("other_hdus", "HDUs passed over because they hold no spectrum")

# The columns of a spectrum.
FROM_AIR = note("from_air", "forests whose wavelengths were brought from air to vacuum")
NO_ERROR = note("no_error", "pixels masked because their error is zero, negative or missing")
MASK_COLUMN = note("mask_column", "pixels masked by the mask column")
NO_CONTINUUM = note("no_continuum", "pixels masked because their continuum is not positive")
NOT_NORMALISED = doubt(
    "not_normalised",
    "spectra whose flux is far from one beyond the forest, where little absorbs",
    "They are probably not divided by their continuum, and P is then wrong. "
    "Set `input: {continuum: fitted}` in place of `mean_flux`, or leave them out",
)
OWN_CONTINUUM_UNUSED = note(
    "own_continuum_unused",
    "forests whose column of the continuum was not used, since input.continuum fits one",
)
IVAR_OF_FLUX = note("ivar_of_flux", "forests whose IVAR is the flux's, and was multiplied by CONT²")
ZERO_MATRIX = note("zero_matrix", "forests that use MEANRESO because their RESOMAT is all zero")
BEYOND_FLUX_LIMITS = note("beyond_flux_limits", "pixels masked as spikes beyond input.flux_limits")
TAKEN_AS_NORMALISED = note(
    "taken_as_normalised", "PypeIt spectra without a continuum, whose flux was taken as divided by it already"
)

# The errors of UVES SQUAD.
SQUAD_CORRECTED = note(
    "squad_corrected", "UVES SQUAD spectra whose errors were corrected by the exposures' χ²"
)
SQUAD_PIXELS_RAISED = note("squad_pixels_raised", "pixels of UVES SQUAD whose error that correction raised")
SQUAD_NOT_CORRECTED = note(
    "squad_not_corrected",
    "UVES SQUAD spectra whose errors were not corrected, since CHACLIP and NPACLIP are absent or empty",
)
SQUAD_CORRECTION_OFF = note(
    "squad_correction_off", "UVES SQUAD spectra whose errors were not corrected, as the settings ask"
)
SQUAD_CHI2_LOOKS_REDUCED = doubt(
    "squad_chi2_looks_reduced",
    "UVES SQUAD spectra whose CHACLIP seems to be a χ² per degree of freedom already",
    "It was divided by NPACLIP − 1, as in qsotools, so the errors were raised too little. "
    "Set `input: {squad_chi2: reduced}`",
)

# SDSS's spec files.
SDSS_NO_SPECTRUM = skip(
    "sdss_no_spectrum", "SDSS fibres that ZWARNING marks as sky, unplugged, misplaced or short of data"
)
SDSS_NOT_A_QUASAR = skip("sdss_not_a_quasar", "stars and galaxies, by SDSS's CLASS")
SDSS_BAD_REDSHIFT = skip("sdss_bad_redshift", "SDSS spectra whose redshift is missing or has a ZWARNING")
SDSS_REPEATS = skip("sdss_repeats", "SDSS spectra of a quasar that has a better one on another plate")
SDSS_SAVED_BY_CATALOGUE = note(
    "sdss_saved_by_catalogue",
    "SDSS spectra used despite their CLASS or ZWARNING, since input.catalogue gives their redshift",
)
SDSS_NO_THING_ID = note(
    "sdss_no_thing_id", "SDSS spectra without a THING_ID, whose quasar is known by its position"
)
SDSS_EXPOSURES = note("sdss_exposures", "HDUs of SDSS's single exposures, passed over for their coadd")
SDSS_NO_WDISP = note("sdss_no_wdisp", "pixels masked because their WDISP is missing or implausible")
SDSS_CORRECTED = note(
    "sdss_corrected", "SDSS spectra whose WDISP was corrected after Palanque-Delabrouille et al. (2013)"
)
SDSS_NOT_CORRECTED = doubt(
    "sdss_not_corrected",
    "SDSS spectra whose WDISP was not corrected, since MJD and FIBERID do not show a fibre of BOSS",
    "The published correction holds for BOSS's spectrographs alone. "
    "If the true width is 5% larger, P is about 10% too low at 0.015 s/km",
)

# The keywords of a spectrum, and the catalogue.
MISPLACED_IN_CATALOGUE = doubt(
    "misplaced_in_catalogue",
    "forests whose quasar input.catalogue names, but places over 10″ away",
    "The name was used where the position matched no other row. Check that both are J2000 positions",
)
ONE_RESOLUTION_FOR_ARMS = doubt(
    "one_resolution_for_arms",
    "X-shooter spectra that are given a resolution which does not suit their arm",
    "The arms have R ≈ 5400 and 8900, and one value for both changes P by a factor of 2.4 at 0.05 s/km. "
    "Use the files' own SPEC_RES, or give each file its row in input.catalogue, under a column FILE",
)
MEAN_FLUX_UNUSED = doubt(
    "mean_flux_unused",
    "forests given as `Forest` objects, on which input.mean_flux has no effect",
    "Their `delta` must be F / F̄ − 1 already. Divide by the mean flux yourself, and remove that setting",
)
CONTINUUM_UNUSED = doubt(
    "continuum_unused",
    "forests given as `Forest` objects, on which input.continuum has no effect",
    "Their `delta` must be F / F̄ − 1 already. To have their continua fitted, give the flux in files",
)
DIFFERS_FROM_CATALOGUE = note(
    "differs_from_catalogue", "forests whose {quantity} differs from that in input.catalogue; {used}"
)
UNREADABLE_RESOLUTION = note(
    "unreadable_resolution", "forests whose stated resolution cannot be read, and is not needed"
)
PIXEL_TAKEN_OUT = note(
    "pixel_taken_out",
    "forests whose MEANRESO includes the pixel's width, which was taken out to count it once",
)
PIXEL_ASSUMED_OUT = note(
    "pixel_assumed_out",
    "forests on DESI's grid whose MEANRESO was taken not to include the pixel's width (see input.meanreso)",
)
NARROWER_THAN_PIXEL = doubt(
    "narrower_than_pixel",
    "forests whose MEANRESO should include the pixel, but is no wider than the pixel alone",
    "Only the pixel's window was used. Check that MEANRESO is a Gaussian σ in km/s; if it is that of the "
    "spectrograph alone, set `input: {meanreso: without_pixel}`",
)
UNREADABLE_REDSHIFT = doubt(
    "unreadable_redshift", "forests state a redshift that cannot be read; write it as in `Z_QSO = 3.1`"
)
