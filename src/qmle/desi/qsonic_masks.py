"""Tables of DLAs, BALs and sky lines, checked and put in the one form that qsonic reads of each."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from qmle.desi import desi_findings
from qmle.desi.quasar_catalogue import QuasarColumns
from qmle.desi.sample import Sample
from qmle.errors import QmleError
from qmle.quasar_index import Match, SoughtQuasar, position_in
from qmle.records.tally import Tally
from qmle.settings.absorber_list import SAME_REDSHIFT, Absorbers
from qmle.settings.selection import Masks
from qmle.tables.column_names import CATALOGUE_EXTENSIONS, QUASAR_ID, Quantity
from qmle.tables.mask_tables import read_absorbers, read_intervals
from qmle.tables.table import Table
from qmle.tables.table_file import read_table
from qmle.tables.table_units import check_speed_unit
from qmle.theory.absorbers import distinct_absorbers
from qmle.units import Array, redshift

# DESI lists the C IV troughs that are wider than 450 km/s, and again those wider than 2000 km/s.
_BAL_INDICES = ("civ_450", "civ_2000")
_BAL_COLUMNS = [
    Quantity(f"{end}_{index}".strip("_")) for end in ("vmin", "vmax") for index in (*_BAL_INDICES, "")
]
_QSONIC_FRAMES = {"observed": "OBS", "rest_frame": "RF"}
# If this share of the DLAs lie at their quasars' own redshift, the column is not the DLAs'.
_MOST_AT_QUASAR_SHARE = 0.9
# DR1 masked only the absorbers above this log₁₀ N_HI. The public catalogues list weaker ones too.
_DR1_LEAST_LOG_NHI = 20.3


def read_dlas(path: Path, sample: Sample, tally: Tally) -> dict[str, Array]:
    """The columns TARGETID, Z_DLA and NHI of the DLAs in front of the chosen quasars, with NHI as log₁₀."""
    listed = Absorbers.model_validate(read_absorbers(path))
    tally.add(desi_findings.DLAS_READ, len(listed.z))
    found = []
    at_quasar = 0
    for id_, z_qso, match in _matches(listed, sample.quasars):
        absorbers = distinct_absorbers((listed.z[row], listed.log_nhi[row]) for row in match.rows)
        tally.add(desi_findings.DLAS_MERGED, len(match.rows) - len(absorbers))
        tally.add(desi_findings.DLAS_MISPLACED, match.is_misplaced)
        at_quasar += sum(abs(z - z_qso) < SAME_REDSHIFT for z, _ in absorbers)
        found += [(id_, z, log_nhi) for z, log_nhi in absorbers]
    if listed.z and not found and not any(_matches(listed, sample.catalogue)):
        raise _of_other_quasars(path, len(listed.z))
    if at_quasar > _MOST_AT_QUASAR_SHARE * len(found):
        raise QmleError(f"{path}: its Z is the quasars' own redshift; give the DLAs' as Z_DLA")
    rows = np.array(found, [("TARGETID", "i8"), ("Z_DLA", "f8"), ("NHI", "f8")])
    tally.add(desi_findings.WEAK_DLAS_MASKED, np.sum(rows["NHI"] < _DR1_LEAST_LOG_NHI))
    return {name: rows[name] for name in ("TARGETID", "Z_DLA", "NHI")}


def _matches(listed: Absorbers, quasars: QuasarColumns) -> Iterator[tuple[int, float, Match]]:
    """The ID, the redshift and the absorbers of each quasar that has some, in the order of the IDs."""
    _, once = np.unique(quasars["TARGETID"], return_index=True)
    columns = (quasars[name][once].tolist() for name in ("TARGETID", "Z", "RA", "DEC"))
    for id_, z, ra, dec in zip(*columns, strict=True):
        position = position_in({"RA": ra, "DEC": dec}) if listed.ra else None
        match = listed.rows_of(SoughtQuasar(id=id_, position=position))
        if match.rows:
            yield id_, z, match


def read_troughs(path: Path, sample: Sample, tally: Tally) -> dict[str, Array]:
    """DESI's BAL columns, in km/s with shape (quasars, troughs), for the chosen quasars that have troughs.

    The file holds either those same columns, or a row of TARGETID, VMIN and VMAX for each trough.
    """
    extensions = ("BALCAT", "BAL_CAT", *CATALOGUE_EXTENSIONS)
    table = read_table(path, [QUASAR_ID], _BAL_COLUMNS, extensions, only_known=True)
    ids = table.integers(table.need(QUASAR_ID))
    tally.add(desi_findings.BAL_ROWS_READ, len(table))
    if len(ids) and not np.isin(ids, sample.catalogue["TARGETID"]).any():
        raise _of_other_quasars(path, len(ids))
    suffixes = [f"_{index}" for index in _BAL_INDICES if f"vmin_{index}" in table.cells]
    if not suffixes:
        table.need(
            Quantity("vmin_civ_450", "vmin"), ", or VMIN, for the BAL mask (`bal` may name another file)"
        )
    low = _speeds(table, "vmin", suffixes)
    high = _speeds(table, "vmax", suffixes)
    if suffixes:
        real = (low > 0) & (high > 0)  # DESI fills the unused places with 0 or −1.
    else:
        real = (low >= 0) & (high > low)
        table.refuse_rows(~real[:, 0], "VMIN and VMAX must be outflow speeds in km/s, with 0 ≤ VMIN < VMAX")
        low = np.maximum(low, 1e-3)  # qsonic would take 0 for an unused place.
    real &= np.isin(ids, sample.quasars["TARGETID"])[:, None]
    rows, _ = np.nonzero(real)
    return _by_quasar(ids[rows], low[real], high[real])


def _speeds(table: Table, end: str, suffixes: list[str]) -> Array:
    """The speeds at one end of the troughs, "vmin" or "vmax", with shape (rows, troughs per row)."""
    names = [table.need(Quantity(end + suffix)) for suffix in suffixes or [""]]
    for name in names:
        check_speed_unit(table, name)
    return np.column_stack([table.numbers(name) for name in names])


def read_sky_mask(path: Path, sample: Sample, tally: Tally) -> str:
    """The mask as text in picca's form, with a name, two wavelengths in Å and a frame in each row.

    The text is empty if the file has no row.
    """
    intervals = read_intervals(path, "observed")
    if not intervals:
        tally.add(desi_findings.SKY_MASK_EMPTY)
        return ""
    blue, red = sample.coverage.observed
    by_frame = {
        frame: [(each.low, each.high) for each in intervals if each.frame == frame]
        for frame in _QSONIC_FRAMES
    }
    masks = Masks.model_validate(by_frame)
    z_range = float(redshift(np.array(blue))), float(redshift(np.array(red)))
    tally.add(desi_findings.SKY_INTERVALS_READ, len(intervals))
    tally.add(
        desi_findings.SKY_INTERVALS_MET, sum(high >= blue and low <= red for low, high in masks.observed)
    )
    for frame in _QSONIC_FRAMES:
        tally.add(desi_findings.SKY_WRONG_FRAME, len(masks.in_wrong_frame(frame, z_range)))
    lines = [f"line {each.low!r} {each.high!r} {_QSONIC_FRAMES[each.frame]}\n" for each in intervals]
    return "type wave_min wave_max frame\n" + "".join(lines)


def _of_other_quasars(path: Path, rows: int) -> QmleError:
    return QmleError(
        f"{path}: none of its {rows} rows is of a quasar in the catalogue, so it would mask nothing; "
        "give the table that goes with these quasars"
    )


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
