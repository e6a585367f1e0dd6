"""The released high-resolution spectra of KODIAQ, UVES SQUAD and XQ-100."""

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
from qmle.spectra.stored_spectrum import StoredSpectrum
from qmle.tables.fits_file import read_header
from qmle.tables.keywords import as_number, as_text
from qmle.tables.text_table import plain_name
from qmle.units import Array

# MERGED: High-resolution spectra that are released as images: KODIAQ's pairs, and UVES SQUAD's nine rows.

_PAIR_NAME = re.compile(r"(.+_)([fe])(\.(?:fits?|fts))(\.\w+)?", re.IGNORECASE)
_PARTNER_LETTER = {"f": "e", "e": "f", "F": "E", "E": "F"}
_SHAPE_KEYS = frozenset(("NAXIS", "NAXIS1", "NAXIS2"))
_GRID_KEYS = frozenset(("CRVAL1", "CDELT1", "CD1_1", "CRPIX1", "DC-FLAG", "CTYPE1", "CUNIT1", "WAT1_001"))
_CARD_BYTES = 80
_SQUAD_ROWS = 9
_SQUAD_GOOD_STATUS = 1
# No wavelength in Å or nm is this small, and no log₁₀ λ is larger.
_LARGEST_LOGARITHM = 5.0
# The two images of a pair must agree to this share of a pixel.
_GRID_TOLERANCE = 0.05


@dataclass(frozen=True, eq=False)
class _Image:
    rows: Array
    """Shape (rows, pixels)."""
    wavelength: Array
    wavelength_unit: str
    keywords: dict[str, str]


def has_spectral_image(head: bytes) -> bool:
    """Whether the primary HDU holds one row, or SQUAD's nine."""
    return _primary_rows(head) in (1, _SQUAD_ROWS)


def is_release_image(path: Path, head: bytes) -> bool:
    rows = _primary_rows(head)
    return is_half_of_pair(path, head) or (rows == _SQUAD_ROWS and b"CRVAL1" in head)


def is_half_of_pair(path: Path, head: bytes) -> bool:
    return _PAIR_NAME.fullmatch(path.name) is not None and _primary_rows(head) == 1


def is_flux_half(path: Path) -> bool:
    match = _PAIR_NAME.fullmatch(path.name)
    return match is not None and match[2] in "fF"


def other_half(path: Path) -> Path:
    """NAME_e.fits for NAME_f.fits, and the reverse. It may be missing, or be compressed differently."""
    match = _PAIR_NAME.fullmatch(path.name)
    assert match is not None
    start, letter, suffix, packing = match.groups(default="")
    names = [f"{start}{_PARTNER_LETTER[letter]}{suffix}{ending}" for ending in (packing, "", ".gz")]
    candidates = [path.with_name(name) for name in names]
    return next((candidate for candidate in candidates if candidate.exists()), candidates[0])


def read_release_image(path: Path, keys: frozenset[str]) -> StoredSpectrum:
    image = _read_image(path, keys)
    return _squad_record(path, image) if len(image.rows) == _SQUAD_ROWS else _pair_record(path, image, keys)


def _squad_record(path: Path, image: _Image) -> StoredSpectrum:
    flux, error, fluctuation, continuum, status = image.rows[:5]
    return StoredSpectrum(
        source=str(path),
        layout="UVES SQUAD image",
        columns={
            "wavelength": image.wavelength,
            "flux": flux,
            "error": error,
            "fluctuation": fluctuation,
            "continuum": continuum,
            "status": status != _SQUAD_GOOD_STATUS,
        },
        units={"wavelength": image.wavelength_unit},
        keywords=image.keywords,
        file_name=bare_name(path),
        quasar_name=bare_name(path),
        flux_is_normalised=True,
        mask_marks_bad=True,
    )


