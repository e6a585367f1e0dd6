"""The released high-resolution spectra of KODIAQ, UVES SQUAD and XQ-100. They come in three layouts.

- KODIAQ has a pair of images per spectrum: NAME_f.fits holds the flux, and NAME_e.fits its errors.
  Pairs from elsewhere may be named NAME_flux.fits and NAME_error.fits.
- UVES SQUAD has an image of nine rows: the flux, its error, the expected fluctuation, the continuum, each
  pixel's status, its number of exposures before and after clipping, and their χ² before and after.
- ESO's archive has XQ-100 and UVES SQUAD as tables of one row, whose cells are whole arrays.

Some of their headers break the FITS standard, so the images and irregular tables are opened with astropy.
"""

import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from qmle.errors import QmleError
from qmle.files.text import bare_name, read_bytes
from qmle.spectra.image_axis import AXIS_KEYS, image_axis
from qmle.spectra.squad_errors import CHI2_COLUMN, EXPOSURES_COLUMN
from qmle.spectra.stored_spectrum import XQ100_LAYOUT, StoredSpectrum
from qmle.tables.column_names import plain_name
from qmle.tables.fits_file import CARD_BYTES, read_header
from qmle.tables.keywords import as_number, as_text
from qmle.units import Array

ROW_PER_SPECTRUM_LAYOUT = "FITS table with a spectrum a row"
"""What users are told of a table whose cells are whole arrays, unless it is known to be of a release."""
_SQUAD_IMAGE_LAYOUT, _SQUAD_TABLE_LAYOUT = "UVES SQUAD image", "UVES SQUAD table"
SQUAD_LAYOUTS = (_SQUAD_IMAGE_LAYOUT, _SQUAD_TABLE_LAYOUT)

_PAIR_NAME = re.compile(r"(.+_)(f|e|flux|error)(\.(?:fits?|fts))(\.\w+)?", re.IGNORECASE)
_PARTNER_WORD = {"f": "e", "e": "f", "flux": "error", "error": "flux"}
_SHAPE_KEYS = frozenset(("NAXIS", "NAXIS1", "NAXIS2"))
_SQUAD_ROWS = 9
_SQUAD_GOOD_STATUS = 1
# The wavelengths of the two images of a pair must agree to this fraction of a pixel.
_GRID_TOLERANCE = 0.05

# The two releases of tables are told apart by the name of their column of errors.
_LAYOUT_BY_ERROR = {"err_flux": XQ100_LAYOUT, "err": _SQUAD_TABLE_LAYOUT}
# The 90th percentile of a normalised flux lies in this range, even in a thick forest.
_NORMALISED_LEVELS = (0.4, 1.6)
# A table of one spectrum is far smaller than this. A larger file is a survey's, and is not read leniently.
_LARGEST_FILE_BYTES = 64 * 2**20


@dataclass(frozen=True, eq=False)
class _Image:
    """The primary image of a file, with the wavelengths that its header describes."""

    rows: Array
    """The image's values, of shape (rows, pixels)."""
    wavelength: Array
    wavelength_unit: str
    keywords: dict[str, str]


class _LenientFits:
    """A FITS file that astropy has opened, with its bytes."""

    def __init__(self, hdus: Any, content: bytes) -> None:
        self.hdus = hdus
        self._content = content

    def keywords(self, number: int, wanted: frozenset[str]) -> dict[str, str]:
        """An HDU's wanted cards as text. astropy would raise for a value such as `3,1`."""
        place = self.hdus[number].fileinfo()
        return read_header(self._content[place["hdrLoc"] : place["datLoc"]], wanted).keywords


def read_release_image(path: Path, keys: frozenset[str]) -> StoredSpectrum:
    """The spectrum in a SQUAD image, or in the pair of which `path` is one half, with the cards in `keys`."""
    image = _read_image(path, keys)
    if len(image.rows) == _SQUAD_ROWS:
        return _squad_spectrum(path, image)
    return _pair_spectrum(path, image, keys)


def is_release_image(path: Path, head: bytes) -> bool:
    """Whether a file's name and first bytes show it to be half of a pair, or a SQUAD image."""
    is_squad_image = _primary_rows(head) == _SQUAD_ROWS and b"CRVAL1" in head
    return is_squad_image or is_half_of_pair(path, head)


def has_spectral_image(head: bytes) -> bool:
    """Whether the primary HDU holds an image of one row, or of SQUAD's nine."""
    return _primary_rows(head) in (1, _SQUAD_ROWS)


