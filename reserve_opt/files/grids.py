"""Grids of numbers in delimited text, as spreadsheets, R and pandas write them."""

import csv
import os
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from reserve_opt.arrays import Floats
from reserve_opt.errors import InputError
from reserve_opt.files.text import read_text, write_text

_LINES_SAMPLED = 200
_NO_DATA = {"", "na", "nan", "n/a", "#n/a", "null"}
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE | re.ASCII)
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


class _Row(NamedTuple):
    line: int
    cells: list[str]


def read_grid(path: str | os.PathLike[str]) -> Floats:
    """The numbers of a CSV file, with NaN where a cell is empty, NA or NaN.

    Other separators, decimal commas, a title, and row and column labels are recognized. A file
    that could be read in two ways is refused.
    """
    text = read_text(Path(path))
    try:
        delimiter, rows = _split(text)
        header, rows = _without_titles(rows)
        rows, top = _without_labels(rows), rows[0]
        # A column that has a name or a number belongs to the grid, even if it is empty.
        named = (len(header) > 1 and header[-1]) or (rows[0].line > top.line and top.cells[-1])
        rows = _without_padding(rows, keep_columns=bool(named))
        _check_decimal_marks(rows, delimiter)
        return np.array([_numbers(row, len(rows[0].cells)) for row in rows])
    except (InputError, csv.Error) as error:
        raise InputError(f"{path}: {error}") from None


def write_grid(path: Path, grid: Floats) -> None:
    write_text(path, "".join(",".join(map(repr, row)) + "\n" for row in grid.tolist()))


def _split(text: str) -> tuple[str, list[_Row]]:
    lines = [
        (number, line.replace("\N{MINUS SIGN}", "-"))
        for number, line in enumerate(text.split("\n"), start=1)
        if line.strip(" \xa0") and not re.match(r"\s*#(?![A-Z#/0]+[!?]|N/A|##)|sep=.$", line)
    ]
    delimiter = _delimiter([line for _, line in lines])
    rows = []
    for number, line in lines:
        line = line.strip() if delimiter == " " else line
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
        rows.append(_Row(number, [cell.strip() for cell in cells]))
    return delimiter, rows


def _delimiter(lines: list[str]) -> str:
    """The mark that parts the lines into the most values."""

    def numbers(mark: str) -> int:
        rows = csv.reader(lines[:_LINES_SAMPLED], delimiter=mark, skipinitialspace=True)
        cells = [[cell.strip() for cell in row] for row in rows if len(row) > 1]
        return sum(_is_value(cell) for row in cells if not _fuses_numbers(row) for cell in row)

    return max(";|\t ,", key=numbers) if any(map(numbers, ";|\t ,")) else ","


def _is_value(cell: str) -> bool:
    return cell.lower() in _NO_DATA or bool(_NUMBER.fullmatch(cell))


def _fuses_numbers(row: list[str]) -> bool:
    """Whether a split has left two numbers in one cell, or a separator on the end of one."""
    return any(re.fullmatch(r"[\d.,+-]*([;|\s][\d.,+-]*)+|.*,", cell) for cell in row)


def _is_text(cell: str) -> bool:
    """Words, as opposed to a number, a gap, or a number with a slip in it."""
    return cell.lower() not in _NO_DATA and not re.match(r"[+-]?[.,]?\d|[+-]?inf$|#", cell, re.I)


def _without_titles(rows: list[_Row]) -> tuple[list[str], list[_Row]]:
    """Drop the lines of words round the numbers. Returns the last one above them too."""

    def is_words(row: _Row) -> bool:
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
    first_column = [row.cells[0] for row in rows if any(row.cells)]
    width = max(len(row.cells) for row in rows)
    names = [cell for cell in header if cell]
    # R leaves the corner above its row numbers empty, or out.
    has_corner = len(names) == width - 1 > 0 and (len(header) < width or not header[0])
    if has_corner and _counts(first_column):
        rows = [_Row(row.line, row.cells[1:]) for row in rows]
    return header, rows


def _counts(cells: list[str]) -> bool:
    return any(cells == [str(start + i) for i in range(len(cells))] for start in (0, 1))


