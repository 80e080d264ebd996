"""Tells a grid's numbers from the titles, labels and margins round them."""

import re
from typing import NamedTuple

import numpy as np

from reserve_opt.errors import InputError

NO_DATA = {"", "na", "nan", "n/a", "#n/a", "null"}
NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE | re.ASCII)

_ROW_HEADINGS = {"row", "id", "index", "x", "y", "unnamed: 0"}
_COORDINATES = [
    {"x", "y"},
    {"row", "col"},
    {"row", "column"},
    {"lon", "lat"},
    {"longitude", "latitude"},
]


class Row(NamedTuple):
    line: int
    cells: list[str]


def grid_rows(rows: list[Row]) -> list[Row]:
    """The cells that belong to the grid itself."""
    return _without_padding(*_without_labels(*_without_titles(rows)))


def _is_text(cell: str) -> bool:
    """Words, as opposed to a number, a gap, or a number with a slip in it."""
    return cell.lower() not in NO_DATA and not re.match(
        r"[+-]?[.,]?\d|[+-]?inf$|#|none$|\W+$", cell, re.I
    )


def _without_titles(rows: list[Row]) -> tuple[list[str], list[Row]]:
    """Drop the lines of words round the numbers. Returns the last one above them too."""

    def is_words(row: Row) -> bool:
        filled = [cell for cell in row.cells if cell]
        return bool(filled) and all(map(_is_text, filled))

    data = [i for i, row in enumerate(rows) if any(row.cells) and not is_words(row)]
    if not data:
        raise InputError("it holds no numbers. Give one line a row, with commas between values.")
    above = [i for i in range(data[0]) if is_words(rows[i])]
    below = [i for i in range(data[-1], len(rows)) if is_words(rows[i])]
    if len(rows[data[0]].cells) == 1 and below:
        below = []  # In one column, words may be a bad value.
    header = rows[above[-1]].cells if above else []
    rows = rows[above[-1] + 1 if above else 0 : below[0] if below else None]
    return header, rows


def _counts(cells: list[str]) -> bool:
    return any(cells == [str(start + i) for i in range(len(cells))] for start in (0, 1))


def _is_regular(cells: list[str]) -> bool:
    """Whether these could be row numbers or coordinates: numbers in equal steps."""
    if not cells or not all(map(NUMBER.fullmatch, cells)):
        return False
    steps = np.diff([float(cell.replace(",", ".")) for cell in cells])
    if len(steps) < 2:
        return all(cell.isdigit() for cell in cells) and bool(steps.all())
    return bool(steps[0] and np.allclose(steps, steps[0], rtol=1e-4, atol=0))


def _without_labels(header: list[str], rows: list[Row]) -> tuple[list[Row], bool]:
    """Drop row and column labels. Also says whether the last column had one."""
    _refuse_long_table(header)
    top, *rest = [row for row in rows if any(row.cells)]
    width = len(top.cells)
    names = [cell for cell in header if cell]
    has_decimals = any(re.search(r"[.,]", cell) for row in rows for cell in row.cells)
    # R leaves the corner above its row names empty, or out. A title can look like that too.
    no_corner = len(header) == width - 1 and _is_regular([row.cells[0] for row in (top, *rest)])
    if len(names) == width - 1 > 0 and (no_corner or not header[0]):
        return _without_first_column(rows), True
    if rest and width > 1 and _has_labels_on_both_sides(top, rest, has_decimals):
        return _without_first_column([row for row in rows if row.line > top.line]), True
    labelled = len(header) > 1 and bool(header[-1])
    if not labelled and rest and _is_index(top.cells, has_decimals):
        if not has_decimals or top.cells[0] != "0" or width < 3:
            raise _labels_or_data(f"line {top.line}", top.cells)
        rows = [row for row in rows if row.line > top.line]
        labelled = True
    first_column = [row.cells[0] for row in rows if any(row.cells)]
    named = bool(header) and header[0].lower() in _ROW_HEADINGS and _is_regular(first_column)
    if width > 1 and (named or all(map(_is_text, first_column))):
        return _without_first_column(rows), labelled
    if width > 1 and _is_index(first_column, has_decimals or labelled):
        raise _labels_or_data("column 1", first_column)
    return rows, labelled


def _has_labels_on_both_sides(top: Row, rest: list[Row], has_decimals: bool) -> bool:
    corner = top.cells[0]
    across = top.cells[1:]
    down = [row.cells[0] for row in rest]
    if (corner and not _is_text(corner)) or not _is_regular(across):
        return False
    if all(map(_is_text, down)) or (_counts(across) and _counts(down)):
        return True
    if not _is_regular(down):
        return False
    if corner or (has_decimals and all(cell.isdigit() for cell in across + down)):
        return True
    raise InputError(
        f"line {top.line} and column 1 rise in equal steps from an empty corner, so they could be "
        "labels or data. Delete them if they are labels, or write NA in the corner."
    )


def _is_index(cells: list[str], stands_out: bool) -> bool:
    """Among whole numbers, 1, 2, 3 is ordinary data, but 0, 1, 2 is how pandas labels."""
    return (
        len(cells) > 1 and _counts(cells) and (stands_out or (cells[0] == "0" and len(cells) > 2))
    )


def _labels_or_data(where: str, cells: list[str]) -> InputError:
    return InputError(
        f"{where} counts {cells[0]}, {cells[1]} and so on, so it could be labels or data. "
        f"Delete it if it is labels, or write {cells[0]}.0 if it is data."
    )


def _refuse_long_table(header: list[str]) -> None:
    names = {name.lower() for name in header}
    if len(names) <= 8 and any(pair <= names for pair in _COORDINATES):
        raise InputError(
            f"its columns {', '.join(header)} make it a list of places, not a grid. "
            "Pivot it, so that each row of the map is one line."
        )


def _without_first_column(rows: list[Row]) -> list[Row]:
    return [Row(row.line, row.cells[1:]) for row in rows]


def _without_padding(rows: list[Row], keep_columns: bool) -> list[Row]:
    """Drop a spreadsheet's empty margins, unless empty cells are how this grid marks no data."""
    filled = [i for i, row in enumerate(rows) if any(row.cells)]
    used = [j for row in rows for j, cell in enumerate(row.cells) if cell]
    if not used:
        raise InputError("it holds only labels. Give one line of numbers a row.")
    columns = slice(None) if keep_columns else slice(min(used), max(used) + 1)
    inner = [Row(row.line, row.cells[columns]) for row in rows[filled[0] : filled[-1] + 1]]
    if any(any(row.cells) and not all(row.cells) for row in inner):
        return rows
    for row in inner:
        if not any(row.cells):
            raise InputError(
                f"line {row.line} has only empty cells, so it could be a gap or a row without "
                "data. Delete it if it is a gap, or fill it with NA."
            )
    return inner
