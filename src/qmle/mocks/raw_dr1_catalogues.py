"""The raw mocks' catalogues with the columns, and the choice of rows, of DESI's public DR1 catalogues.

Columns that say nothing about a mock, such as the photometry, hold zeros.
"""

from typing import Any

import numpy as np

from qmle.mocks.raw_quasars import MockQuasar
from qmle.units import Array

Columns = dict[str, Array]

_LOWEST_ZLYA_REDSHIFT = 1.6
# One quasar in this many is also listed under the survey sv3, and another under the program bright.
_QUASARS_PER_STRAY_ROW = 10
# A shallower tile gives a redshift that is off by this much.
_SHALLOW_REDSHIFT_ERROR = 0.01

# Each catalogue's columns in their order, as runs of names that have one type.
# qso_cat_dr1_main_dark_healpix_zlya-v0.fits has no night.
_ZLYA = (
    ("TARGETID", "i8"),
    ("Z ZERR", "f8"),
    ("ZWARN", "i8"),
    ("CHI2", "f8"),
    ("COEFF", "4f8"),
    ("NPIXELS", "i8"),
    ("TARGET_RA TARGET_DEC", "f8"),
    ("DESI_TARGET HPXPIXEL", "i8"),
    ("SURVEY PROGRAM", "U4"),
    ("BI_CIV ERR_BI_CIV", "f8"),
    ("NCIV_2000", "i8"),
    ("VMIN_CIV_2000 VMAX_CIV_2000", "5f8"),
    ("AI_CIV ERR_AI_CIV", "f8"),
    ("NCIV_450", "i8"),
    ("VMIN_CIV_450 VMAX_CIV_450", "17f8"),
    ("ZMASK", "f8"),
)
# QSO_cat_iron_cumulative_v0.fits has neither HEALPix pixels nor BAL troughs.
_CUMULATIVE = (
    ("TARGETID", "i8"),
    ("Z ZERR", "f8"),
    ("ZWARN LOCATION", "i8"),
    ("COADD_FIBERSTATUS", "i4"),
    ("TARGET_RA TARGET_DEC", "f8"),
    ("EBV FLUX_G FLUX_R FLUX_Z FLUX_W1 FLUX_W2 FLUX_IVAR_G FLUX_IVAR_R FLUX_IVAR_Z FLUX_IVAR_W1", "f4"),
    ("MW_TRANSMISSION_G MW_TRANSMISSION_R MW_TRANSMISSION_Z MW_TRANSMISSION_W1 MW_TRANSMISSION_W2", "f8"),
    ("PROBA_RF", "f8"),
    ("FLUX_IVAR_W2", "f4"),
    ("MASKBITS", "i2"),
    ("CMX_TARGET DESI_TARGET", "i8"),
    ("COADD_NUMEXP", "i2"),
    ("COADD_EXPTIME", "f4"),
    ("SV1_DESI_TARGET SV2_DESI_TARGET SV3_DESI_TARGET", "i8"),
    ("SV1_SCND_TARGET SV2_SCND_TARGET SV3_SCND_TARGET SCND_TARGET", "i8"),
    ("TSNR2_LYA TSNR2_QSO DELTA_CHI2_MGII A_MGII SIGMA_MGII B_MGII VAR_A_MGII VAR_SIGMA_MGII", "f4"),
    ("VAR_B_MGII Z_RR Z_QN C_LYA C_CIV C_CIII C_MgII C_Hbeta C_Halpha", "f4"),
    ("Z_LYA Z_CIV Z_CIII Z_MgII Z_Hbeta Z_Halpha", "f4"),
    ("QSO_MASKBITS", "i4"),
    ("TILEID LASTNIGHT PETAL_LOC", "i8"),
    ("SURVEY", "U7"),
    ("PROGRAM", "U6"),
    ("MORPHTYPE", "U3"),
    ("SPECTYPE", "U6"),
)
# dlacat-dlatoolkit-dr1-main-dark-v2.0.fits
_DLA_TOOLKIT = (
    ("TARGETID", "i8"),
    ("RA DEC Z_QSO SNR_FOREST SNR_REDSIDE", "f8"),
    ("DLAID", "U20"),
    ("Z_DLA Z_DLA_ERR NHI NHI_ERR", "f8"),
    ("COEFF", "4f8"),
    ("DELTACHI2", "f8"),
)


def zlya_catalogue(quasars: Columns) -> Columns:
    """The Lyα working group's catalogue, from the mocks' plain one. It lacks the near quasars."""
    far = quasars["Z"] > _LOWEST_ZLYA_REDSHIFT
    return _with_columns(_ZLYA, {name: column[far] for name, column in quasars.items()})


def cumulative_catalogue(quasars: Columns, tiles: list[Columns]) -> Columns:
    """The catalogue of all quasars, with a row for each tile on which one was observed.

    `tiles` holds the columns TILEID, LASTNIGHT and PETAL_LOC of the quasars' first tile, their second, and
    so on. The first is the deepest, and has the true redshifts. Further rows are of sv3 and of bright time,
    whose spectra the mocks do not have.
    """
    count = len(quasars["Z"])
    shallow = {"Z": quasars["Z"] + _SHALLOW_REDSHIFT_ERROR, "TSNR2_LYA": np.full(count, 50.0)}
    deep = quasars | tiles[0] | {"TSNR2_LYA": np.full(count, 100.0)}
    parts = [deep | tile | shallow for tile in tiles[1:]] + [deep]
    for number, (survey, program) in enumerate((("sv3", "dark"), ("main", "bright"))):
        stray = deep | shallow | {"SURVEY": np.full(count, survey), "PROGRAM": np.full(count, program)}
        stray["TILEID"] = np.full(count, 1000 + number)
        parts.insert(0, {name: column[number::_QUASARS_PER_STRAY_ROW] for name, column in stray.items()})
    return _with_columns(_CUMULATIVE, {name: np.concatenate([part[name] for part in parts]) for name in deep})


def dla_toolkit_catalogue(dlas: Columns, quasars: list[MockQuasar]) -> Columns:
    """The DLA Toolkit's catalogue, from the mocks' plain one."""
    by_id = {quasar.id: quasar for quasar in quasars}
    hosts = [by_id[id_] for id_ in dlas["TARGETID"].tolist()]
    of_hosts = {
        "RA": np.array([host.ra for host in hosts]),
        "DEC": np.array([host.dec for host in hosts]),
        "Z_QSO": np.array([host.z for host in hosts]),
    }
    return _with_columns(_DLA_TOOLKIT, dlas | of_hosts)


def _with_columns(layout: tuple[tuple[str, str], ...], known: Columns) -> Columns:
    """Exactly the columns of `layout`, with the values of `known` where it has them."""
    types: list[Any] = [(name, type_) for names, type_ in layout for name in names.split()]
    table = np.zeros(len(known["TARGETID"]), types)
    for name in known.keys() & dict(types):
        table[name] = known[name]
    return {name: table[name] for name, _ in types}
