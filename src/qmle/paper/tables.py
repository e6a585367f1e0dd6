"""Tables as ECSV, and as pages for the report."""

from html import escape
from pathlib import Path

import numpy as np
from astropy.table import Row, Table

from qmle.io.atomic import atomic_path

_STYLE = (
    "body{font:14px sans-serif;background:white;color:black}table{border-collapse:collapse}"
    "td,th{padding:3px 10px;text-align:left;border-bottom:1px solid #ddd}.false{background:#fbe0cf}"
)


def write_table(table: Table, path: Path, note: str) -> None:
    with atomic_path(path) as partial:
        if path.suffix == ".html":
            partial.write_text(_page(table, path.stem, note), encoding="utf-8")
        else:
            marked = Table(table, meta={**table.meta, "note": note} if note else table.meta)
            marked.write(partial, format="ascii.ecsv")


def _page(table: Table, title: str, note: str) -> str:
    headings = [f"{name} [{column.unit}]" if column.unit else name for name, column in table.columns.items()]
    lines = [
        f'<!doctype html><meta charset="utf-8"><title>{escape(title)}</title><style>{_STYLE}</style>',
        f"<h2>{escape(title)}</h2>",
        *(f"<p>{escape(text)}</p>" for text in (note, table.meta.get("summary")) if text),
        "<table>",
        "<tr>" + "".join(f"<th>{escape(heading)}</th>" for heading in headings),
        *map(_row, table),
        "</table>\n",
    ]
    return "\n".join(lines)


def _row(row: Row) -> str:
    """A claim that does not hold is shaded."""
    failed = "holds" in row.colnames and not row["holds"]
    cells = [f"{value:.5g}" if isinstance(value, np.floating) else str(value) for value in row]
    start = '<tr class="false">' if failed else "<tr>"
    return start + "".join(f"<td>{escape(cell)}</td>" for cell in cells)
