"""The layouts of FITS files: a table a forest, a row a forest, or picca's images."""

from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

from qmle.errors import QmleError
from qmle.io.spectra.columns import holds_spectrum, names_values
from qmle.io.spectra.fits_file import FitsFile, open_fits
from qmle.io.spectra.grouping import split_by_id
from qmle.io.spectra.record import QSONIC_KEYS, Record
from qmle.io.text_table import plain_name
from qmle.settings.input import Columns
from qmle.sums import Tally
from qmle.units import Array

# Extensions that mark the files which picca, qsonic and qmle write beside spectra.
_COMPANION_EXTENSIONS = frozenset(
    ("stack_deltas", "stack", "var_func", "rejection_log", "chi2_cat", "power", "p1d", "p1d_blind")
)
_IMAGE_ROWS_AT_ONCE = 256


def read_fits(
    path: Path, wanted: Collection[int] | None, named: Columns, keys: frozenset[str], tally: Tally
) -> Iterator[Record]:
    """The spectra in the `wanted` HDUs, or in all."""
    with open_fits(path, keys) as file:
        extensions = {hdu.get_extname().lower(): number for number, hdu in enumerate(file.hdus)}
        images = {
            name: number
            for name, number in extensions.items()
            if file.hdus[number].get_exttype() == "IMAGE_HDU"
        }
        if wanted is not None and max(wanted) >= len(file.hdus):
            raise QmleError(
                f"{path}: HDU {max(wanted)} is asked for, but the last is {len(file.hdus) - 1}; "
                "the file is truncated, or the file list is out of date"
            )
        if wanted is None and images.keys() & {"delta", "delta_blind"}:
            yield from _read_images(file, path, images, extensions.get("metadata"))
        elif not extensions.keys() & _COMPANION_EXTENSIONS or _has_values(file):
            yield from _read_tables(file, path, wanted, named, tally)


def _has_values(file: FitsFile) -> bool:
    tables = (hdu for hdu in file.hdus if hdu.get_exttype() != "IMAGE_HDU")
    return any(names_values(plain_name(label)) for hdu in tables for label in hdu.get_colnames())


def _read_tables(
    file: FitsFile, path: Path, wanted: Collection[int] | None, named: Columns, tally: Tally
) -> Iterator[Record]:
    primary = file.keywords(0)
    numbers = [
        n for n in (sorted(wanted) if wanted else range(len(file.hdus))) if n or file.hdus[0].has_data()
    ]
    others: list[str] = []
    labels: list[str] = []
    names: list[str] = []
    is_spectrum = False
    for number in numbers:
        hdu = file.hdus[number]
        if hdu.get_exttype() == "IMAGE_HDU":
            others.append("an image")
            continue
        if hdu.get_colnames() != labels:
            labels = hdu.get_colnames()
            names = [plain_name(label) for label in labels]
            is_spectrum = holds_spectrum(names, named)
        if not is_spectrum:
            power = "k" in names and "pk" in names
            others.append("picca's FFT power spectra" if power else f"the columns {', '.join(labels)}")
            continue
        source = f"{path}, HDU {number}"
        if len(set(names)) < len(names):
            raise QmleError(f"{source}: two columns have the same name; rename one")
        keywords = primary | file.keywords(number)
        units = {name: keywords.get(f"TUNIT{i}", "") for i, name in enumerate(names, 1)}
        data = hdu.read(vstorage="object")
        columns = {name: data[label] for name, label in zip(names, data.dtype.names, strict=True)}
        record = Record(
            source=source, layout=_layout(names, keywords), columns=columns, units=units, keywords=keywords
        )
        if sum(column.ndim > 1 or column.dtype == object for column in columns.values()) >= 3:
            yield from _split_rows(record, file.wanted_keys)
        else:
            yield from split_by_id(record, columns, file.wanted_keys)
    if others and len(others) == len(numbers):
        raise QmleError(
            f"{path}: it holds {others[-1]}, not spectra; leave it out. If it does hold spectra, they must "
            "be tables, and `input.columns` must name their wavelength, flux or delta, and error"
        )
    if others:
        tally.notes["HDUs passed over because they hold no spectrum"] += len(others)


def _layout(names: list[str], keywords: dict[str, str]) -> str:
    if "delta" not in names and "delta_blind" not in names:
        return "FITS table"
    if keywords.keys() & QSONIC_KEYS:
        return "qsonic tables"
    if "diff" in names or "resomat" in names or "MEANRESO" in keywords:
        return "picca Pk1D tables"
    return "picca 3D tables" if "weight" in names else "FITS table"


def _row_keywords(columns: dict[str, Array], row: int, keys: frozenset[str]) -> dict[str, Any]:
    return {name.upper(): values[row] for name, values in columns.items() if name.upper() in keys}


def _split_rows(record: Record, keys: frozenset[str]) -> Iterator[Record]:
    """A table whose cells are whole arrays has one spectrum in each row."""
    arrays = {name: c for name, c in record.columns.items() if c.ndim > 1 or c.dtype == object}
    scalars = {name: c for name, c in record.columns.items() if name not in arrays}
    for row in range(len(next(iter(arrays.values())))):
        yield Record(
            source=f"{record.source}, row {row + 1}",
            layout="FITS table with a spectrum a row",
            columns={name: column[row] for name, column in arrays.items()},
            units=record.units,
            keywords={**record.keywords, **_row_keywords(scalars, row, keys)},
        )


def _read_images(
    file: FitsFile, path: Path, images: dict[str, int], metadata: int | None
) -> Iterator[Record]:
    """A shared wavelength grid, one image row a forest with NaN beyond its ends, and a METADATA table."""
    shapes = {name: tuple(file.hdus[number].get_dims()) for name, number in images.items()}
    shape = shapes.get("delta_blind") or shapes.get("delta")
    if not shape or 0 in shape:
        return
    grids = {name: file.hdus[images[name]].read() for name in ("lambda", "loglam") if name in images}
    keywords = file.keywords(0)
    catalogue: dict[str, Array] = {}
    if metadata is not None:
        table = file.hdus[metadata].read()
        catalogue = {label.lower(): table[label] for label in table.dtype.names}
        keywords |= file.keywords(metadata)
    if len(shape) != 2 or not grids or any(len(column) != shape[0] for column in catalogue.values()):
        raise QmleError(f"{path}: the DELTA image needs a LAMBDA image, and a row for each row of METADATA")
    planes = {name: file.hdus[number] for name, number in images.items() if shapes[name] == shape}
    units = {name: file.keywords(number).get("BUNIT", "") for name, number in images.items()}
    for start in range(0, shape[0], _IMAGE_ROWS_AT_ONCE):
        stop = min(start + _IMAGE_ROWS_AT_ONCE, shape[0])
        block = {name: hdu[start:stop, :] for name, hdu in planes.items()}
        for row in range(start, stop):
            yield Record(
                source=f"{path}, row {row + 1}",
                layout="picca 3D images",
                columns=grids | {name: plane[row - start] for name, plane in block.items()},
                units=units,
                keywords=keywords | _row_keywords(catalogue, row, file.wanted_keys),
            )
