"""A result in the formats of other tools. See docs/how-to/other-tools.md."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Column, Table

from qmle.records.budget import DESI_COLUMNS, Budget
from qmle.result import Result
from qmle.results.hdus import (
    K_UNIT,
    POWER_UNIT,
    HeaderCard,
    ValuesAndUnit,
    card_text,
    image_hdu,
    table_hdu,
    write_hdus,
)
from qmle.results.optional_parts import budget_cards
from qmle.results.power_fits import power_columns
from qmle.units import C_KMS, DESI_PIXEL_ANGSTROM, LYA_ANGSTROM, Array
from qmle.version import __version__

# The label of a blinded result whose spectra gave none, or that was stored without theirs.
_UNLABELLED = "blinded"

# cup1d's reader keeps the bands from this k, in s/km, to half the Nyquist frequency of DESI's pixel, if their
# variance is below this limit, in (km/s)².
_CUP1D_LOWEST_K = 1e-3
_CUP1D_LARGEST_VARIANCE = 1e3
# cup1d fails on a z bin in which it keeps no band, and misreads a first z bin in which it keeps only one.
_CUP1D_FEWEST_BANDS = 2


@dataclass(frozen=True, kw_only=True, eq=False)
class PowerParts:
    """The parts of the estimate that other tools' tables list beside the power, all in km/s."""

    raw: Array
    """½F⁻¹d, the power before the noise and the fiducial are subtracted."""
    noise: Array
    """½F⁻¹b."""
    fiducial: Array
    """½F⁻¹t."""
    smooth: Array
    """The smoothing spline through the estimate."""


@dataclass(frozen=True, kw_only=True, eq=False)
class _DesiSystematics:
    """A budget as DESI's layout has it, with zeros for terms not estimated and in bins without a power."""

    columns: dict[str, Array]
    error: Array
    covariance: Array
    cards: list[HeaderCard]


@dataclass(frozen=True, eq=False)
class _Cup1dRows:
    """Which rows of a result cup1d's reader can take."""

    z_bins: Array
    """True for the z bins that go into the file, shape (Nz,)."""
    hidden: Array
    """True for the bins whose power must be NaN in the file so that no gap is left, shape (bins,)."""


def write_ecsv(result: Result, path: Path) -> None:
    """Write the table POWER of power.fits as text, with the warnings in its header."""
    power_table(result).write(path, format="ascii.ecsv")


def power_table(result: Result) -> Table:
    """The table POWER of power.fits, with its units, and with the warnings in its `meta`."""
    columns = [
        Column(values, name, unit=unit or None) for name, (values, unit) in power_columns(result).items()
    ]
    meta = {"forests": result.forests, "blinded": result.blinded, "qmle_version": __version__}
    if result.blinding:
        meta["blinding"] = result.blinding
    if result.warnings:
        meta["warnings"] = list(result.warnings)
    return Table(columns, meta=meta)


def write_lyspeq(result: Result, parts: PowerParts, folder: Path) -> None:
    """Write lyspeq's table, and its Fisher and inverse Fisher matrices, which are zero in empty bins."""
    base = f"qmle_it{result.iteration}"
    folder.mkdir()
    _write_lyspeq_table(result, parts, folder / f"{base}_quadratic_power_estimate_detailed.txt")
    matrices = {"fisher": result.fisher, "inversefisher": np.nan_to_num(result.covariance)}
    for name, matrix in matrices.items():
        _write_lyspeq_matrix(matrix, folder / f"{base}_{name}_matrix.txt")


def write_desi(result: Result, parts: PowerParts, path: Path) -> None:
    """Write the layout of DESI's DR1, for cup1d and qsotools. It has whole z bins, with NaN for no power."""
    systematics = _desi_systematics(result)
    usable = _rows_for_cup1d(result, systematics.error)
    bands = result.bins.shape[1]
    powers = _desi_powers(result, parts, systematics)
    powers["PLYA"] = np.where(usable.hidden, np.nan, result.power)
    cards = [
        ("NZ", int(usable.z_bins.sum()), "z bins in this file"),
        ("NK", bands, "k bands in each"),
        ("NZOMIT", int((~usable.z_bins).sum()), "z bins left out as unusable; see power.fits"),
        ("NHIDDEN", int(usable.hidden.sum()), "PLYA set to NaN beyond a gap; see power.fits"),
    ]
    rows = np.repeat(usable.z_bins, bands)
    write_hdus(path, _desi_hdus("P1D_BLIND", result, powers, systematics, rows, cards))


