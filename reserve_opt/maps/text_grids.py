"""Reads and writes grids of numbers in delimited text, as spreadsheets, R and pandas save them.

The reader finds the delimiter, and strips titles, labels and empty margins. It never guesses: a
file that could be read in two ways is refused. So is a *list of places*, a table with a line such
as x, y, value for each cell, which would otherwise pass for a narrow grid.
"""

import csv
import itertools
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from reserve_opt.arrays import Floats
from reserve_opt.errors import InputError
from reserve_opt.files import write_text
from reserve_opt.maps.no_data import with_plain_nan_and_inf

_LINES_SAMPLED = 200  # To find the delimiter: past any title, and quick in a large file.
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")

NO_DATA = {"", "na", "nan", "n/a", "#n/a", "null"}
NUMBER = re.compile(r"[+-]?(\d++[.,]?\d*+|[.,]\d++)(e[+-]?\d++)?", re.IGNORECASE | re.ASCII)

_INFINITIES = {"inf": np.inf, "+inf": np.inf, "-inf": -np.inf}
_ROW_HEADINGS = {"row", "id", "index", "x", "y", "unnamed: 0"}

_LIST_REMEDY = (
    "Rasterize it in a GIS, or pivot it so that each row of the map is one line, with north first."
)
_WIDEST_LIST = 8  # In a wider table, only the first columns are looked at.
_EASTWARD = re.compile(
    r"x(loc|coord\w*|cent\w*|utm)?|(decimal)?lo?ng?(itude)?|east(ing)?|col(umn)?"
)
_NORTHWARD = re.compile(r"y(loc|coord\w*|cent\w*|utm)?|(decimal)?lat(itude)?|north(ing)?|row")
_NUMBERING = re.compile(r"(pu|unit|cell|site|object|point|f)?id\d?|pu|unit|cell|site")
_LEAST_DISTINCT = 0.9  # A survey may list a few places twice.
# Minus the log of the probability that a real grid's rows all differ (the birthday problem).
_LEAST_EVIDENCE = 12


class Row(NamedTuple):
    """The cells of one line, and that line's number in its file."""

    number: int
    cells: list[str]


def parse_grid(text: str, path: Path, nodata: float | None = None) -> Floats:
    """Return the numbers of a CSV file's text, with NaN where a cell is empty, NA or NaN.

    An infinity is refused, unless it is the value of `nodata`.
    """
    text = with_plain_nan_and_inf(text)
    try:
        delimiter, rows = _split(text)
        for row in [row for row in rows if any(map(NUMBER.fullmatch, row.cells))][:1]:
            _refuse_named_columns(text.split("\n", row.number)[: row.number - 1], len(row.cells))
        rows = _without_padding(*_without_labels(*_without_titles(rows)))
        check_decimal_marks(rows, delimiter)
        grid = np.array([_numbers(row, len(rows[0].cells), nodata) for row in rows])
        _refuse_coordinates(grid)
        return grid
    except (InputError, csv.Error) as error:
        raise InputError(f"{path}: {error}") from None


def write_grid(path: Path, grid: Floats) -> None:
    write_text(path, "".join(",".join(map(repr, row)) + "\n" for row in grid.tolist()))


def _split(text: str) -> tuple[str, list[Row]]:
    """Return the delimiter and the rows, without blank lines, comments or Excel's "sep=" line."""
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
    """Return the character that splits the lines into the most values."""

    def numbers(mark: str) -> int:
        rows = csv.reader(lines[:_LINES_SAMPLED], delimiter=mark, skipinitialspace=True)
        cells = [[cell.strip() for cell in row] for row in rows if len(row) > 1]
        return sum(_is_value(cell) for row in cells if not _fuses_numbers(row) for cell in row)

    return max(";|\t ,", key=numbers) if any(map(numbers, ";|\t ,")) else ","


def _is_value(cell: str) -> bool:
    return cell.lower() in NO_DATA or cell.lower() in _INFINITIES or bool(NUMBER.fullmatch(cell))


def _fuses_numbers(row: list[str]) -> bool:
    """Whether a split has left two numbers in one cell, or a separator on the end of one."""
    return any(re.fullmatch(r"[\d.,+-]*([;|\s][\d.,+-]*)+|.*,", cell) for cell in row)


def check_decimal_marks(rows: Sequence[tuple[int, list[str]]], delimiter: str) -> None:
    """Refuse numbers in which a point or a comma is ambiguous."""
    cells = [(line, cell) for line, row in rows for cell in row if NUMBER.fullmatch(cell)]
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


