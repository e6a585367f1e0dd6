"""A table of quasars, by name or ID, with what their files do not say."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

from qmle.errors import QmleError
from qmle.files.text import bare_name
from qmle.identifiers import name_key, shortened_keys
from qmle.tables.keywords import REDSHIFT_KEYS, RESOLVING_POWER_KEYS, Unreadable, as_text, is_blank
from qmle.tables.named_table import NamedTable, read_named_table

QUASAR_COLUMNS = (
    *("targetid", "los_id", "thing_id", "mockid"),
    *("name", "name_adopt", "qso_name", "qso", "quasar", "object", "object_name", "kodiaq", "target", "id"),
)
_FILE_COLUMNS = ("file", "filename", "file_name", "spec_prefix")
# Columns that mean one thing in a catalogue, though not in a header, where FWHM is the seeing.
_KEYWORD_OF = {"sigma": "MEANRESO", "resolution_sigma": "MEANRESO", "fwhm": "MEANRESO"}
_KEYWORD_OF |= {"r": "RESOLVING_POWER", "resolution": "RESOLVING_POWER"}
_FACT_KEYS = (*REDSHIFT_KEYS, *RESOLVING_POWER_KEYS, "MEANRESO")


@dataclass(frozen=True, eq=False)
class Entry:
    """The rows that a spectrum matches: one, unless the quasar is listed again."""

    table: NamedTable
    rows: list[int]

    @property
    def names(self) -> list[str]:
        """The quasar's IDs and names, as they are spelled here."""
        cells = (
            self.table.columns[name][self.rows[0]] for name in QUASAR_COLUMNS if name in self.table.columns
        )
        return [as_text(cell) for cell in cells if not is_blank(cell)]

    def cells(self, keys: Collection[str]) -> dict[str, Any]:
        """The first row's cells in the columns of these upper-case names."""
        columns = self.table.columns
        return {key: columns[key.lower()][self.rows[0]] for key in keys if key.lower() in columns}

    def value(
        self, what: str, read: Callable[[Mapping[str, Any], Mapping[str, str]], float | None]
    ) -> float | None:
        """What `read` makes of the rows, which must agree."""
        values = set()
        for row in self.rows:
            try:
                values.add(read(self._keywords(row), {}))
            except Unreadable as fault:
                raise Unreadable(f"{self.table.place(row)}: {fault}") from None
        values.discard(None)
        if len(values) > 1:
            raise Unreadable(
                f"{self.table.place(self.rows[-1])} lists the quasar again, with another {what}; "
                "keep one row, or give each spectrum its own under a column FILE"
            )
        return next(iter(values), None)

    def _keywords(self, row: int) -> dict[str, str]:
        """The row as a header would state it, with each column's unit after the value."""
        names = {name: key for name, key in _KEYWORD_OF.items() if name in self.table.columns}
        names |= {key.lower(): key for key in _FACT_KEYS if key.lower() in self.table.columns}
        keywords = {}
        for name, key in names.items():
            cell = self.table.columns[name][row]
            unit = self.table.units.get(name, "").strip("-")
            if not is_blank(cell):
                keywords[key] = f"{as_text(cell)} {unit} {'FWHM' if name == 'fwhm' else ''}".strip()
        return keywords


class Catalogue:
    def __init__(self, table: NamedTable) -> None:
        self._table = table
        self._by_quasar = _index(table, QUASAR_COLUMNS, as_text)
        self._by_file = _index(table, _FILE_COLUMNS, lambda cell: _file_key(as_text(cell)))

    def find(self, id_: str | None, names: Sequence[str]) -> Entry | None:
        """By the file's name, the ID, a whole name, or the start of one, in this order."""
        keys = [name_key(name) for name in names]
        ids = [] if id_ is None else [name_key(id_)]
        starts = [start for name in names for start in shortened_keys(name)]
        rows = next((self._by_file[key] for key in keys[:1] if key in self._by_file), None)
        rows = rows or next(
            (self._by_quasar[k] for k in (*ids, *keys, *starts) if k in self._by_quasar), None
        )
        return None if rows is None else Entry(self._table, rows)


def _file_key(cell: str) -> str:
    return bare_name(Path(cell)).removesuffix("_f")


def _index(table: NamedTable, names: Iterable[str], text_of: Callable[[Any], str]) -> dict[str, list[int]]:
    rows = defaultdict(list)
    for name in names:
        for row, cell in enumerate(table.columns.get(name, ())):
            if not is_blank(cell):
                rows[name_key(text_of(cell))].append(row)
    return dict(rows)


def open_catalogue(name: str) -> Catalogue:
    """Read once a process, and again if the file changes."""
    path = Path(name)
    try:
        status = path.stat()
    except OSError as error:
        raise QmleError(f"{path}: cannot read it: {error.strerror}") from None
    return _read_catalogue(path, status.st_mtime_ns, status.st_ctime_ns, status.st_size)


@lru_cache(maxsize=2)
def _read_catalogue(path: Path, *_version: int) -> Catalogue:
    return Catalogue(read_named_table(path, (*QUASAR_COLUMNS, *_FILE_COLUMNS), extension="QSO_CAT"))