def is_half_of_pair(path: Path, head: bytes) -> bool:
    """Whether a file is named like either half of a pair, and holds an image of one row."""
    return _PAIR_NAME.fullmatch(path.name) is not None and _primary_rows(head) == 1


def is_flux_half(path: Path) -> bool:
    """Whether a file is named like NAME_f.fits or NAME_flux.fits."""
    match = _PAIR_NAME.fullmatch(path.name)
    return match is not None and match[2].lower() in ("f", "flux")


def other_half(path: Path) -> Path:
    """The path of a pair's errors for its flux, and the reverse. It may be missing, or differently packed."""
    match = _PAIR_NAME.fullmatch(path.name)
    assert match is not None
    start, word, suffix, packing = match.groups(default="")
    partner = _PARTNER_WORD[word.lower()]
    if word[0].isupper():
        partner = partner.upper() if word.isupper() else partner.title()
    names = [f"{start}{partner}{suffix}{ending}" for ending in (packing, "", ".gz", ".bz2", ".xz")]
    candidates = [path.with_name(name) for name in names]
    return next((candidate for candidate in candidates if candidate.exists()), candidates[0])


def _squad_spectrum(path: Path, image: _Image) -> StoredSpectrum:
    flux, error, fluctuation, continuum, status, _, exposures, _, chi2 = image.rows
    return StoredSpectrum(
        source=str(path),
        layout=_SQUAD_IMAGE_LAYOUT,
        columns={
            "wavelength": image.wavelength,
            "flux": flux,
            "error": error,
            "fluctuation": fluctuation,
            "continuum": continuum,
            "status": status != _SQUAD_GOOD_STATUS,
            EXPOSURES_COLUMN: exposures,
            CHI2_COLUMN: chi2,
        },
        units={"wavelength": image.wavelength_unit},
        keywords=image.keywords,
        file_name=bare_name(path),
        quasar_name=bare_name(path),
        flux_is_normalised=True,
        mask_marks_bad=True,
    )


def _pair_spectrum(path: Path, image: _Image, keys: frozenset[str]) -> StoredSpectrum:
    """The spectrum of a pair, given the `image` of one half. The other half is read here."""
    match = _PAIR_NAME.fullmatch(path.name)
    if match is None:
        raise QmleError(
            f"{path}: it holds an image with no errors beside it; name the flux NAME_f.fits and its errors "
            "NAME_e.fits (or NAME_flux.fits and NAME_error.fits), or leave it out"
        )
    partner = other_half(path)
    if not partner.exists():
        lacking = "errors" if is_flux_half(path) else "flux"
        raise QmleError(
            f"{path}: the file of its {lacking}, {partner.name}, is missing; put it in this folder"
        )
    if is_flux_half(path):
        flux = image
        error = _read_image(partner, keys, grid_of=flux)
    else:
        flux = _read_image(partner, keys)
        error = image
    tolerance = _GRID_TOLERANCE * np.abs(np.diff(flux.wavelength)).min(initial=np.inf)
    if flux.rows.shape != error.rows.shape or np.abs(flux.wavelength - error.wavelength).max() > tolerance:
        raise QmleError(
            f"{path}: its wavelengths differ from those of {partner.name}; take both from one reduction"
        )
    name = match[1].removesuffix("_")
    return StoredSpectrum(
        source=str(path),
        layout="KODIAQ pair of images" if len(match[2]) == 1 else "pair of images",
        columns={"wavelength": flux.wavelength, "flux": flux.rows[0], "error": error.rows[0]},
        units={"wavelength": flux.wavelength_unit},
        keywords=error.keywords | flux.keywords,
        file_name=name,
        # The file's name serves, since the card OBJECT holds whatever the observer typed.
        quasar_name=name,
    )


def _primary_rows(head: bytes) -> int:
    """How many rows the primary image has, or 0 if there is none."""
    whole_cards = head[: len(head) - len(head) % CARD_BYTES]
    cards = read_header(whole_cards, _SHAPE_KEYS).keywords
    axes, pixels, rows = (as_number(cards.get(key, "")) for key in ("NAXIS", "NAXIS1", "NAXIS2"))
    if axes not in (1, 2) or pixels is None or not pixels > 1:
        return 0
    return 1 if axes == 1 else int(rows or 0)


