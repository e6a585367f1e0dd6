"""Lists of quasars, by ID or by name: one on each line, all on one line, or in a column of a table."""

import re
from pathlib import Path

import numpy as np

from qmle.errors import QmleError
from qmle.files.text import read_text
from qmle.identifiers import is_plain_name_or_id, to_ids
from qmle.tables.column_names import QUASAR, plain_name
from qmle.tables.table import MISSING, Line, Table
from qmle.tables.table_file import is_fits, read_table
from qmle.tables.text_table import body_and_comments, find_layout, is_ecsv, table_of
from qmle.units import Array

# SDSS's mark for an object without an ID.
_NO_ID = -1
_WHOLE_NUMBER = re.compile(r"[+-]?\d+|\d{1,15}\.0+")
# What a spreadsheet leaves of a long or a lost ID. It must not pass for a name.
_DAMAGED = re.compile(r"[+-]?[\d.,'_ ]*(e[+-]?\d+)?|#.*|nan|inf|infinity|n/?a|null|none", re.IGNORECASE)
# Such a line could be two IDs, an ID and a redshift, or one ID with separators. It is no name.
_NUMBER_BESIDE_MORE = re.compile(r"^[+-]?[\d.]+[\s,;|]|\s(\d\.\d+|\d{7,})(\s|$)")
_IN_THOUSANDS = re.compile(r"\d{1,3}([\s,;]+\d{3})+")
# A name has at most two words without a digit, as in "QSO HE 0001-2340".
_SENTENCE = re.compile(r"\D*|(.*\b[^\W\d]{2,}\b){3}.*")


def read_ids(path: Path) -> Array:
    """Signed 64-bit IDs. A name gives the ID that the readers of spectra give it."""
    text = "" if is_fits(path) else read_text(path)
    if is_fits(path) or is_ecsv(text):
        table = read_table(path, [QUASAR])
    else:
        layout = find_layout(text, path, QUASAR.names)
        if len(layout.labels) > 1 and any(plain_name(label) in QUASAR.names for label in layout.labels):
            table = table_of(layout, path, QUASAR.names)
        else:
            entries = _entries(layout.rows if len(layout.labels) == 1 else _below_titles(text), path)
            table = Table(path, {"id": [entry for _, entry in entries]}, [number for number, _ in entries])
    names = quasar_names(table, table.need(QUASAR))
    table.refuse_rows(np.array([not name for name in names]), "it holds no ID written with all its digits")
    return to_ids(names)


def quasar_names(table: Table, column: str) -> list[str]:
    """A column of IDs or names as text, which is empty where a cell is. A damaged ID is refused."""
    cells = table.cells[column]
    if not isinstance(cells, list) and cells.dtype.kind in "iuf":
        return ["" if id_ == _NO_ID else str(id_) for id_ in table.integers(column).tolist()]
    names = list(table.words(column))
    for row, name in enumerate(names):
        if is_plain_name_or_id(name):
            continue
        names[row] = name = name.strip(" '")
        if name.lower() in MISSING or name.lower() in ("nan", str(_NO_ID)):
            names[row] = ""
        elif _WHOLE_NUMBER.fullmatch(name):
            if not -(2**63) <= int(name.partition(".")[0]) < 2**64:
                raise QmleError(f"{table.place(row)}: the ID {name} does not fit in 64 bits")
        elif _DAMAGED.fullmatch(name):
            raise QmleError(
                f"{table.place(row)}: {name!r} is no ID, or has lost digits; write it with all its digits"
            )
    return names


def no_quasar_column(table: Table) -> QmleError:
    """The refusal of a table that needs to say which quasar each row is of, and does not."""
    return QmleError(
        f"{table.path}: no column says which quasar a row is of; head one NAME or TARGETID, or two RA and DEC"
    )


def _below_titles(text: str) -> list[Line]:
    """The lines of a list that has no header, from its first ID or name on."""
    lines = body_and_comments(text)[0]
    for place, (_, line) in enumerate(lines):
        if not _SENTENCE.fullmatch(line) or _DAMAGED.fullmatch(line.strip()):
            return lines[place:]
    return lines


def _entries(lines: list[Line], path: Path) -> list[Line]:
    """The IDs and names on some lines. Only a file of one line may hold several on it."""
    has_digits = any(not _SENTENCE.fullmatch(line) for _, line in lines)
    is_of_numbers = 2 * sum(line.isdecimal() for _, line in lines) > len(lines)
    entries = []
    for number, line in lines:
        if line.isdecimal():
            entries.append((number, line))
            continue
        line = line.strip(" \t,;|\"'")
        # Brackets around a list go, and those of a name such as [HB89] 0000-263 stay.
        if not re.search(r"\]\s*\w", line):
            line = line.strip("[] ,")
        words = [word.strip(" \"'") for word in re.split(r"[,;|\t]+", line)]
        if _NUMBER_BESIDE_MORE.search(line):
            words = " ".join(words).split()
        is_several = len(words) > 1 and (len(lines) > 1 or _IN_THOUSANDS.fullmatch(line))
        is_title = (
            len(words) == 1 and " " in line and has_digits and (is_of_numbers or _SENTENCE.fullmatch(line))
        )
        is_lone_word = is_of_numbers and line.isalpha() and not _DAMAGED.fullmatch(line)
        if is_several or is_title or is_lone_word:
            raise QmleError(
                f"{path}, line {number}: write one ID on each line without separators, or head its column "
                "TARGETID. Start a remark with #"
            )
        entries += [(number, word) for word in words]
    return entries
