"""Tables as ECSV, and as pages for the report."""

from html import escape
from pathlib import Path

import numpy as np
from astropy.table import Table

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
    heads = (name + (f" [{table[name].unit}]" if table[name].unit else "") for name in table.colnames)
    rows = ["<tr>" + "".join(f"<th>{escape(head)}</th>" for head in heads)]
    for row in table:
        failed = "holds" in table.colnames and not row["holds"]
        cells = (f"{value:.5g}" if isinstance(value, np.floating) else str(value) for value in row)
        rows.append(
            ('<tr class="false">' if failed else "<tr>") + "".join(f"<td>{escape(c)}</td>" for c in cells)
        )
    head = f'<!doctype html><meta charset="utf-8"><title>{escape(title)}</title><style>{_STYLE}</style>'
    return "\n".join([head, f"<h2>{escape(title)}</h2><p>{escape(note)}</p><table>", *rows, "</table>\n"])