def _read_image(path: Path, keys: frozenset[str], grid_of: _Image | None = None) -> _Image:
    """Read a file's primary image. If its header has no wavelengths, it takes those of `grid_of`."""
    with _open_leniently(path) as file:
        data = file.hdus[0].data
        keywords = file.keywords(0, keys | AXIS_KEYS)
        rows = np.empty((1, 0)) if data is None else np.atleast_2d(np.array(data, dtype=float))
    if "CRVAL1" not in keywords and grid_of is not None:
        return _Image(rows, grid_of.wavelength, grid_of.wavelength_unit, keywords)
    try:
        axis = image_axis(keywords, rows.shape[-1])
    except QmleError as error:
        raise QmleError(f"{path}: {error}") from None
    return _Image(rows, axis.wavelength, axis.unit, keywords)


def as_release_table(spectrum: StoredSpectrum) -> StoredSpectrum:
    """Add what is known of XQ-100's or SQUAD's tables to a spectrum from a table of one row.

    A spectrum that lacks the columns of either release is returned as it is.
    """
    columns = dict(spectrum.columns)
    error = next((name for name in _LAYOUT_BY_ERROR if name in columns), None)
    if error is None or not columns.keys() >= {"wave", "flux"}:
        return spectrum
    has_continuum = "continuum" in columns
    if has_continuum and "status" in columns:
        columns["status"] = columns["status"] != _SQUAD_GOOD_STATUS
    return replace(
        spectrum,
        layout=_LAYOUT_BY_ERROR[error] if has_continuum else spectrum.layout,
        columns=columns,
        # The archive names its files by date, and the arms of a quasar share OBJECT.
        quasar_name=as_text(spectrum.keywords.get("OBJECT", "")),
        flux_is_normalised=_is_normalised(spectrum, error) if has_continuum else None,
        mask_marks_bad=has_continuum,
    )


def _is_normalised(spectrum: StoredSpectrum, error: str) -> bool:
    """Whether the flux is divided by the continuum already. `error` names the column of errors.

    The card CONTNORM decides. Without it the flux's level does, if it is plausible either with the division
    or without, but not both. Otherwise the release does: SQUAD's flux is divided, and XQ-100's is not.
    """
    stated = as_text(spectrum.keywords.get("CONTNORM", "")).upper()
    if stated in ("T", "F"):
        return stated == "T"
    flux, noise, continuum = (np.asarray(spectrum.columns[name]) for name in ("flux", error, "continuum"))
    if all(column.dtype.kind == "f" and column.shape == flux.shape for column in (flux, noise, continuum)):
        usable = np.isfinite(flux) & (noise > 0) & (continuum > 0)
        as_it_is = _has_normalised_level(flux[usable], noise[usable])
        divided = _has_normalised_level(flux[usable] / continuum[usable], noise[usable] / continuum[usable])
        if as_it_is != divided:
            return as_it_is
    return error == "err"


def _has_normalised_level(flux: Array, error: Array) -> bool:
    """Whether the bright pixels, among the less noisy half, have a flux of about 1."""
    if not len(flux):
        return False
    level = np.percentile(flux[error <= np.median(error)], 90)
    low, high = _NORMALISED_LEVELS
    return bool(low < level < high)


def read_irregular_release_table(path: Path, keys: frozenset[str]) -> StoredSpectrum | None:
    """An XQ-100 or SQUAD table from a file that only astropy can open. Any other file gives None."""
    if path.stat().st_size > _LARGEST_FILE_BYTES:
        return None
    try:
        with _open_leniently(path) as file:
            table = file.hdus[1]
            if len(file.hdus) != 2 or len(table.data) != 1:
                return None
            columns = {plain_name(label): np.array(table.data[label][0]) for label in table.columns.names}
            spectrum = StoredSpectrum(
                source=f"{path}, HDU 1, row 1",
                layout=ROW_PER_SPECTRUM_LAYOUT,
                columns={name: values for name, values in columns.items() if values.ndim == 1},
                units={plain_name(column.name): column.unit or "" for column in table.columns},
                keywords=file.keywords(0, keys) | file.keywords(1, keys),
                file_name=bare_name(path),
            )
    except QmleError:
        return None
    release = as_release_table(spectrum)
    return None if release is spectrum else release


@contextmanager
def _open_leniently(path: Path) -> Iterator[_LenientFits]:
    """Open a FITS file with astropy, which reads headers that break the standard.

    The whole file is held in memory, so this is only for files of one spectrum.
    """
    from astropy.io import fits  # Slow to import, and surveys never need it.

    content = read_bytes(path)
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            fits.open(io.BytesIO(content), ignore_missing_end=True, memmap=False) as hdus,
        ):
            yield _LenientFits(hdus, content)
    except (OSError, ValueError, TypeError, KeyError, IndexError, AttributeError, fits.VerifyError):
        raise QmleError(f"{path}: the FITS file is truncated or damaged; copy or make it again") from None
