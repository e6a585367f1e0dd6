"""A result in the formats of other tools. See docs/other-tools.md."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.table import Column, Table

from qmle.result import Result
from qmle.results.power_fits import K_UNIT, POWER_UNIT, power_columns, table_hdu, write_hdus
from qmle.results.power_hdus import DesiSystematics, desi_systematics
from qmle.units import C_KMS, LYA_ANGSTROM, Array
from qmle.version import __version__

# MERGED: A result in the formats of other tools. See docs/other-tools.md.

# For blinded spectra that gave no label, and for results stored without theirs.
_UNLABELLED = "blinded"


@dataclass(frozen=True, kw_only=True, eq=False)
class PowerParts:
    """½F⁻¹ times d, b and t, and the smoothed estimate, all in km/s."""

    raw: Array
    noise: Array
    fiducial: Array
    smooth: Array


def write_ecsv(result: Result, path: Path) -> None:
    columns = [
        Column(values, name, unit=unit or None) for name, (values, unit) in power_columns(result).items()
    ]
    meta = {"forests": result.forests, "blinded": result.blinded, "qmle_version": __version__}
    if result.blinding:
        meta["blinding"] = result.blinding
    if result.warnings:
        meta["warnings"] = list(result.warnings)
    Table(columns, meta=meta).write(path, format="ascii.ecsv")


def write_lyspeq(result: Result, parts: PowerParts, folder: Path) -> None:
    """lyspeq's table and its Fisher and inverse Fisher matrices. Empty bins are zero in the matrices."""
    table, (nz, nk) = power_columns(result), result.bins.shape
    names = {"z": "Z", "k1": "K_LOW", "k2": "K_HIGH", "kc": "K", "Pfid": "P_FID"}
    columns = {name: table[ours][0] for name, ours in names.items()}
    columns |= {"ThetaP": result.power - result.p_fid, "Pest": result.power, "ErrorP": result.error}
    columns |= {"d": parts.raw, "b": parts.noise, "t": parts.fiducial}
    columns |= {"Fd": result.sums.d, "Fb": result.sums.b, "Ft": result.sums.t}
    comments = [
        f"Written by qmle {__version__}. k is in s/km and power in km/s.",
        *_remarks(result),
        "Below: Nz Nk, then the chunks in each z bin between two zeros for those out of range.",
        f"{nz} {nk}",
        " ".join(map(str, [0, *result.sums.chunks_by_z, 0])),
    ]
    header = "".join(f"# {line}\n" for line in comments) + " ".join(f"{name:>16}" for name in columns)
    base = f"qmle_it{result.iteration}"
    folder.mkdir()
    values = np.column_stack(list(columns.values()))
    np.savetxt(
        folder / f"{base}_quadratic_power_estimate_detailed.txt", values, "%16.9e", header=header, comments=""
    )
    for name, matrix in (("fisher", result.fisher), ("inversefisher", np.nan_to_num(result.covariance))):
        np.savetxt(
            folder / f"{base}_{name}_matrix.txt", matrix, "%.10g", header=f"{nz * nk} {nz * nk}", comments=""
        )


def _remarks(result: Result) -> list[str]:
    """What a reader of lyspeq's table would not expect."""
    applies = {
        "BLINDED": result.blinded,
        "ThetaP, Pest and ErrorP include the side band.": result.sideband_power is not None,
        "ThetaP and Pest include a correction; see power.fits.": result.correction is not None,
        "Pairs of exposures: b is 0, and ErrorP and the inverse Fisher file are the bootstrap's.": (
            result.settings.cross_exposure is not None
        ),
    }
    return [remark for remark, is_true in applies.items() if is_true]


def write_desi(result: Result, parts: PowerParts, path: Path) -> None:
    """The layout of DESI's DR1 release, for cup1d and qsotools: whole z bins, with NaN for no power."""
    systematics = desi_systematics(result)
    usable = rows_for_cup1d(result, systematics.error)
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
    """The same layout for lym1d, which blinds any table named P1D_BLIND, and inverts every row it gets."""
    systematics = desi_systematics(result)
    name = "P1D_BLIND" if result.blinded else "P1D"
    powers = _desi_powers(result, parts, systematics)
    write_hdus(path, _desi_hdus(name, result, powers, systematics, np.isfinite(result.power), []))


def _desi_powers(result: Result, parts: PowerParts, systematics: DesiSystematics) -> dict[str, Array]:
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
    systematics: DesiSystematics,
    rows: Array,
    own_cards: list[tuple[str, Any, str]],
) -> list[Any]:
    """`rows` is true for the bins that go into the file."""
    table = power_columns(result)
    place = {"Z": table["Z"], "K1": table["K_LOW"], "K2": table["K_HIGH"], "K": (result.k, K_UNIT)}

    def columns(values: dict[str, Array]) -> dict[str, tuple[Array, str]]:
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
        fits.ImageHDU(statistical + systematics.covariance[block], name="COVARIANCE"),
        fits.ImageHDU(statistical, name="COVARIANCE_STAT"),
        fits.ImageHDU(systematics.covariance[block], name="COVARIANCE_SYST"),
    ]


def _blinding_label(result: Result) -> str | None:
    """The likelihood codes seed their blinding with this text. A header holds only printable ASCII."""
    if not result.blinded:
        return None
    return result.blinding.encode("unicode_escape").decode() or _UNLABELLED


# MERGED: Which rows of a result cup1d's reader can take.
# MERGED: It keeps the bands from 0.001 s/km to half the Nyquist frequency of 0.8 Å whose variance is below 1000, but
# MERGED: takes their covariance as one unbroken block. So a gap among them pairs the later bands with the wrong
# MERGED: errors. It also fails on a z bin with no such band, and misreads a first z bin with only one.

_LOWEST_K = 1e-3
_PIXEL_ANGSTROM = 0.8
_LARGEST_VARIANCE = 1e3
_FEWEST_BANDS = 2


@dataclass(frozen=True, eq=False)
class Cup1dRows:
    z_bins: Array
    """True for the z bins that go into the file, shape (Nz,)."""
    hidden: Array
    """True for the bins whose power must be NaN there, so that no gap is left. Flat."""


def rows_for_cup1d(result: Result, systematic_error: Array) -> Cup1dRows:
    """Keep each z bin's longest run of bands that pass, whichever systematics cup1d is told to add."""
    nyquist = np.pi * LYA_ANGSTROM * (1 + result.z) / (_PIXEL_ANGSTROM * C_KMS)
    known = np.isfinite(result.power)
    in_range = known & (result.k > _LOWEST_K) & (result.k < nyquist / 2)
    variance = np.diag(result.best_covariance)
    may_pass = in_range & (variance < _LARGEST_VARIANCE)
    passes = in_range & (variance + systematic_error**2 < _LARGEST_VARIANCE)

    shape = result.bins.shape
    runs = [_longest_run(flags) for flags in passes.reshape(shape)]
    z_bins = np.array([len(run) >= _FEWEST_BANDS for run in runs])
    hidden = may_pass.reshape(shape) & z_bins[:, None]
    for flags, run in zip(hidden, runs, strict=True):
        # A band at either end of the run makes no gap, whether it passes or not.
        flags[max(run.start - 1, 0) : run.stop + 1] = False
    if not z_bins.any():
        # No fit is possible, but other readers still find every z bin that was measured.
        z_bins = np.asarray(known.reshape(shape).any(axis=1))
    return Cup1dRows(z_bins, hidden.ravel())


def _longest_run(flags: Array) -> range:
    starts, stops = np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2).T
    return max(map(range, starts, stops), key=len, default=range(0))