def _numbers(row: Row, width: int, nodata: float | None) -> list[float]:
    if len(row.cells) != width:
        raise InputError(
            f"line {row.number} has {len(row.cells)} values and the first row has {width}: "
            "give every row the same number, with NA where there is no data."
        )
    for cell in row.cells:
        if not _is_value(cell):
            raise InputError(
                f"line {row.number} has {cell[:40]!r}, which is not a number: "
                "write a plain number, or NA where there is no data."
            )
        if (infinity := _INFINITIES.get(cell.lower())) and infinity != nodata:
            raise InputError(
                f"line {row.number} has {cell!r}, which is not a number but an infinity. If it "
                f"means no data, write NA or give the layer the key nodata = {infinity}."
            )
    return [np.nan if c.lower() in NO_DATA else float(c.replace(",", ".")) for c in row.cells]


def _is_text(cell: str) -> bool:
    """Whether a cell holds words, as opposed to a number, a gap, or a mistyped number."""
    return cell.lower() not in NO_DATA and not re.match(
        r"[+-]?[.,]?\d|[+-]?inf$|#|none$|\W+$", cell, re.I
    )


def _without_titles(rows: list[Row]) -> tuple[list[str], list[Row]]:
    """Drop the lines of words round the numbers. Return the last above them, and the rest."""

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


def _counts_from_0_or_1(cells: list[str]) -> bool:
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
    """Drop row and column labels. Also return whether the last column had one."""
    top, *rest = [row for row in rows if any(row.cells)]
    width = len(top.cells)
    names = [cell for cell in header if cell]
    has_decimals = any(re.search(r"[.,]", cell) for row in rows for cell in row.cells)
    # R leaves the corner above its row names empty, or out. A title can look like that too.
    no_corner = len(header) == width - 1 and _is_regular([row.cells[0] for row in (top, *rest)])
    if len(names) == width - 1 > 0 and (no_corner or not header[0]):
        return _without_first_column(rows), True
    if rest and width > 1 and _has_labels_on_both_sides(top, rest, has_decimals):
        return _without_first_column([row for row in rows if row.number > top.number]), True
    labelled = len(header) > 1 and bool(header[-1])
    if not labelled and rest and _is_index(top.cells, has_decimals):
        if not has_decimals or top.cells[0] != "0" or width < 3:
            raise _labels_or_data(f"line {top.number}", top.cells)
        rows = [row for row in rows if row.number > top.number]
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
    if all(map(_is_text, down)) or (_counts_from_0_or_1(across) and _counts_from_0_or_1(down)):
        return True
    if not _is_regular(down):
        return False
    if corner or (has_decimals and all(cell.isdigit() for cell in across + down)):
        return True
    raise InputError(
        f"line {top.number} and column 1 rise in equal steps from an empty corner, so they could "
        "be labels or data. Delete them if they are labels, or write NA in the corner."
    )


def _is_index(cells: list[str], stands_out: bool) -> bool:
    """Whether the cells look like labels that count. Among whole numbers, only 0, 1, 2 does."""
    return (
        len(cells) > 1
        and _counts_from_0_or_1(cells)
        and (stands_out or (cells[0] == "0" and len(cells) > 2))
    )


def _labels_or_data(where: str, cells: list[str]) -> InputError:
    return InputError(
        f"{where} counts {cells[0]}, {cells[1]} and so on, so it could be labels or data. "
        f"Delete it if it is labels, or write {cells[0]}.0 if it is data."
    )


def _without_first_column(rows: list[Row]) -> list[Row]:
    labels = [row.cells[0] for row in rows if any(row.cells)]
    if len(labels) > 1 and _is_regular(labels):
        first, second = (float(label.replace(",", ".")) for label in labels[:2])
        if first < second and not (first.is_integer() and second == first + 1):
            raise InputError(
                f"its row labels {labels[0]}, {labels[1]} and so on look like coordinates that "
                "rise, so its first line would be the south. Put north first, or delete the labels."
            )
    return [Row(row.number, row.cells[1:]) for row in rows]


def _without_padding(rows: list[Row], keep_columns: bool) -> list[Row]:
    """Drop a spreadsheet's empty margins, unless empty cells are how this grid marks no data."""
    filled = [i for i, row in enumerate(rows) if any(row.cells)]
    used = [j for row in rows for j, cell in enumerate(row.cells) if cell]
    if not used:
        raise InputError("it holds only labels. Give one line of numbers a row.")
    columns = slice(None) if keep_columns else slice(min(used), max(used) + 1)
    inner = [Row(row.number, row.cells[columns]) for row in rows[filled[0] : filled[-1] + 1]]
    if any(any(row.cells) and not all(row.cells) for row in inner):
        return rows
    for row in inner:
        if not any(row.cells):
            raise InputError(
                f"line {row.number} has only empty cells, so it could be a gap or a row without "
                "data. Delete it if it is a gap, or fill it with NA."
            )
    return inner


