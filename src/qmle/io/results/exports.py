"""A result in the formats of other tools. See docs/file-formats.md."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import Column, Table

from qmle.io.results.power_fits import K_UNIT, POWER_UNIT, power_columns, table_hdu, write_hdus
from qmle.result import Result
from qmle.units import C_KMS, LYA_ANGSTROM, Array
from qmle.version import __version__

# cup1d looks these up by name.
_SYSTEMATICS = (
    "E_DLA_COMPLETENESS",
    "E_BAL_COMPLETENESS",
    "E_RESOLUTION",
    "E_CONTINUUM",
    "E_CONTINUUM_ADD",
    "E_NOISE_SCALE",
    "E_NOISE_ADD",
)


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
        *(["BLINDED"] if result.blinded else []),
        *(["ThetaP, Pest and ErrorP include the side band."] if result.sideband_power is not None else []),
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


def write_desi(result: Result, parts: PowerParts, path: Path) -> None:
    """The layout of DESI's DR1 release."""
    kept = _z_bins_for_cup1d(result)
    rows = np.repeat(kept, result.bins.shape[1])
    table, zeros = power_columns(result), np.zeros(len(rows))
    error = result.best_error
    place = {"Z": table["Z"], "K1": table["K_LOW"], "K2": table["K_HIGH"], "K": (result.k, K_UNIT)}
    powers = {
        "PINPUT": result.p_fid,
        "ThetaP": result.power - result.p_fid,
        "PLYA": result.power,
        "PRAW": parts.raw,
        "PNOISE": parts.noise,
        "PFID": parts.fiducial,
        "PSMOOTH": parts.smooth,
        "E_STAT": error,
        "E_SYST": zeros,
        "E_PK": error,
    }

    def columns(values: dict[str, Array]) -> dict[str, tuple[Array, str]]:
        whole = place | {name: (column, POWER_UNIT) for name, column in values.items()}
        return {name: (column[rows], unit) for name, (column, unit) in whole.items()}

    no_systematics = ("SYSTEMAT", "none estimated", "zeros mean not estimated, not absent")
    cards = [
        ("VELUNITS", True, "k in s/km, power in km/s"),
        # cup1d takes any value here, and also a missing card, to mean blinded.
        ("BLINDING", True if result.blinded else None, "no value: not blinded"),
        ("COVSTAT", "Fisher" if result.bootstrap is None else "bootstrap", "source of the covariance"),
        ("NZOMIT", int((~kept).sum()), "z bins left out as unusable; see power.fits"),
        no_systematics,
    ]
    covariance = np.nan_to_num(result.best_covariance[np.ix_(rows, rows)])
    hdus = [
        table_hdu("P1D_BLIND", columns(powers), cards),
        table_hdu("SYSTEMATICS", columns(dict.fromkeys(_SYSTEMATICS, zeros)), [no_systematics]),
        fits.ImageHDU(covariance, name="COVARIANCE"),
        fits.ImageHDU(covariance, name="COVARIANCE_STAT"),
        fits.ImageHDU(0 * covariance, name="COVARIANCE_SYST"),
    ]
    write_hdus(path, hdus)


def _z_bins_for_cup1d(result: Result) -> Array:
    """cup1d fails on a z bin in which no band passes its default cuts, so those are left out.

    It takes bands from 0.001 s/km to half the Nyquist frequency of 0.8 Å, with variances below 1000.
    """
    nyquist = np.pi * LYA_ANGSTROM * (1 + result.z) / (0.8 * C_KMS)
    known = np.isfinite(result.power)
    passes = known & (result.k > 1e-3) & (result.k < nyquist / 2) & (np.diag(result.best_covariance) < 1e3)
    return np.asarray((passes if passes.any() else known).reshape(result.bins.shape).any(axis=1))
