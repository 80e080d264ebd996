"""Formats rows of results as CSV files, HTML tables and pandas frames.

A row is a dictionary by column. CSV files and frames keep full precision, and HTML is rounded.
"""

import csv
import html
import io
import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from reserve_opt.files import write_text

if TYPE_CHECKING:
    import pandas

_ROUGH_COLUMNS = ("seconds", "p", "p_holm", "effect_size", "mean_rank")
_HEADINGS = {"igd_plus": "IGD+", "igd": "IGD", "p_holm": "Holm's p"}
_MOST_NOTEBOOK_ROWS = 30
_LONGEST_CELL = 200


def cell_text(key: str, value: Any) -> str:
    if not isinstance(value, float):
        return "" if value is None else str(value)
    digits = 3 if key in _ROUGH_COLUMNS else 6
    return f"{value:.{digits}g}" if math.isfinite(value) else "none"


def columns_of(rows: Iterable[Mapping[str, Any]]) -> list[str]:
    return list(dict.fromkeys(key for row in rows for key in row))


def html_table(rows: Sequence[Mapping[str, Any]]) -> str:
    if not rows:
        return "<p>There are none.</p>"
    columns = columns_of(rows)
    # With spaces, a heading can wrap.
    headings = (html.escape(_HEADINGS.get(key) or key.replace("_", " ")) for key in columns)
    lines = ["<tr>" + "".join(f"<th>{heading}</th>" for heading in headings) + "</tr>"]
    for row in rows:
        failed = ' class="failed"' if row.get("failed") or row.get("error") else ""
        texts = (cell_text(key, row.get(key)) for key in columns)
        cut = (text[:_LONGEST_CELL] + "…" * (len(text) > _LONGEST_CELL) for text in texts)
        cells = "".join(f"<td>{html.escape(text)}</td>" for text in cut)
        lines.append(f"<tr{failed}>{cells}</tr>")
    return "<table>" + "\n".join(lines) + "</table>"


def notebook_html(headline: str, rows: Sequence[Mapping[str, Any]], remarks: Sequence[str]) -> str:
    """Format a result for a notebook. The CSS classes keep dollar signs from starting formulas."""
    if len(rows) > _MOST_NOTEBOOK_ROWS:
        rest = f"These are the first {_MOST_NOTEBOOK_ROWS} of {len(rows)} rows. to_frame() has all."
        remarks = [rest, *remarks]
    return (
        '<div class="tex2jax_ignore mathjax_ignore">'
        f"<p><strong>{html.escape(headline)}</strong></p>{html_table(rows[:_MOST_NOTEBOOK_ROWS])}"
        f"{''.join(f'<p>{html.escape(remark)}</p>' for remark in remarks)}</div>"
    )


def frame_of(rows: Sequence[Mapping[str, Any]], columns: Sequence[str] = ()) -> "pandas.DataFrame":
    """Make a pandas frame of the rows. If there are none, it has the given `columns`."""
    import pandas

    return pandas.DataFrame(list(rows), columns=columns_of(rows) or list(columns))


def write_csv(path: Path, rows: Sequence[Mapping[str, Any]], first: Sequence[str] = ()) -> None:
    """Write rows to a CSV file. The columns in `first` lead, and are there even without rows."""
    text = io.StringIO()
    columns = columns_of([dict.fromkeys(first), *rows])
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(_escape_formula, columns))
    writer.writerows([_escape_formula(row.get(column)) for column in columns] for row in rows)
    write_text(path, text.getvalue())


def _escape_formula(cell: Any) -> Any:
    """Keep a spreadsheet from taking text for a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(tuple("=+-@\t\r")) else cell
