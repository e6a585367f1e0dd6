"""Where DESI keeps each quasar's spectrum, and whether it is there."""

import os
from dataclasses import dataclass
from enum import Enum
from pathlib import Path

import numpy as np

from qmle.errors import QmleError
from qmle.tables.fits_file import open_fits
from qmle.units import Array

_SURVEYS = ("main", "sv1", "sv2", "sv3", "special", "cmx")
_ARM_PARTS = ("WAVELENGTH", "FLUX", "IVAR", "MASK")


class ReleaseLayout(Enum):
    """The ways in which a folder of raw spectra can be laid out."""

    HEALPIX = "healpix"
    """<survey>/dark/<pixel // 100>/<pixel>/coadd-<survey>-dark-<pixel>.fits, or spectra-... for exposures."""
    TILES = "tiles"
    """<tile>/<last night>/coadd-<petal>-<tile>-thru<last night>.fits"""
    QUICKQUASARS = "quickquasars"
    """<pixel // 100>/<pixel>/spectra-16-<pixel>.fits, with the resolution in truth-16-<pixel>.fits."""


@dataclass(frozen=True)
class SpectraFileContents:
    """What one file of raw spectra holds."""

    ids: Array
    """The TARGETID of each spectrum."""
    arms: dict[str, tuple[float, float]]
    """The first and last wavelength in Å of each arm that has all its HDUs."""


def find_layout(folder: Path) -> ReleaseLayout:
    """The layout of a folder of spectra, told from the names in it. A folder of no known one is refused."""
    if not folder.is_dir():
        raise QmleError(f"{folder}: no such folder; `survey.raw.spectra` is DESI's folder `healpix`")
    if surveys_in(folder):
        return ReleaseLayout.HEALPIX
    if any(folder.glob("[0-9]*/[0-9]*/coadd-*-thru*.fits*")):
        return ReleaseLayout.TILES
    if any(folder.glob("[0-9]*/[0-9]*/spectra-16-*.fits")):
        return ReleaseLayout.QUICKQUASARS
    inner = [folder / name for name in ("healpix", "tiles/cumulative", "cumulative", "spectra-16")]
    hint = next((f"give {path}" for path in inner if path.is_dir()), "give the folder that holds those")
    raise QmleError(f"{folder}: it has neither main/dark/ nor <tile>/<night>/coadd-*.fits; {hint}")


def surveys_in(folder: Path) -> list[str]:
    """The surveys, such as main and sv3, whose dark-time spectra a folder in the HEALPix layout holds."""
    return [survey for survey in _SURVEYS if (folder / survey / "dark").is_dir()]


def file_names(quasars: dict[str, Array], layout: ReleaseLayout, exposures: bool) -> Array:
    """For each quasar, the path of the file that qsonic will open, relative to the folder of spectra."""
    if layout is ReleaseLayout.TILES:
        rows = zip(*(quasars[name].tolist() for name in ("TILEID", "LASTNIGHT", "PETAL_LOC")), strict=True)
        return np.array(
            [f"{tile}/{night}/coadd-{petal}-{tile}-thru{night}.fits" for tile, night, petal in rows]
        )
    pixels = quasars["HPXPIXEL"].tolist()
    if layout is ReleaseLayout.QUICKQUASARS:
        return np.array([f"{pixel // 100}/{pixel}/spectra-16-{pixel}.fits" for pixel in pixels])
    kind = "spectra" if exposures else "coadd"
    return np.array(
        [
            f"{survey}/dark/{pixel // 100}/{pixel}/{kind}-{survey}-dark-{pixel}.fits"
            for survey, pixel in zip(quasars["SURVEY"].tolist(), pixels, strict=True)
        ]
    )


def stored_file(path: Path) -> Path | None:
    """The file that cfitsio opens for this path: itself, or else its .gz twin. None if neither exists.

    DESI keeps its files of exposures compressed.
    """
    return next((name for name in (path, Path(f"{path}.gz")) if name.is_file()), None)


def read_contents(path: Path, needs_resolution: bool) -> SpectraFileContents:
    """Read a file's IDs and the ranges of its arms, but none of its spectra."""
    parts = (*_ARM_PARTS, "RESOLUTION") if needs_resolution else _ARM_PARTS
    with open_fits(path, frozenset()) as file:
        hdus = {hdu.get_extname().upper(): hdu for hdu in file.hdus}
        if "FIBERMAP" not in hdus or "TARGETID" not in hdus["FIBERMAP"].get_colnames():
            raise QmleError(
                f"{path}: it has no FIBERMAP with TARGETID, so it is not a file of DESI's spectra"
            )
        arms = {}
        for arm in "BRZ":
            if all(f"{arm}_{part}" in hdus for part in parts):
                wavelength = hdus[f"{arm}_WAVELENGTH"].read()
                arms[arm] = float(wavelength[0]), float(wavelength[-1])
        if not arms:
            wanted = ", ".join(f"B_{part}" for part in parts)
            raise QmleError(f"{path}: no arm has all of its HDUs, such as {wanted}; copy or make it again")
        return SpectraFileContents(hdus["FIBERMAP"].read(columns=["TARGETID"])["TARGETID"], arms)


def spectrum_files(folder: Path, exposures: bool) -> list[Path]:
    """Every file of spectra that a run might read. They are found without the catalogue."""
    layout = find_layout(folder)
    if layout is ReleaseLayout.HEALPIX:
        roots = [folder / survey / "dark" for survey in surveys_in(folder)]
        kinds = ("coadd-", "spectra-") if exposures else ("coadd-",)
    else:
        roots = [folder]
        kinds = ("coadd-",) if layout is ReleaseLayout.TILES else ("spectra-", "truth-")
    leaves = [leaf for root in roots for leaf in root.glob("[0-9]*/[0-9]*/")]
    files = []
    for leaf in leaves:
        files += [leaf / name for name in os.listdir(leaf) if name.startswith(kinds)]  # noqa: PTH208
    return sorted(files)
