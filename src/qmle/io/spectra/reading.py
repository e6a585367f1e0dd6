"""Stream the forests of one file, whatever its layout."""

from collections.abc import Iterator
from pathlib import Path

from qmle.errors import QmleError
from qmle.forest import Forest
from qmle.io.spectra.columns import holds_spectrum, known_names
from qmle.io.spectra.conversion import to_forest
from qmle.io.spectra.file_lists import split_selection
from qmle.io.spectra.fits_layouts import read_fits
from qmle.io.spectra.grouping import split_by_id
from qmle.io.spectra.lyspeq_binary import read_lyspeq_binary
from qmle.io.spectra.record import KEYWORDS, Record, wanted_cards
from qmle.io.spectra.sniffing import HEAD_BYTES, Kind, kind_of
from qmle.io.text import content_lines, read_bytes, read_text
from qmle.io.text_table import NumericColumns, parse_table
from qmle.settings import Settings
from qmle.sums import Tally


def read_forests(path: Path, settings: Settings, tally: Tally) -> Iterator[Forest]:
    """The forests in the file's own rows, masked ones included. A truncated file yields none, and raises."""
    for record in read_records(path, settings, tally):
        yield to_forest(record, settings, tally)


def read_records(path: Path, settings: Settings, tally: Tally) -> Iterator[Record]:
    file, hdus = split_selection(Path(path))
    head = read_bytes(file, HEAD_BYTES)
    kind = kind_of(head)
    keys = KEYWORDS | wanted_cards(settings)
    records: Iterator[Record]
    if kind is Kind.FITS:
        records = read_fits(file, hdus, settings.input.columns, keys, tally)
    elif kind is Kind.UNKNOWN:
        problem = "is truncated, or is" if head else "has no bytes, so it is truncated or"
        raise QmleError(
            f"{file}: it {problem} not a FITS file, lyspeq spectrum or text table; check the file"
        )
    elif hdus is not None:
        raise QmleError(f"{path}: only a FITS file has HDUs to select")
    elif kind is Kind.LYSPEQ_BINARY:
        records = iter([read_lyspeq_binary(read_bytes(file), file)])
    elif kind is Kind.FILE_LIST:
        raise QmleError(f"{file}: this is a list of files, where a file of spectra is needed")
    else:
        records = _read_text_table(file, settings, keys)
    empty = True
    for record in records:
        empty = False
        yield record
    if empty:
        tally.notes["files with no forests"] += 1


def _read_text_table(path: Path, settings: Settings, keys: frozenset[str]) -> Iterator[Record]:
    text = read_text(path)
    table = parse_table(text, path, known_names(settings.input.columns))
    if table.lines:
        layout = "ECSV table" if text.lstrip().startswith("# %ECSV") else "text table"
        record = Record(
            source=str(path),
            layout=layout,
            columns=NumericColumns(table),
            units=table.units,
            keywords=table.keywords,
        )
        yield from split_by_id(record, table.cells, keys)
    elif len(content_lines(text)) > 1 or not holds_spectrum(list(table.cells), settings.input.columns):
        raise QmleError(
            f"{path}: this text has no rows of wavelength, flux or delta, and error; leave it out"
        )
