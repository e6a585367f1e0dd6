"""The layouts of FITS files: one table per forest, one row per forest, one long table, or picca's images."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from qmle.errors import QmleError
from qmle.files.text import bare_name
from qmle.records.tally import Tally
from qmle.settings.input import Columns
from qmle.spectra import reader_findings
from qmle.spectra.columns import has_value_name, holds_spectrum, is_for_p1d, is_from_qsonic
from qmle.spectra.other_products import desi_product, pypeit_product
from qmle.spectra.pypeit import ONESPEC_LAYOUT, PYPEIT_KEYS, as_pypeit_spectrum
from qmle.spectra.releases import (
    ROW_PER_SPECTRUM_LAYOUT,
    as_release_table,
    has_spectral_image,
    is_release_image,
    read_irregular_release_table,
    read_release_image,
)
from qmle.spectra.stored_spectrum import SpectrumLoader, StoredSpectrum, loader_of, split_by_id
from qmle.tables.column_names import plain_name
from qmle.tables.fits_file import DamagedFits, FitsFile, TableFormat, open_fits, parse_cards
from qmle.tables.keywords import ID_KEYS
from qmle.units import Array

# Extensions that mark the files which picca, qsonic and qmle write beside spectra.
_COMPANION_EXTENSIONS = frozenset(
    ("stack_deltas", "stack", "var_func", "rejection_log", "chi2_cat", "power", "p1d", "p1d_blind")
)
_IMAGE_ROWS_AT_ONCE = 256
# A row that is a whole spectrum has at least an array each of wavelengths, of values and of noise.
_FEWEST_ARRAYS_PER_ROW = 3


def read_fits(
    path: Path,
    head: bytes,
    wanted: Collection[int] | None,
    named: Columns,
    keys: frozenset[str],
    tally: Tally,
) -> Iterator[SpectrumLoader]:
    """A loader for each spectrum in the `wanted` HDUs of a FITS file. None stands for all of its HDUs.

    `head` is the file's first bytes, `named` the setting `input.columns`, and `keys` the cards to read.
    """
    if wanted is None and is_release_image(path, head):
        yield partial(read_release_image, path, keys)
        return
    try:
        with open_fits(path, keys | PYPEIT_KEYS) as file:
            if wanted is None and has_spectral_image(head) and not _has_spectra(file, named):
                yield partial(read_release_image, path, keys)
            else:
                yield from _read_hdus(file, wanted, named, tally)
    except DamagedFits:
        # Some released spectra break the standard in ways that cfitsio takes for damage.
        spectrum = read_irregular_release_table(path, keys)
        if spectrum is None:
            raise
        yield loader_of(spectrum)


def _read_hdus(
    file: FitsFile, wanted: Collection[int] | None, named: Columns, tally: Tally
) -> Iterator[SpectrumLoader]:
    if wanted is not None and max(wanted) >= len(file.hdus):
        raise QmleError(
            f"{file.path}: HDU {max(wanted)} is asked for, but the last is {len(file.hdus) - 1}; "
            "the file is truncated, or the file list is out of date"
        )
    extensions = {hdu.get_extname().lower(): number for number, hdu in enumerate(file.hdus)}
    if product := desi_product(extensions):
        raise QmleError(f"{file.path}: {product}")
    images = {name: number for name, number in extensions.items() if file.is_image(number)}
    if wanted is None and images.keys() & {"delta", "delta_blind"}:
        yield from _read_images(file, images, extensions.get("metadata"))
        return
    is_companion = extensions.keys() & _COMPANION_EXTENSIONS and not _has_values(file)
    if not is_companion:
        yield from _read_tables(file, wanted, named, tally)


def _has_values(file: FitsFile) -> bool:
    """Whether any table in the file has a column of δ or of flux."""
    return any(has_value_name(names) for names in _column_names(file))


def _has_spectra(file: FitsFile, named: Columns) -> bool:
    return any(holds_spectrum(names, named) for names in _column_names(file))


def _column_names(file: FitsFile) -> Iterator[tuple[str, ...]]:
    """The plain names of the columns of each table in the file."""
    for number, hdu in enumerate(file.hdus):
        if not file.is_image(number):
            yield tuple(map(plain_name, hdu.get_colnames()))


def _read_tables(
    file: FitsFile, wanted: Collection[int] | None, named: Columns, tally: Tally
) -> Iterator[SpectrumLoader]:
    """The spectra in a file's tables. Other HDUs are counted, and a file with nothing else is refused."""
    primary = file.header(0).keywords
    numbers = sorted(wanted) if wanted else list(range(len(file.hdus)))
    if numbers[0] == 0 and not file.hdus[0].has_data():
        del numbers[0]
    others: list[str] = []  # What each HDU without a spectrum holds, in words for the message.
    for number in numbers:
        if file.is_image(number):
            others.append("an image")
            continue
        header = file.header(number)
        table = file.table_format(number, header)
        if holds_spectrum(tuple(table.names), named):
            yield from _read_table(file, number, table, primary | header.keywords)
        elif "k" in table.names and "pk" in table.names:
            others.append("picca's FFT power spectra")
        else:
            others.append(f"the columns {', '.join(table.labels)}")
    if others and len(others) == len(numbers):
        _refuse_pypeit_product(file)
        raise QmleError(
            f"{file.path}: it holds {others[-1]}, not spectra; leave it out. If it does hold spectra, they "
            "must be tables, and `input.columns` must name their wavelength, flux or delta, and error"
        )
    tally.add(reader_findings.OTHER_HDUS, len(others))


