"""Writes the Markdown description of an MLflow run: a table, a picture and the notes."""

import re
from collections.abc import Sequence
from pathlib import Path

from reserve_opt.results.records import Row
from reserve_opt.results.tables import cell_text
from reserve_opt.tracking.faults import masked

PREVIEW = "preview.png"

_MOST_ROWS = 10
_WIDEST = 85  # The width of the table, in characters.
_LONGEST = 4500  # A description is a tag, and `experiment.py` cuts those at 5,000 characters.
_PADDING = "\N{NO-BREAK SPACE}" * 3  # The UI does not pad a table's cells.
_PREVIEW_PIXELS = (640, 460)


def write_preview(picture: Path, folder: Path) -> None:
    """Write a small copy of a picture, since the UI does not scale one in a description."""
    from PIL import Image

    with Image.open(picture) as image:
        image.thumbnail(_PREVIEW_PIXELS, Image.Resampling.LANCZOS)
        image.save(folder / PREVIEW)


def describe(run_id: str, rows: Sequence[Row], has_preview: bool, notes: Sequence[str]) -> str:
    """Return the description. A part that does not fit is left out, but is in the artifacts."""
    # The address is relative, so that it holds on any port and after a move.
    image = f"![preview](get-artifact?run_uuid={run_id}&path={PREVIEW})" if has_preview else ""
    text = ""
    for part in (_table(rows), image, *map(literal, notes)):
        if part and len(text) + len(part) < _LONGEST:
            text += part + "\n\n"
    return text.strip()


def literal(text: str) -> str:
    """Escape text that Markdown could take for a link, HTML, emphasis or the end of a cell."""
    special = r"[\\`*_\[\]<>&|~$#@!]|:(?=\S)|(?<=www)\.|^[-+=]"
    return re.sub(special, lambda found: f"&#{ord(found[0])};", " ".join(masked(text).split()))


def _table(rows: Sequence[Row]) -> str:
    if not (columns := _fitting_columns(rows[:_MOST_ROWS])):
        return ""
    head, *body = (
        "|" + "".join(f"{_PADDING}{literal(cell)}{_PADDING}|" for cell in line)
        for line in zip(*columns, strict=True)
    )
    more = f"\n\nThe first {_MOST_ROWS} rows of {len(rows)}." if len(rows) > _MOST_ROWS else ""
    return "\n".join([head, "|" + "---|" * len(columns), *body]) + more


def _fitting_columns(rows: Sequence[Row]) -> list[list[str]]:
    """Return the columns that fit the page, each as its heading followed by its cells."""
    columns = []
    room = _WIDEST
    for key in rows[0] if rows else ():
        cells = [key, *(cell_text(key, row.get(key)) for row in rows)]
        # A column counts as its widest cell, plus 3 characters for the gap to the next.
        if (width := max(map(len, cells)) + 3) <= room:
            columns.append(cells)
            room -= width
    return columns