def _refuse_named_columns(lines: Iterable[str], width: int) -> None:
    """Refuse a list of places by its header, among the `lines` above `width` columns.

    A grid's columns are numbered or lettered. A list's are named, and some name the place.
    """
    for line in lines:
        is_spaced = not re.search(r"[,;|\t]", line)
        names = re.split(r"\s+" if is_spaced else r"[,;|\t]", line.strip("# "))
        names = [name.strip('" ') for name in names]
        if abs(len(names) - width) > (not is_spaced) or _are_labels(names[1:]):
            continue
        words = [re.findall(r"[a-z]+\d?", name.lower()) for name in names]
        every = list(itertools.chain(*words))
        has_coordinates = all(any(map(axis.fullmatch, every)) for axis in (_EASTWARD, _NORTHWARD))
        # A title such as "Prey per cell" has its numbering word last.
        numbering = itertools.chain(*words[: 1 if is_spaced else 2])
        if has_coordinates or any(map(_NUMBERING.fullmatch, numbering)):
            shown = ", ".join(filter(None, names[:_WIDEST_LIST]))
            raise InputError(
                f"its columns {shown} make it a list of places, not a grid. {_LIST_REMEDY}"
            )


def _are_labels(names: list[str]) -> bool:
    """Whether these only number or letter the columns, as V1, V2, V3 or a, b, c do."""
    names = [name.lower() for name in names if name]
    stems = {re.sub(r"[-\d_.]+", "", name) for name in names}
    are_numbered = len(stems) <= 1 and all(re.search(r"\d", name) for name in names)
    return are_numbered or names[:2] in (["a", "b"], ["b", "c"])


def _refuse_coordinates(grid: Floats) -> None:
    """Refuse a list of places that has no header, if two columns look like coordinates."""
    rows, width = grid.shape
    if width < 3 or rows <= width:
        return
    with np.errstate(all="ignore"):
        for columns in itertools.combinations(range(min(width, _WIDEST_LIST)), 2):
            if not np.isfinite(pair := grid[:, columns]).all():
                continue
            places = np.unique(pair, axis=0)
            rest = np.delete(grid[:, :_WIDEST_LIST], columns, axis=1)
            if len(places) < _LEAST_DISTINCT * rows:
                continue
            if _fill_a_lattice(pair, len(places), width) or _stand_apart(pair, rest):
                raise InputError(
                    f"its columns {columns[0] + 1} and {columns[1] + 1} look like coordinates, "
                    f"which makes it a list of places, not a grid. {_LIST_REMEDY} If it is a "
                    "grid, save it as an ASCII grid or with numpy.save."
                )


def _fill_a_lattice(pair: Floats, count: int, width: int) -> bool:
    """Whether the `count` distinct points take a few evenly spaced values in each coordinate."""
    slots = 1.0
    for column in pair.T:
        gaps = np.diff(np.unique(column))
        if not len(gaps):
            return False
        steps = gaps / gaps.min()
        if not np.allclose(steps, np.rint(steps), rtol=0.02, atol=0):
            return False
        slots *= np.rint(steps).sum() + 1
    rises = np.diff(pair[:count], axis=0)
    is_sorted = ((rises >= 0).all(axis=0) | (rises <= 0).all(axis=0)).any()
    fills = count >= 2 * width and count >= slots * (0.6 if is_sorted else 1)
    repeats = len(pair) - count
    return bool(fills or count**2 / (2 * slots) >= _LEAST_EVIDENCE + 3 * repeats)


def _stand_apart(pair: Floats, rest: Floats) -> bool:
    """Whether both columns vary, but far less than they differ from each other and the rest."""
    spread = np.ptp(pair, axis=0)
    centres = pair.mean(axis=0)
    known = rest[~np.isnan(rest)]
    if not (spread.all() and len(known)):
        return False
    gaps = np.array([abs(known - centre).min() for centre in centres])
    is_unlike_rest = (gaps > spread).all() and abs(centres).min() > 3 * np.median(abs(known))
    is_unlike_each_other = abs(centres[0] - centres[1]) > 3 * spread.max()
    return bool(is_unlike_rest and is_unlike_each_other)
