"""Tables of DLAs, BALs and sky lines, checked and put in the one form that qsonic reads of each."""

from pathlib import Path

import numpy as np

from qmle.desi.sample import CATALOGUE_EXTENSIONS, QuasarColumns
from qmle.errors import QmleError
from qmle.tables.desi_table import ID_NAMES, DesiTable, read_table
from qmle.units import Array

# Some DLA catalogues have the quasar's redshift under Z, so that name comes last.
_DLA_Z_NAMES = ("z_dla", "z_dla_rsd", "zdla", "z_abs", "zabs", "z")
_COLUMN_DENSITY_NAMES = ("nhi", "n_hi", "lognhi", "log_nhi", "log10_nhi", "log10nhi", "logn", "n_hi_dla")
# The range of log₁₀ N_HI in cm⁻² that is accepted.
_LOG_COLUMN_DENSITIES = (17, 24)
# DESI lists the C IV troughs that are wider than 450 km/s, and again those wider than 2000 km/s.
_BAL_INDICES = ("civ_450", "civ_2000")
_BAL_NAMES = {f"{end}_{index}" for end in ("vmin", "vmax") for index in _BAL_INDICES} | {"vmin", "vmax"}
_SKY_LOW_NAMES = ("wave_min", "wavelength_min", "lambda_min", "min", "low", "start")
_SKY_HIGH_NAMES = ("wave_max", "wavelength_max", "lambda_max", "max", "high", "end", "stop")
_SKY_FRAMES = {"OBS": "OBS", "OBSERVED": "OBS", "RF": "RF", "REST": "RF"}
_ANGSTROM_PER_UNIT = {"nm": 10.0, "um": 1e4, "micron": 1e4}


def read_dlas(path: Path, quasars: QuasarColumns) -> dict[str, Array]:
    """The columns TARGETID, Z_DLA and NHI of the DLAs in front of `quasars`. NHI is log₁₀ of cm⁻².

    The file may hold the column densities or their logarithms.
    """
    table = read_table(path, {*ID_NAMES, *_DLA_Z_NAMES, *_COLUMN_DENSITY_NAMES}, ("DLACAT",))
    ids = table.integers(table.need(ID_NAMES))
    z_name, density_name = table.need(_DLA_Z_NAMES), table.need(_COLUMN_DENSITY_NAMES)
    z = table.within(z_name, 0, 10)
    low, high = _LOG_COLUMN_DENSITIES
    if len(table) and np.median(table.numbers(density_name)) > 10**low:
        log_density = np.log10(table.within(density_name, 10.0**low, 10.0**high))
    else:
        log_density = table.within(density_name, low, high)

    known = _in_catalogue(table, ids, quasars)
    order = np.argsort(quasars["TARGETID"])
    quasar_rows = order[np.searchsorted(quasars["TARGETID"][order], ids[known])]
    z_qso = quasars["Z"][quasar_rows]
    if known.any() and np.mean(abs(z[known] - z_qso) < 1e-3) > 0.9:
        raise QmleError(f"{path}: {z_name.upper()} is the quasars' own redshift; give the DLAs' as Z_DLA")
    # A DLA that is listed twice would have its wings divided out twice.
    fields = [("TARGETID", "i8"), ("Z_DLA", "f8"), ("NHI", "f8")]
    rows = np.unique(np.rec.fromarrays([ids[known], z[known], log_density[known]], dtype=fields))
    return {name: rows[name] for name in ("TARGETID", "Z_DLA", "NHI")}


def read_troughs(path: Path, quasars: QuasarColumns) -> dict[str, Array]:
    """DESI's BAL columns, in km/s with shape (quasars, troughs), for those of `quasars` that have troughs.

    The file holds either those same columns, or a row of TARGETID, VMIN and VMAX for each trough.
    """
    table = read_table(path, {*ID_NAMES, *_BAL_NAMES}, ("BALCAT", "BAL_CAT", *CATALOGUE_EXTENSIONS))
    ids = table.integers(table.need(ID_NAMES))
    suffixes = [f"_{index}" for index in _BAL_INDICES if table.find([f"vmin_{index}"])]
    if not suffixes:
        table.need(["vmin_civ_450", "vmin"], ", or VMIN, for the BAL mask")
    low = _speeds(table, "vmin", suffixes)
    high = _speeds(table, "vmax", suffixes)
    if suffixes:
        real = (low > 0) & (high > 0)  # DESI fills the unused places with 0 or −1.
    else:
        real = (low >= 0) & (high > low)
        table.refuse_rows(~real[:, 0], "VMIN and VMAX must be outflow speeds in km/s, with 0 ≤ VMIN < VMAX")
        low = np.maximum(low, 1e-3)  # qsonic would take 0 for an unused place.
    real &= _in_catalogue(table, ids, quasars)[:, None]
    rows, _ = np.nonzero(real)
    return _by_quasar(ids[rows], low[real], high[real])


