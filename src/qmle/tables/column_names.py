"""The one list of what the columns of users' tables may be called, and how a label becomes a name."""

import re
from collections.abc import Iterable

_LABEL_AND_UNIT = re.compile(r"(.+?)\s*(?:[\[(](.*)[\])]|[_/]?\s*(%))")


def plain_name(label: str) -> str:
    """A column's label in lower case, without its unit, and with underscores between its words."""
    match = _LABEL_AND_UNIT.fullmatch(label.strip())
    return re.sub(r"\W+", "_", (match[1] if match else label).lower()).strip("_")


def label_unit(label: str) -> str:
    """The unit in a label such as `wave [nm]` or `error %`. It is empty if the label has none."""
    match = _LABEL_AND_UNIT.fullmatch(label.strip())
    return (match[2] or match[3] or "") if match else ""


class Quantity:
    """The names of a column that holds one thing, in ranks from the most specific to the vaguest.

    Each rank is a text of names with spaces between them. A table's best rank wins, so that Z_DLA goes
    before a Z that may be the quasar's. Two columns of one rank must agree.
    """

    def __init__(self, *ranks: str) -> None:
        self.ranks = [rank.split() for rank in ranks]
        self.names = [name for rank in self.ranks for name in rank]
        self.title = self.names[0].upper()


def names_of(quantities: Iterable[Quantity]) -> frozenset[str]:
    return frozenset(name for quantity in quantities for name in quantity.names)


def _limits(usual: str, words: str) -> Quantity:
    """One end of an interval, such as wave_min, lambda_start or min_wl_nm."""
    nouns = ("wave", "wavelength", "lambda", "lam", "wl", "w", "log_wave", "loglam")
    forms = ("{0}_{1}", "{0}{1}", "{1}_{0}")
    whole = [form.format(noun, word) for form in forms for noun in nouns for word in words.split()]
    bare = [word for word in words.split() if not word.isdecimal()]
    suffixes = ("", "_nm", "_um", "_aa", "_air", "_vac")
    ranks = (
        dict.fromkeys(name + unit for name in names for unit in suffixes) for names in ([usual, *whole], bare)
    )
    return Quantity(*map(" ".join, ranks))


CATALOGUE_EXTENSIONS = ("QSO_CAT", "ZCATALOG", "METADATA")
"""The names of the HDU that holds the quasars in a FITS catalogue."""

# Which quasar a row is of. One table may well hold several kinds of ID and name, so each is its own rank.
_IDS = ("targetid", "los_id", "target_id", "thing_id", "mockid")
_NAMES = ("name", "name_adopt", "qso_name", "qso", "quasar", "object", "object_name", "targname", "kodiaq")
QUASAR_ID = Quantity(*_IDS, "id")
QUASAR = Quantity(*_IDS, *_NAMES, "sdss_name", "target", "id")
FILE = Quantity("file", "filename", "file_name", "spec_prefix")
FOLDER = Quantity("folder", "pi_date")
RA = Quantity("ra", "target_ra", "ra_adopt", "raj2000", "ra_j2000", "radeg", "ra_deg", "plug_ra")
DEC = Quantity(
    "dec", "target_dec", "dec_adopt", "dej2000", "decj2000", "dec_j2000", "dedeg", "dec_deg", "plug_dec", "de"
)

# What a catalogue says of a quasar or its spectrum.
QUASAR_Z = Quantity("z_qso zqso", "z_qso_rsd", "z z_em zem redshift zem_adopt up_zem")
SQUAD_RESOLVING_POWERS = "respowernom"
RESOLUTION = Quantity(
    "resolving_power specres spec_res meanreso resolution_sigma",
    SQUAD_RESOLVING_POWERS,
    "r resolution sigma fwhm",
)

# Where DESI keeps a quasar's spectra.
SURVEY = Quantity("survey")
LAST_NIGHT = Quantity("lastnight", "coadd_lastnight", "last_night")
HEALPIX = Quantity("hpxpixel", "healpix")
TILE = Quantity("tileid")
PETAL = Quantity("petal_loc", "petal")
PROGRAM = Quantity("program")
UNIQUE_PIXEL = Quantity("uniqpix")
DEPTH = Quantity("tsnr2_lya", "tsnr2_qso")

# Absorbers and intervals to mask.
ABSORBER_Z = Quantity("z_dla zdla z_dlas z_abs zabs dlazabs", "z_dla_rsd", "z redshift")
COLUMN_DENSITY = Quantity(
    "nhi n_hi log_nhi lognhi log_n_hi logn_hi log10_nhi log10nhi nhi_dla nhi_dlas n_hi_dla dlalognhi",
    "logn log_n",
)
INTERVAL_LOW = _limits("wave_min", "min low lo start from begin blue 1")
INTERVAL_HIGH = _limits("wave_max", "max high hi end to stop red 2")
FRAME = Quantity("frame")

# Tables in z and k.
Z = Quantity("z zlya z_lya redshift")
K = Quantity("k", "kc")
K_LOW = Quantity("k1 k_low kmin k_min")
K_HIGH = Quantity("k2 k_high kmax k_max")
_POWERS = ("p_final", "plya p_lya", "p power pk p_k p1d p_1d", "pest")
DIMENSIONLESS_POWER = ("kp_pi", "kp_π", "k_p_pi", "kpk_pi", "kp_k_pi", "k_p_k_pi", "delta2")
MEASURED_POWER = Quantity(*_POWERS, " ".join(DIMENSIONLESS_POWER))
FIDUCIAL_POWER = Quantity(*_POWERS, "p_fid pfid")
TOTAL_ERROR = Quantity("e_total e_pk total_error")
STATISTICAL_ERROR = Quantity("error_bootstrap", "e_stat stat", "error errorp err e sigma")
SYSTEMATIC_ERROR = Quantity("error_syst e_syst syst sys systematic")
BUDGET_TERM = Quantity("value error correction fraction")
MEAN_FLUX = Quantity("mean_flux meanflux fbar f_bar f_mean mean_f fmean", "flux f")
WAVELENGTH = Quantity("lambda wavelength wave")
