"""Tables with named columns of numbers, as spreadsheets, R and pandas write them."""

import csv
import io
import math
from collections.abc import Callable
from pathlib import Path

from reserve_opt.errors import InputError
from reserve_opt.files import read_text, require_file
from reserve_opt.maps.text_grids import NO_DATA, NUMBER, check_decimal_marks

_DELIMITERS = ",;\t| "
_MOST_LINES_ABOVE = 20


def read_columns(
    path: Path, name_of: Callable[[str], str | None], form: str
) -> tuple[list[str], list[tuple[int, dict[str, float]]]]:
    """The headings; and each line's number, with its values under those that have a name.

    An empty cell is NaN. `form` is a sentence that says what the table should look like.
    """
    require_file(path)
    text = read_text(path).replace("\N{MINUS SIGN}", "-")
    try:
        choices = [(_split(text, mark, name_of), mark) for mark in _DELIMITERS]
        (headings, rows), delimiter = max(choices, key=lambda each: _known(each[0][0], name_of))
        return headings, _numbers(list(map(name_of, headings)), rows, delimiter, form)
    except (InputError, csv.Error) as error:
        raise InputError(f"{path} cannot be read: {error}") from None


def _split(
    text: str, delimiter: str, name_of: Callable[[str], str | None]
) -> tuple[list[str], list[tuple[int, list[str]]]]:
    """The line with the most known headings, and the lines below it."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    rows = [(line, cells) for line, cells in rows if any(cells) and not cells[0].startswith("#")]
    first = [cells for _, cells in rows[:_MOST_LINES_ABOVE]] or [[]]
    headings = max(first, key=lambda cells: _known(cells, name_of))
    return headings, rows[first.index(headings) + 1 :]


def _known(headings: list[str], name_of: Callable[[str], str | None]) -> int:
    return sum(name_of(heading) is not None for heading in headings)


def _numbers(
    names: list[str | None], rows: list[tuple[int, list[str]]], delimiter: str, form: str
) -> list[tuple[int, dict[str, float]]]:
    known = [name for name in names if name]
    if len(known) < 2:
        raise InputError(f"it has no headings that are known. {form}")
    for name in [name for name in known if known.count(name) > 1]:
        raise InputError(f"it has two columns for {name}: remove one.")
    least = max(place for place, name in enumerate(names) if name) + 1
    table = []
    for line, cells in rows:
        if len(cells) < least or any(cells[len(names) :]):
            raise InputError(
                f"line {line} has {len(cells)} values under {len(names)} headings: give every line "
                "the same number."
            )
        table.append((line, [cell for cell, name in zip(cells, names, strict=False) if name]))
    check_decimal_marks(table, delimiter)
    return [
        (line, {name: _number(cell, name, line) for name, cell in zip(known, cells, strict=True)})
        for line, cells in table
    ]


def _number(cell: str, name: str, line: int) -> float:
    if cell.lower() in NO_DATA:
        return math.nan
    if not NUMBER.fullmatch(cell):
        raise InputError(f"line {line} has {cell[:40]!r} for {name}: write a plain number.")
    return float(cell.replace(",", "."))