def write_lym1d(result: Result, parts: PowerParts, path: Path) -> None:
    """Write DESI's layout as lym1d needs it.

    lym1d blinds any table named P1D_BLIND, so an open result has another name. It also inverts the
    covariance of all the rows, so bins without a power are left out.
    """
    systematics = _desi_systematics(result)
    name = "P1D_BLIND" if result.blinded else "P1D"
    powers = _desi_powers(result, parts, systematics)
    write_hdus(path, _desi_hdus(name, result, powers, systematics, np.isfinite(result.power), []))


def _write_lyspeq_matrix(matrix: Array, path: Path) -> None:
    """Write the shape and then the rows. `np.savetxt` would be slow on the zeros at their ends."""
    size = len(matrix)
    with path.open("w", encoding="ascii") as file:
        file.write(f"{size} {size}\n")
        for row in matrix:
            filled = np.flatnonzero(row).tolist() or [0]
            start, stop = filled[0], filled[-1] + 1
            layout = "0 " * start + " ".join(["%.10g"] * (stop - start)) + " 0" * (size - stop) + "\n"
            file.write(layout % tuple(row[start:stop].tolist()))


def _write_lyspeq_table(result: Result, parts: PowerParts, path: Path) -> None:
    ours = {name: values for name, (values, _) in power_columns(result).items()}
    columns = {
        "z": result.z,
        "k1": ours["K_LOW"],
        "k2": ours["K_HIGH"],
        "kc": result.k,
        "Pfid": result.p_fid,
        "ThetaP": result.power - result.p_fid,
        "Pest": result.power,
        "ErrorP": result.error,
        "d": parts.raw,
        "b": parts.noise,
        "t": parts.fiducial,
        "Fd": result.sums.d,
        "Fb": result.sums.b,
        "Ft": result.sums.t,
    }
    nz, nk = result.bins.shape
    comments = [
        f"Written by qmle {__version__}. k is in s/km and power in km/s.",
        *_lyspeq_remarks(result),
        "Below: Nz Nk, then the chunks in each z bin between two zeros for those out of range.",
        f"{nz} {nk}",
        " ".join(map(str, [0, *result.sums.chunks_by_z, 0])),
    ]
    header = "".join(f"# {line}\n" for line in comments) + " ".join(f"{name:>16}" for name in columns)
    np.savetxt(path, np.column_stack(list(columns.values())), "%16.9e", header=header, comments="")


def _lyspeq_remarks(result: Result) -> Iterator[str]:
    """Yield a remark on each thing that a reader of lyspeq's table would not expect."""
    if result.blinded:
        yield "BLINDED"
    if result.sideband_power is not None:
        yield "ThetaP, Pest and ErrorP include the side band."
    if result.correction is not None:
        yield "ThetaP and Pest include a correction; see power.fits."
    if result.settings.cross_exposure is not None:
        yield "Pairs of exposures: b is 0, and ErrorP and the inverse Fisher file are the bootstrap's."


def _desi_systematics(result: Result) -> _DesiSystematics:
    budget = result.systematics or Budget(z=result.z, terms={})
    # cup1d looks all of DESI's columns up by name.
    columns = dict.fromkeys(DESI_COLUMNS, np.zeros(result.bins.size))
    return _DesiSystematics(
        columns=columns | {name: np.nan_to_num(term.values) for name, term in budget.terms.items()},
        error=np.nan_to_num(budget.error),
        covariance=np.nan_to_num(budget.covariance),
        cards=budget_cards(budget),
    )


