"""Grids of numbers in delimited text, as spreadsheets, R and pandas write them."""

import csv
import re
from pathlib import Path

import numpy as np

from reserve_opt.arrays import Floats
from reserve_opt.errors import InputError
from reserve_opt.files.grid_labels import NO_DATA, NUMBER, Row, grid_rows
from reserve_opt.files.text import write_text

_LINES_SAMPLED = 200
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


def parse_grid(text: str, path: Path) -> Floats:
    """The numbers of a CSV file's text, with NaN where a cell is empty, NA or NaN.

    Other separators, decimal commas, a title, and row and column labels are recognized.
    """
    try:
        delimiter, rows = _split(text)
        rows = grid_rows(rows)
        _check_decimal_marks(rows, delimiter)
        return np.array([_numbers(row, len(rows[0].cells)) for row in rows])
    except (InputError, csv.Error) as error:
        raise InputError(f"{path}: {error}") from None


def write_grid(path: Path, grid: Floats) -> None:
    write_text(path, "".join(",".join(map(repr, row)) + "\n" for row in grid.tolist()))


def _split(text: str) -> tuple[str, list[Row]]:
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
        rows.append(Row(number, [cell.strip() for cell in cells]))
    return delimiter, rows


def _delimiter(lines: list[str]) -> str:
    """The mark that parts the lines into the most values."""

    def numbers(mark: str) -> int:
        rows = csv.reader(lines[:_LINES_SAMPLED], delimiter=mark, skipinitialspace=True)
        cells = [[cell.strip() for cell in row] for row in rows if len(row) > 1]
        return sum(_is_value(cell) for row in cells if not _fuses_numbers(row) for cell in row)

    return max(";|\t ,", key=numbers) if any(map(numbers, ";|\t ,")) else ","


def _is_value(cell: str) -> bool:
    return cell.lower() in NO_DATA or bool(NUMBER.fullmatch(cell))


def _fuses_numbers(row: list[str]) -> bool:
    """Whether a split has left two numbers in one cell, or a separator on the end of one."""
    return any(re.fullmatch(r"[\d.,+-]*([;|\s][\d.,+-]*)+|.*,", cell) for cell in row)


def _check_decimal_marks(rows: list[Row], delimiter: str) -> None:
    cells = [(row.line, cell) for row in rows for cell in row.cells if NUMBER.fullmatch(cell)]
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


def _numbers(row: Row, width: int) -> list[float]:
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
    return [np.nan if c.lower() in NO_DATA else float(c.replace(",", ".")) for c in row.cells]
