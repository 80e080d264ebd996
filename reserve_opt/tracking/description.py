"""A run's description, in the Markdown that the UI shows on its first page."""

import re
from collections.abc import Sequence
from pathlib import Path

from reserve_opt.results.display import cell_text
from reserve_opt.results.records import Row
from reserve_opt.tracking.faults import masked

PREVIEW = "preview.png"

_MOST_ROWS = 10
_WIDEST = 85
_LONGEST = 4500
_PADDING = "\N{NO-BREAK SPACE}" * 3  # The UI's cells have none.
_PREVIEW_PIXELS = (640, 460)


def write_preview(picture: Path, folder: Path) -> None:
    """The UI cannot scale a picture in a description, and a wide one pushes the page aside."""
    from PIL import Image

    with Image.open(picture) as image:
        image.thumbnail(_PREVIEW_PIXELS, Image.Resampling.LANCZOS)
        image.save(folder / PREVIEW)


def describe(run_id: str, rows: Sequence[Row], has_preview: bool, notes: Sequence[str]) -> str:
    """Parts that do not fit in a tag are dropped whole: the artifacts hold them all."""
    # The address is relative, so that it holds on any port and after a move.
    image = f"![preview](get-artifact?run_uuid={run_id}&path={PREVIEW})" if has_preview else ""
    text = ""
    for part in (_table(rows), image, *map(literal, notes)):
        if part and len(text) + len(part) < _LONGEST:
            text += part + "\n\n"
    return text.strip()


def literal(text: str) -> str:
    """Text that Markdown cannot take for a link, HTML, emphasis or the end of a cell."""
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
    """Each is its heading and its cells. A long list of units, say, does not fit the page."""
    columns = []
    room = _WIDEST
    for key in rows[0] if rows else ():
        cells = [key, *(cell_text(key, row.get(key)) for row in rows)]
        if (width := max(map(len, cells)) + 3) <= room:
            columns.append(cells)
            room -= width
    return columns