def _desi_powers(result: Result, parts: PowerParts, systematics: _DesiSystematics) -> dict[str, Array]:
    """The columns of DESI's main table that are in km/s, by name."""
    powers = {
        "PINPUT": result.p_fid,
        "ThetaP": result.power - result.p_fid,
        "PLYA": result.power,
        "PRAW": parts.raw,
        "PNOISE": parts.noise,
        "PFID": parts.fiducial,
        "PSMOOTH": parts.smooth,
        "E_STAT": result.best_error,
        "E_SYST": systematics.error,
        "E_PK": np.hypot(result.best_error, systematics.error),
    }
    if result.correction is not None:
        powers["PCORRECTION"] = result.correction
    return powers


def _desi_hdus(
    name: str,
    result: Result,
    powers: dict[str, Array],
    systematics: _DesiSystematics,
    rows: Array,
    own_cards: list[HeaderCard],
) -> list[Any]:
    """The HDUs of DESI's layout. `name` is the main table's, and `rows` is true for the bins to write."""
    table = power_columns(result)
    place = {"Z": table["Z"], "K1": table["K_LOW"], "K2": table["K_HIGH"], "K": (result.k, K_UNIT)}

    def columns(values: dict[str, Array]) -> dict[str, ValuesAndUnit]:
        whole = place | {key: (column, POWER_UNIT) for key, column in values.items()}
        return {key: (column[rows], unit) for key, (column, unit) in whole.items()}

    cards = [
        ("VELUNITS", True, "k in s/km, power in km/s"),
        # cup1d takes any value here, and also a missing card, to mean blinded.
        ("BLINDING", _blinding_label(result), "" if result.blinded else "no value: not blinded"),
        ("COVSTAT", "Fisher" if result.bootstrap is None else "bootstrap", "source of the covariance"),
        *own_cards,
        *systematics.cards,
    ]
    block = np.ix_(rows, rows)
    statistical = np.nan_to_num(result.best_covariance[block])
    return [
        table_hdu(name, columns(powers), cards),
        table_hdu("SYSTEMATICS", columns(systematics.columns), systematics.cards),
        image_hdu("COVARIANCE", statistical + systematics.covariance[block]),
        image_hdu("COVARIANCE_STAT", statistical),
        image_hdu("COVARIANCE_SYST", systematics.covariance[block]),
    ]


def _blinding_label(result: Result) -> str | None:
    """The value of the card BLINDING, with which the likelihood codes seed their own blinding."""
    if not result.blinded:
        return None
    return card_text(result.blinding) or _UNLABELLED


def _rows_for_cup1d(result: Result, systematic_error: Array) -> _Cup1dRows:
    """Keep each z bin's longest run of bands that pass cup1d's cuts, whichever systematics it is to add.

    cup1d takes the covariance of the bands that pass as one unbroken block. So a gap among them would pair
    the later bands with the wrong errors.
    """
    nyquist = np.pi * LYA_ANGSTROM * (1 + result.z) / (DESI_PIXEL_ANGSTROM * C_KMS)
    known = np.isfinite(result.power)
    in_range = known & (result.k > _CUP1D_LOWEST_K) & (result.k < nyquist / 2)
    variance = np.diag(result.best_covariance)
    # cup1d may add any of the systematic errors, from none to all.
    may_pass = in_range & (variance < _CUP1D_LARGEST_VARIANCE)
    always_passes = in_range & (variance + systematic_error**2 < _CUP1D_LARGEST_VARIANCE)

    shape = result.bins.shape
    runs = [_longest_run(flags) for flags in always_passes.reshape(shape)]
    z_bins = np.array([len(run) >= _CUP1D_FEWEST_BANDS for run in runs])
    hidden = may_pass.reshape(shape) & z_bins[:, None]
    for flags, run in zip(hidden, runs, strict=True):
        # A band at either end of the run makes no gap, whether it passes or not.
        flags[max(run.start - 1, 0) : run.stop + 1] = False
    if not z_bins.any():
        # No fit is possible, but other readers still find every z bin that was measured.
        z_bins = np.asarray(known.reshape(shape).any(axis=1))
    return _Cup1dRows(z_bins, hidden.ravel())


def _longest_run(flags: Array) -> range:
    """The indices of the longest unbroken run of true flags."""
    changes = np.flatnonzero(np.diff(flags, prepend=False, append=False))
    starts, stops = changes.reshape(-1, 2).T
    return max(map(range, starts, stops), key=len, default=range(0))
