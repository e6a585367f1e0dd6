"""The notes and doubts that are counted while files of spectra are found and read."""

from qmle.records.tally import doubt, note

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
IVAR_OF_FLUX = note("ivar_of_flux", "forests whose IVAR is the flux's, and was multiplied by CONT²")
ZERO_MATRIX = note("zero_matrix", "forests that use MEANRESO because their RESOMAT is all zero")
BEYOND_FLUX_LIMITS = note("beyond_flux_limits", "pixels masked as spikes beyond input.flux_limits")

# The keywords of a spectrum, and the catalogue.
NOT_IN_CATALOGUE = note("not_in_catalogue", "forests that input.catalogue does not list")
DIFFERS_FROM_CATALOGUE = note(
    "differs_from_catalogue", "forests whose {quantity} differs from that in input.catalogue; {used}"
)
UNREADABLE_RESOLUTION = note(
    "unreadable_resolution", "forests whose stated resolution cannot be read, and is not needed"
)
UNREADABLE_REDSHIFT = doubt(
    "unreadable_redshift", "forests state a redshift that cannot be read; write it as in `Z_QSO = 3.1`"
)