def _without_labels(rows: list[_Row]) -> list[_Row]:
    """Drop row names, and rows and columns that only count 0, 1, 2."""
    top, *rest = filled = [row for row in rows if any(row.cells)]
    first_column = [row.cells[0] for row in rest]
    if rest and len(top.cells) > 1 and (not top.cells[0] or _is_text(top.cells[0])):
        labelled = _counts(first_column) or all(map(_is_text, first_column))
        if labelled and _counts(top.cells[1:]):
            return [_Row(row.line, row.cells[1:]) for row in rows if row.line > top.line]
    has_decimals = any(re.search(r"[.,]", cell) for row in filled for cell in row.cells)
    if has_decimals and _are_labels(top.cells, f"line {top.line}"):
        rows, filled = [row for row in rows if row.line > top.line], rest
    first_column = [row.cells[0] for row in filled]
    if len(top.cells) > 1 and (
        all(map(_is_text, first_column)) or (has_decimals and _are_labels(first_column, "column 1"))
    ):
        return [_Row(row.line, row.cells[1:]) for row in rows]
    return rows


def _are_labels(cells: list[str], where: str) -> bool:
    """Whether whole numbers that count, beside values with decimals, are pandas's labels."""
    if len(cells) < 2 or not _counts(cells):
        return False
    if cells[0] == "0" and len(cells) > 2:
        return True
    raise InputError(
        f"{where} counts {cells[0]}, {cells[1]} and so on, so it could be labels or data. "
        f"Delete it if it is labels, or write {cells[0]}.0 if it is data."
    )


def _without_padding(rows: list[_Row], keep_columns: bool) -> list[_Row]:
    """Drop a spreadsheet's empty margins, unless empty cells are how this grid marks no data."""
    filled = [i for i, row in enumerate(rows) if any(row.cells)]
    used = [j for row in rows for j, cell in enumerate(row.cells) if cell]
    if not used:
        raise InputError("it holds only labels. Give one line of numbers a row.")
    columns = slice(None) if keep_columns else slice(min(used), max(used) + 1)
    inner = [_Row(row.line, row.cells[columns]) for row in rows[filled[0] : filled[-1] + 1]]
    if any(any(row.cells) and not all(row.cells) for row in inner):
        return rows
    for row in inner:
        if not any(row.cells):
            raise InputError(
                f"line {row.line} has only empty cells, so it could be a gap or a row without "
                "data. Delete it if it is a gap, or fill it with NA."
            )
    return inner


def _check_decimal_marks(rows: list[_Row], delimiter: str) -> None:
    cells = [(row.line, cell) for row in rows for cell in row.cells if _NUMBER.fullmatch(cell)]
    points, commas = ([(line, cell) for line, cell in cells if mark in cell] for mark in ".,")
    if points and commas:
        raise InputError(
            f"line {points[0][0]} has {points[0][1]} and line {commas[0][0]} has {commas[0][1]}: "
            "use one decimal mark throughout, and no thousands separator."
        )
    doubtful = commas or (points if delimiter == ";" else [])
    if doubtful and all(_MAYBE_THOUSANDS.fullmatch(cell) for _, cell in doubtful):
        raise InputError(
            f"in {doubtful[0][1]} on line {doubtful[0][0]}, the mark could separate decimals or "
            "thousands. Save it with commas between values and decimal points."
        )
    if delimiter == "," and (split := [c for c in cells if re.fullmatch(r"0\d+", c[1])]):
        raise InputError(
            f"{split[0][1]} on line {split[0][0]} looks like a number split at its comma. "
            "Use decimal points, or semicolons between values."
        )


def _numbers(row: _Row, width: int) -> list[float]:
    if len(row.cells) != width:
        raise InputError(
            f"line {row.line} has {len(row.cells)} values and the first row has {width}: "
            "give every row the same number, with NA where there is no data."
        )
    for cell in row.cells:
        if not _is_value(cell):
            raise InputError(
                f"line {row.line} has {cell[:40]!r}, which is not a number: "
                "write a plain number, or NA where there is no data."
            )
    return [np.nan if c.lower() in _NO_DATA else float(c.replace(",", ".")) for c in row.cells]
