"""Writing forests in picca's Pk1D layout: one binary table a forest."""

import shutil
from collections.abc import Iterable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import fitsio
import numpy as np

from qmle.forest import Forest
from qmle.io.atomic import atomic_path
from qmle.units import Array, redshift


def write_picca(path: str | Path, forests: Iterable[Forest]) -> None:
    """Write a delta file. A forest without an ID gets its place in the file as one."""
    # CFITSIO reads brackets in a path as commands, so it writes to a scratch file of a plain name.
    with atomic_path(Path(path)) as partial, TemporaryDirectory() as scratch:
        plain = Path(scratch) / "deltas.fits"
        with fitsio.FITS(str(plain), "rw") as file:
            file.write(None)
            for place, forest in enumerate(forests):
                id_ = place if forest.id is None else int(forest.id)
                columns, header = _columns_and_header(forest, id_)
                file.write(list(columns.values()), names=list(columns), extname=str(id_), header=header)
        shutil.move(plain, partial)


def _columns_and_header(forest: Forest, id_: int) -> tuple[dict[str, Array], dict[str, Any]]:
    wavelength = np.asarray(forest.wavelength, dtype=float)
    header: dict[str, Any] = {
        "LOS_ID": id_,
        "TARGETID": id_,
        # Readers insist on a position, which a Forest does not have.
        "RA": 0.0,
        "DEC": 0.0,
        "MEANZ": float(redshift(wavelength).mean()),
        "MEANSNR": float(np.sqrt(forest.ivar).mean()),
        "BLINDING": forest.blinding or ("blinded" if forest.blinded else "none"),
    }
    exposure = {
        "EXPID": forest.exposure,
        "NIGHT": forest.night,
        "FIBER": forest.fiber,
        "PETAL_LOC": forest.petal,
    }
    header |= {key: int(value) for key, value in exposure.items() if value is not None}
    header |= forest.cards
    if forest.z_qso is not None:
        header["Z"] = float(forest.z_qso)
    if forest.resolution_sigma is not None:
        header["MEANRESO"] = float(forest.resolution_sigma)

    if (step := _even_step(np.log10(wavelength))) is not None:
        columns = {"LOGLAM": np.log10(wavelength)}
        header |= {"WAVE_SOLUTION": "log", "DLL": step}
    else:
        columns = {"LAMBDA": wavelength}
        if (step := _even_step(wavelength)) is not None:
            header |= {"WAVE_SOLUTION": "lin", "DLAMBDA": step, "DELTA_LAMBDA": step}
    columns["DELTA_BLIND" if forest.blinded or forest.blinding else "DELTA"] = forest.delta
    columns["IVAR"] = forest.ivar
    if forest.resolution_matrix is not None:
        columns["RESOMAT"] = forest.resolution_matrix
    return {name: np.ascontiguousarray(values, dtype=float) for name, values in columns.items()}, header


def _even_step(grid: Array) -> float | None:
    """The spacing of a grid that is even but for removed pixels, or None."""
    steps = abs(np.diff(grid))
    if len(steps) < 2 or not steps.min() > 0:
        return None
    multiples = np.rint(steps / steps.min())
    step = steps.sum() / multiples.sum()
    return float(step) if np.all(abs(steps / step - multiples) < 1e-6) else None