def _pair_record(path: Path, image: _Image, keys: frozenset[str]) -> StoredSpectrum:
    if _PAIR_NAME.fullmatch(path.name) is None:
        raise QmleError(
            f"{path}: it holds an image with no errors beside it; name the flux NAME_f.fits and its errors "
            "NAME_e.fits, or leave it out"
        )
    partner = other_half(path)
    if not partner.exists():
        lacking = "errors" if is_flux_half(path) else "flux"
        raise QmleError(
            f"{path}: the file of its {lacking}, {partner.name}, is missing; put it in this folder"
        )
    other = _read_image(partner, keys, grid_of=image if is_flux_half(path) else None)
    flux, error = (image, other) if is_flux_half(path) else (other, image)
    tolerance = _GRID_TOLERANCE * np.abs(np.diff(flux.wavelength)).min(initial=np.inf)
    if flux.rows.shape != error.rows.shape or np.abs(flux.wavelength - error.wavelength).max() > tolerance:
        raise QmleError(
            f"{path}: its wavelengths differ from those of {partner.name}; take both from one reduction"
        )
    name = bare_name(path)[: -len("_f")]
    return StoredSpectrum(
        source=str(path),
        layout="KODIAQ pair of images",
        columns={"wavelength": flux.wavelength, "flux": flux.rows[0], "error": error.rows[0]},
        units={"wavelength": flux.wavelength_unit},
        keywords=error.keywords | flux.keywords,
        file_name=name,
        # OBJECT holds whatever the observer typed.
        quasar_name=name,
    )


def _primary_rows(head: bytes) -> int:
    """How many rows the primary image has, or 0 if there is none."""
    whole_cards = head[: len(head) - len(head) % _CARD_BYTES]
    cards = read_header(whole_cards, _SHAPE_KEYS).keywords
    axes, pixels, rows = (as_number(cards.get(key, "")) for key in ("NAXIS", "NAXIS1", "NAXIS2"))
    if axes not in (1, 2) or pixels is None or not pixels > 1:
        return 0
    return 1 if axes == 1 else int(rows or 0)


def _read_image(path: Path, keys: frozenset[str], grid_of: _Image | None = None) -> _Image:
    """An image whose header has no wavelengths takes those of `grid_of`."""
    with open_leniently(path) as file:
        data = file.hdus[0].data
        keywords = file.keywords(0, keys | _GRID_KEYS)
        rows = np.empty((1, 0)) if data is None else np.atleast_2d(np.array(data, dtype=float))
    if "CRVAL1" not in keywords and grid_of is not None:
        return _Image(rows, grid_of.wavelength, grid_of.wavelength_unit, keywords)
    wavelength = _wavelengths(keywords, rows.shape[-1], path)
    return _Image(rows, wavelength, _wavelength_unit(keywords), keywords)


def _wavelengths(cards: dict[str, str], pixels: int, path: Path) -> Array:
    start = as_number(cards.get("CRVAL1", ""))
    # Where both are there, the standard lets CD1_1 win; IRAF often leaves CDELT1 at 1.
    step = as_number(cards.get("CD1_1", "")) or as_number(cards.get("CDELT1", ""))
    reference_pixel = as_number(cards.get("CRPIX1", "1"))
    kind = cards.get("CTYPE1", "").upper()
    if not start or not step or reference_pixel is None or kind == "MULTISPE":
        raise QmleError(
            f"{path}: the image has no wavelengths that qmle can read; it needs numbers in the cards CRVAL1, "
            "CDELT1 and CRPIX1, or save it as a table of wavelength, flux and error"
        )
    offset = step * (np.arange(1, pixels + 1) - reference_pixel)
    with np.errstate(over="ignore"):
        # A start in metres is small too, but below 1.
        if 1 < start < _LARGEST_LOGARITHM:
            return 10 ** (start + offset)
        if kind.endswith("-LOG"):  # The standard's own logarithmic axis.
            return start * np.exp(offset / start)
    if as_number(cards.get("DC-FLAG", "")) == 1:
        raise QmleError(
            f"{path}: DC-FLAG = 1 says that CRVAL1 is log₁₀ λ, but it is {start:g}; mend one of them"
        )
    return start + offset


def _wavelength_unit(cards: dict[str, str]) -> str:
    stated_by_iraf = re.search(r"units=(\w+)", cards.get("WAT1_001", ""))
    unit = cards.get("CUNIT1") or (stated_by_iraf[1] if stated_by_iraf else "")
    unit = re.sub(r"(?i)log(10)?", "", unit)  # `_wavelengths` has undone it.
    return f"{unit} air" if cards.get("CTYPE1", "").upper().startswith("AWAV") else unit


# MERGED: High-resolution spectra that are released as ESO's tables of one row: XQ-100 and UVES SQUAD.

