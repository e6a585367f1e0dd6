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
_DESI_NSIDE = 64
_QUICKQUASARS_FILES = "[0-9]*/[0-9]*/spectra-[0-9]*-[0-9]*.fits"


class ReleaseLayout(Enum):
    """The ways in which a folder of raw spectra can be laid out."""

    HEALPIX = "healpix"
    """<survey>/dark/<pixel // 100>/<pixel>/coadd-<survey>-dark-<pixel>.fits, or spectra-... for exposures.

    Up to DR2 the folder is `healpix`, and the pixels have nside 64. From DR3 on it is `spectra`, and their
    sizes vary.
    """
    TILES = "tiles"
    """<tile>/<last night>/coadd-<petal>-<tile>-thru<last night>.fits"""
    QUICKQUASARS = "quickquasars"
    """<pixel // 100>/<pixel>/spectra-<nside>-<pixel>.fits, with truth-<nside>-<pixel>.fits beside it."""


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
    if any(folder.glob(_QUICKQUASARS_FILES)):
        return ReleaseLayout.QUICKQUASARS
    inner = [folder / name for name in ("healpix", "spectra", "tiles/cumulative", "cumulative")]
    inner += sorted(folder.glob("spectra-[0-9]*"))
    hint = next((f"give {path}" for path in inner if path.is_dir()), "give the folder that holds those")
    raise QmleError(f"{folder}: it has neither main/dark/ nor <tile>/<night>/coadd-*.fits; {hint}")


def surveys_in(folder: Path) -> list[str]:
    """The surveys, such as main and sv3, whose dark-time spectra a folder in the HEALPix layout holds."""
    return [survey for survey in _SURVEYS if (folder / survey / "dark").is_dir()]


def nside_of(folder: Path, layout: ReleaseLayout) -> int:
    """The nside of the HEALPix pixels by which a folder's files are named."""
    if layout is not ReleaseLayout.QUICKQUASARS:
        return _DESI_NSIDE
    nsides = sorted({file.name.split("-")[1] for file in folder.glob(_QUICKQUASARS_FILES)})
    if len(nsides) > 1:
        raise QmleError(f"{folder}: it has spectra of nside {' and '.join(nsides)}; give each its own folder")
    return int(nsides[0])


def read_unique_pixel_map(folder: Path, survey: str) -> Array | None:
    """The UNIQPIX of each of the smallest nested HEALPix pixels. Releases before DR3 have no such map."""
    path = folder / survey / "dark" / f"hpix2upix-{survey}-dark.fits"
    if not path.is_file():
        return None
    with open_fits(path, frozenset()) as file:
        return file.hdus[0].read()


def file_names(quasars: dict[str, Array], folder: Path, layout: ReleaseLayout, exposures: bool) -> Array:
    """For each quasar, the path of the file that qsonic will open, relative to the folder of spectra."""
    if layout is ReleaseLayout.TILES:
        rows = zip(*(quasars[name].tolist() for name in ("TILEID", "LASTNIGHT", "PETAL_LOC")), strict=True)
        return np.array(
            [f"{tile}/{night}/coadd-{petal}-{tile}-thru{night}.fits" for tile, night, petal in rows]
        )
    pixels = quasars["HPXPIXEL"].tolist()
    if layout is ReleaseLayout.QUICKQUASARS:
        nside = nside_of(folder, layout)
        return np.array([f"{pixel // 100}/{pixel}/spectra-{nside}-{pixel}.fits" for pixel in pixels])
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


def read_last_nights(path: Path) -> dict[int, int]:
    """The night of the last exposure of each TARGETID in a file. It is empty if the file gives no nights."""
    with open_fits(path, frozenset()) as file:
        for hdu in file.hdus:
            is_fibermap = hdu.get_extname().upper() in ("EXP_FIBERMAP", "FIBERMAP")
            if is_fibermap and {"TARGETID", "NIGHT"} <= set(hdu.get_colnames()):
                rows = np.sort(hdu.read(columns=["TARGETID", "NIGHT"]), order="NIGHT")
                return dict(zip(rows["TARGETID"].tolist(), rows["NIGHT"].tolist(), strict=True))
    return {}


def has_shared_matrices(spectra: Path) -> bool:
    """Whether the truth file beside a file of quickquasars' spectra holds their resolution matrices."""
    truth = spectra.with_name(spectra.name.replace("spectra", "truth"))
    if not truth.is_file():
        return False
    with open_fits(truth, frozenset()) as file:
        return any(hdu.get_extname().upper().endswith("_RESOLUTION") for hdu in file.hdus)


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
    files = [file for root in roots for file in root.glob("hpix2upix-*.fits")]
    for leaf in leaves:
        files += [leaf / name for name in os.listdir(leaf) if name.startswith(kinds)]  # noqa: PTH208
    return sorted(files)