def _speeds(table: DesiTable, end: str, suffixes: list[str]) -> Array:
    """The speeds at one end of the troughs, "vmin" or "vmax", with shape (rows, troughs per row)."""
    names = [end + suffix for suffix in suffixes] or [end]
    return np.column_stack([table.numbers(table.need([name])) for name in names])


def read_sky_mask(path: Path) -> str:
    """The mask as text in picca's form. A row has a name, two wavelengths in Å, and the frame OBS or RF."""
    table = read_table(path, {*_SKY_LOW_NAMES, *_SKY_HIGH_NAMES, "frame"})
    if len(table) == 0:
        raise QmleError(f"{path}: it has no rows of two wavelengths; list the ranges to mask")
    if table.text is None or table.text.has_header:
        ends = [table.need(_SKY_LOW_NAMES), table.need(_SKY_HIGH_NAMES)]
        frame_name = table.find(["frame"])
    else:
        ends, frame_name = _unnamed_sky_columns(table)
    low, high = (_in_angstrom(table, name) for name in ends)
    labels = table.words(frame_name) if frame_name else ["OBS"] * len(table)
    frames = np.array([_SKY_FRAMES.get(label.upper(), "") for label in labels])
    table.refuse_rows(frames == "", "the frame must be OBS or RF")
    table.refuse_rows(~(low < high), "the first wavelength must be below the second")
    bluest = np.where(frames == "OBS", 3000, 500)
    table.refuse_rows(high < bluest, "the wavelengths must be in Å")
    rows = zip(low.tolist(), high.tolist(), frames, strict=True)
    lines = [f"line {start!r} {stop!r} {frame}\n" for start, stop, frame in rows]
    return "type wave_min wave_max frame\n" + "".join(lines)


def _in_angstrom(table: DesiTable, name: str) -> Array:
    """A column of wavelengths, converted from the unit that its header states, if any."""
    unit = table.text.units.get(name, "") if table.text else ""
    return table.numbers(name) * _ANGSTROM_PER_UNIT.get(unit.lower(), 1)


def _unnamed_sky_columns(table: DesiTable) -> tuple[list[str], str | None]:
    """The two columns of wavelengths, and that of the frame if there is one, in a table without a header.

    A column of names may come before the wavelengths.
    """
    names = list(table.columns)
    if not 2 <= len(names) <= 4:
        raise QmleError(
            f"{table.path}: it needs the columns name, wave_min, wave_max, frame, or the middle two"
        )
    last_is_a_word = table.words(names[-1])[0][:1].isalpha()
    if len(names) == 4 or (len(names) == 3 and last_is_a_word):
        return names[-3:-1], names[-1]
    return names[-2:], None


def _in_catalogue(table: DesiTable, ids: Array, quasars: QuasarColumns) -> Array:
    """True for the IDs that belong to one of `quasars`. A table in which none does is refused."""
    known = np.isin(ids, quasars["TARGETID"])
    if len(ids) and not known.any():
        raise QmleError(
            f"{table.path}: none of its {len(ids)} TARGETIDs is in the quasar catalogue, so it would mask "
            "nothing; give the table that goes with these quasars"
        )
    return known


def _by_quasar(ids: Array, low: Array, high: Array) -> dict[str, Array]:
    """Turn arrays with an entry per trough into DESI's columns, which have a row per quasar.

    qsonic masks the troughs of both CIV_450 and CIV_2000, so all go into the first and the second is empty.
    """
    order = np.argsort(ids, kind="stable")
    owners, first, row = np.unique(ids[order], return_index=True, return_inverse=True)
    place = np.arange(len(ids)) - first[row]
    # FITS would turn a single place into a scalar, which qsonic cannot join.
    shape = len(owners), max(2, place.max(initial=0) + 1)
    columns = {"TARGETID": owners}
    for end, speeds in (("VMIN", low), ("VMAX", high)):
        columns[f"{end}_CIV_450"] = np.zeros(shape)
        columns[f"{end}_CIV_450"][row, place] = speeds[order]
        columns[f"{end}_CIV_2000"] = np.zeros((len(owners), 2))
    return columns