_LAYOUT_BY_ERROR = {"err_flux": "XQ-100 table", "err": "UVES SQUAD table"}
_SQUAD_GOOD_STATUS = 1
# The brightest tenth of a normalised spectrum's pixels begins in this range, even in a thick forest.
_NORMALISED_LEVELS = (0.4, 1.6)
# A table of one spectrum is far smaller. Larger files are surveys, which must be whole.
_LARGEST_FILE_BYTES = 64 * 2**20


def as_release_table(record: StoredSpectrum) -> StoredSpectrum:
    """The record with what its release is known to mean, or unchanged if it is of neither release."""
    columns = dict(record.columns)
    error = next((name for name in _LAYOUT_BY_ERROR if name in columns), None)
    if error is None or not columns.keys() >= {"wave", "flux"}:
        return record
    has_continuum = "continuum" in columns
    if has_continuum and "status" in columns:
        columns["status"] = columns["status"] != _SQUAD_GOOD_STATUS
    return replace(
        record,
        layout=_LAYOUT_BY_ERROR[error] if has_continuum else record.layout,
        columns=columns,
        # The archive names its files by date, and the arms of a quasar share OBJECT.
        quasar_name=as_text(record.keywords.get("OBJECT", "")),
        flux_is_normalised=_is_normalised(record, error) if has_continuum else None,
        mask_marks_bad=has_continuum,
    )


def _is_normalised(record: StoredSpectrum, error: str) -> bool:
    """SQUAD's flux is, and XQ-100's is not. CONTNORM, or else a level that fits only one, overrules that."""
    stated = as_text(record.keywords.get("CONTNORM", "")).upper()
    if stated in ("T", "F"):
        return stated == "T"
    flux, noise, continuum = (np.asarray(record.columns[name]) for name in ("flux", error, "continuum"))
    if all(column.dtype.kind == "f" and column.shape == flux.shape for column in (flux, noise, continuum)):
        usable = np.isfinite(flux) & (noise > 0) & (continuum > 0)
        as_it_is = _has_normalised_level(flux[usable], noise[usable])
        divided = _has_normalised_level(flux[usable] / continuum[usable], noise[usable] / continuum[usable])
        if as_it_is != divided:
            return as_it_is
    return error == "err"


def _has_normalised_level(flux: Array, error: Array) -> bool:
    if not len(flux):
        return False
    level = np.percentile(flux[error <= np.median(error)], 90)
    return bool(_NORMALISED_LEVELS[0] < level < _NORMALISED_LEVELS[1])


def read_irregular_release_table(path: Path, keys: frozenset[str]) -> StoredSpectrum | None:
    """Such a table from a file that only astropy can open. None for any other file."""
    if path.stat().st_size > _LARGEST_FILE_BYTES:
        return None
    try:
        with open_leniently(path) as file:
            table = file.hdus[1]
            if len(file.hdus) != 2 or len(table.data) != 1:
                return None
            columns = {plain_name(label): np.array(table.data[label][0]) for label in table.columns.names}
            record = StoredSpectrum(
                source=f"{path}, HDU 1, row 1",
                layout="FITS table with a spectrum a row",
                columns={name: values for name, values in columns.items() if values.ndim == 1},
                units={plain_name(column.name): column.unit or "" for column in table.columns},
                keywords=file.keywords(0, keys) | file.keywords(1, keys),
                file_name=bare_name(path),
            )
    except QmleError:
        return None
    release = as_release_table(record)
    return None if release is record else release


# MERGED: Open the files of data releases with astropy, which reads headers that break the standard.


class LenientFits:
    def __init__(self, hdus: Any, content: bytes) -> None:
        self.hdus = hdus
        self._content = content

    def keywords(self, number: int, wanted: frozenset[str]) -> dict[str, str]:
        """As text, since astropy raises for a value that it cannot parse, such as `3,1`."""
        place = self.hdus[number].fileinfo()
        return read_header(self._content[place["hdrLoc"] : place["datLoc"]], wanted).keywords


@contextmanager
def open_leniently(path: Path) -> Iterator[LenientFits]:
    """The whole file is held in memory, so this is for files of one spectrum."""
    from astropy.io import fits  # Slow to import, and surveys never need it.

    content = read_bytes(path)
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            fits.open(io.BytesIO(content), ignore_missing_end=True, memmap=False) as hdus,
        ):
            yield LenientFits(hdus, content)
    except (OSError, ValueError, TypeError, KeyError, IndexError, AttributeError, fits.VerifyError):
        raise QmleError(f"{path}: the FITS file is truncated or damaged; copy or make it again") from None