def _refuse_pypeit_product(file: FitsFile) -> None:
    """Say which of PypeIt's files this one is, if it is one. The earliest HDU with a card gives its value."""
    keywords: dict[str, str] = {}
    for number in range(len(file.hdus)):
        keywords = file.header(number).keywords | keywords
    if product := pypeit_product([hdu.get_extname().lower() for hdu in file.hdus], keywords):
        raise QmleError(f"{file.path}: {product}")


def _read_table(
    file: FitsFile, number: int, table: TableFormat, keywords: dict[str, str]
) -> Iterator[SpectrumLoader]:
    """The spectra in one table: one per row, one per ID, or else a single one."""
    source = f"{file.path}, HDU {number}"
    if len(set(table.names)) < len(table.names):
        raise QmleError(f"{source}: two columns have the same name; rename one")
    key_columns = [name for name in table.names if name.upper() in file.wanted_keys]

    def whole_table() -> StoredSpectrum:
        spectrum = StoredSpectrum(
            source=source,
            layout=_layout_name(table.names, keywords),
            columns=file.read_columns(number, table),
            units=table.units,
            keywords=keywords,
            file_name=bare_name(file.path),
        )
        return as_pypeit_spectrum(spectrum)

    def one_spectrum() -> StoredSpectrum:
        spectrum = whole_table()
        if not key_columns:
            return spectrum
        # Without a column of IDs nothing is split, but columns such as Z_QSO become keywords.
        return next(split_by_id(spectrum, spectrum.columns, file.wanted_keys), spectrum)

    if table.array_columns >= _FEWEST_ARRAYS_PER_ROW:
        yield from map(loader_of, _split_rows(whole_table(), file.wanted_keys))
    elif any(name.upper() in ID_KEYS for name in key_columns):
        whole = whole_table()
        yield from map(loader_of, split_by_id(whole, whole.columns, file.wanted_keys))
    else:
        yield one_spectrum


def _layout_name(names: list[str], keywords: dict[str, str]) -> str:
    """What a table's layout is called for users, after the program that seems to have written it."""
    if "delta" not in names and "delta_blind" not in names:
        return "FITS table"
    if is_from_qsonic(keywords):
        return "qsonic tables"
    if is_for_p1d(names, keywords):
        return "picca Pk1D tables"
    return "picca 3D tables" if "weight" in names else "FITS table"


def _row_keywords(columns: Mapping[str, Array], row: int, keys: frozenset[str]) -> dict[str, Any]:
    """One row's values in the columns that `keys` name, as keywords."""
    return {name.upper(): values[row] for name, values in columns.items() if name.upper() in keys}


def _split_rows(table: StoredSpectrum, keys: frozenset[str]) -> Iterator[StoredSpectrum]:
    """The spectra of a table whose cells are whole arrays, one per row."""
    arrays = {name: cells for name, cells in table.columns.items() if cells.ndim > 1 or cells.dtype == object}
    scalars = {name: cells for name, cells in table.columns.items() if name not in arrays}
    row_count = len(next(iter(arrays.values())))
    for row in range(row_count):
        spectrum = replace(
            table,
            source=f"{table.source}, row {row + 1}",
            layout=table.layout if table.layout == ONESPEC_LAYOUT else ROW_PER_SPECTRUM_LAYOUT,
            columns={name: column[row] for name, column in arrays.items()},
            keywords={**table.keywords, **_row_keywords(scalars, row, keys)},
        )
        yield as_release_table(spectrum) if row_count == 1 else spectrum


def _read_images(file: FitsFile, images: dict[str, int], metadata: int | None) -> Iterator[SpectrumLoader]:
    """The spectra in picca's layout of images, whose HDUs have the numbers in `images` and `metadata`.

    All forests share one grid of wavelengths. Each of the other images has one row per forest, with NaN
    beyond the forest's ends. The table METADATA has one row per forest too.
    """
    shapes = {name: tuple(file.hdus[number].get_dims()) for name, number in images.items()}
    shape = shapes.get("delta_blind") or shapes.get("delta")
    if not shape or 0 in shape:
        return
    grids = {name: file.hdus[images[name]].read() for name in ("lambda", "loglam") if name in images}
    units = {name: parse_cards(file.header(n).format_cards).get("BUNIT", "") for name, n in images.items()}
    keywords = file.header(0).keywords
    metadata_columns: dict[str, Array] = {}
    if metadata is not None:
        header = file.header(metadata)
        table = file.table_format(metadata, header)
        metadata_columns = file.read_columns(metadata, table)
        keywords |= header.keywords
        units = table.units | units
    forest_count = shape[0]
    has_matching_rows = all(len(column) == forest_count for column in metadata_columns.values())
    if len(shape) != 2 or not grids or not has_matching_rows:
        raise QmleError(
            f"{file.path}: the DELTA image needs a LAMBDA image, and a row for each row of METADATA"
        )
    planes = {name: file.hdus[number] for name, number in images.items() if shapes[name] == shape}
    for start in range(0, forest_count, _IMAGE_ROWS_AT_ONCE):
        stop = min(start + _IMAGE_ROWS_AT_ONCE, forest_count)
        block = {name: hdu[start:stop, :] for name, hdu in planes.items()}
        for row in range(start, stop):
            spectrum = StoredSpectrum(
                source=f"{file.path}, row {row + 1}",
                layout="picca 3D images",
                columns=grids | {name: plane[row - start] for name, plane in block.items()},
                units=units,
                keywords=keywords | _row_keywords(metadata_columns, row, file.wanted_keys),
            )
            yield loader_of(spectrum)
