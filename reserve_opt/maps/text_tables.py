"""Reads tables with named columns of numbers, as spreadsheets, R and pandas write them.

A question reads a user's plan with this, and says through `NameOf` which headings it knows. Nothing
is dropped in silence: each line and column is read, reported as skipped, or the cause of an error.
"""

import csv
import io
import itertools
import math
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeAlias

from reserve_opt.errors import InputError
from reserve_opt.files import read_text
from reserve_opt.maps.text_grids import NO_DATA, NUMBER, Row, check_decimal_marks
from reserve_opt.validation import listing

# Gives the name under which a heading's column is read, or None.
NameOf: TypeAlias = Callable[[str], str | None]

# Words that say that the numbers are in thousands or the like.
MULTIPLE = re.compile(r"thousand|million|hundred|dozen|\b000s?\b|\b1[,. ]?000", re.IGNORECASE)

_DELIMITERS = ",;\t| "
_MOST_LINES_ABOVE = 200  # The headings are sought this far down, past any title.
_NUMBERS_IN_A_ROW = 3  # Text with so many may be a row of the table.
_WORKBOOKS = (".xlsx", ".xlsm", ".xls", ".ods", ".numbers")
_SPREADSHEET_ERROR = re.compile(r"#([A-Z/0]+[!?]|N/A|##+)")
_SUMMARY = r"(grand |sub[ -]?)?totals?|sum|mean|average|gesamt|summe|totaal|totale|somme|suma"
# Headings, as lower-case words, of columns that only identify a row, and of those for remarks.
_IDENTIFIER = re.compile(
    r"((site|pen|release|point) )?(n[or]|number)|(.* )?(f?id|objectid|index|name|label)"
    r"|(release )?(site|pen)|unnamed 0"
)
_REMARK = re.compile(r"(.* )?(notes?|comments?|remarks?|description|by|author)|place")


@dataclass(frozen=True)
class Table:
    """The rows of a table. `names` has, for each heading, the name it is read under, or None.

    Messages call a row by its `row_word` and its number.
    """

    headings: list[str]
    names: list[str | None]
    rows: list[Row]
    row_word: str = "line"
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def known(self) -> list[str]:
        return [name for name in self.names if name]

    def named_cells(self, row: Row) -> dict[str, str]:
        return {name: cell for name, cell in zip(self.names, row.cells, strict=False) if name}

    def values(self, row: Row) -> dict[str, float]:
        """Return the row's numbers by name. An empty cell is NaN."""
        return {name: _number(cell, name) for name, cell in self.named_cells(row).items()}

    def without_repeats(self) -> "Table":
        """Return the table, or refuse it if a name has two columns."""
        for name in (name for name, count in Counter(self.known).items() if count > 1):
            raise InputError(f"it has two columns for {name}: remove one.")
        return self

    def unused(self, used: Collection[str]) -> tuple[list[str], list[str]]:
        """Name the other columns that hold anything: those that may be data, and mere labels."""
        data: list[str] = []
        labels: list[str] = []
        for index, (heading, name) in enumerate(zip(self.headings, self.names, strict=True)):
            cells = [cell for row in self.rows for cell in row.cells[index : index + 1] if cell]
            if name in used or not cells:
                continue
            words = " ".join(words_of(heading))
            has_numbers = any(map(NUMBER.fullmatch, cells))
            # R and pandas leave the heading of their first column of labels empty.
            is_label = _IDENTIFIER.fullmatch(words) or heading == "#" or not (heading or index)
            is_remark = _REMARK.fullmatch(words) and not has_numbers
            shown = repr(heading[:40]) if heading else f"number {index + 1}"
            (labels if is_label or is_remark else data).append(shown)
        return data, labels


def words_of(heading: str) -> list[str]:
    """Return a heading's words in lower case, split at spaces, punctuation and capitals."""
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading).lower())


def listed(items: Sequence[object]) -> str:
    return listing(items, most=8)


def attribute_table(columns: Mapping[str, Sequence[Any]], count: int, name_of: NameOf) -> Table:
    """Return the attributes of `count` features of a GIS file as a table."""
    texts = [["" if x is None else str(x).strip() for x in values] for values in columns.values()]
    rows = [Row(index + 1, [text[index] for text in texts]) for index in range(count)]
    return Table(list(columns), list(map(name_of, columns)), rows, "feature").without_repeats()


def read_table(path: Path, name_of: NameOf, form: str) -> Table:
    """Read a delimited file. `form` is a sentence for errors, on what the table should hold."""
    if path.suffix.lower() in _WORKBOOKS:
        raise InputError(f"{path} is a workbook, which cannot be read: save its sheet as CSV.")
    text = read_text(path).replace("\N{MINUS SIGN}", "-")
    if not text.strip():
        raise InputError(f"{path} is empty. {form}")
    try:
        headings = {mark: _headings(text, mark, name_of) for mark in _DELIMITERS}
        delimiter = max(headings, key=lambda mark: _count_known(headings[mark].cells, name_of))
        top = headings[delimiter]
        if _count_known(top.cells, name_of) < 2:
            raise InputError(f"it has no headings that are known. {form}")
        _refuse_rows_in_quotes(text, delimiter)
        rows = list(_rows(text, delimiter))
        table = Table(top.cells, list(map(name_of, top.cells)), []).without_repeats()
        table = _with_titles(table, [row for row in rows if row.number < top.number], path.name)
        table = _with_rows(table, [row for row in rows if row.number > top.number], path.name)
        return _with_decimal_points(table, delimiter)
    except (InputError, csv.Error) as error:
        raise InputError(f"{path} cannot be read: {error}") from None


def _records(text: str, delimiter: str) -> Iterator[Row]:
    """Yield the CSV records, each with the number of the line on which it starts."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    start = 1
    for cells in reader:
        yield Row(start, cells)
        start = reader.line_num + 1


def _rows(text: str, delimiter: str) -> Iterator[Row]:
    rows = (Row(number, list(map(str.strip, cells))) for number, cells in _records(text, delimiter))
    return (row for row in rows if any(row.cells))


def _headings(text: str, delimiter: str, name_of: NameOf) -> Row:
    """Return the line with the most known headings. A comment serves only if no other will."""

    def merit(row: Row) -> tuple[bool, int]:
        known = _count_known(row.cells, name_of)
        return known >= _NUMBERS_IN_A_ROW and not row.cells[0].startswith("#"), known

    first = itertools.islice(_rows(text, delimiter), _MOST_LINES_ABOVE)
    return max(first, key=merit, default=Row(0, []))


def _count_known(headings: list[str], name_of: NameOf) -> int:
    return sum(name_of(heading) is not None for heading in headings)


def _count_numbers(cells: Collection[str]) -> int:
    return sum(bool(NUMBER.fullmatch(cell.strip())) for cell in cells)


def _refuse_rows_in_quotes(text: str, delimiter: str) -> None:
    records = _records(text, delimiter)
    for number, cell in ((n, cell) for n, cells in records for cell in cells if "\n" in cell):
        if _count_numbers(cell.replace("\n", delimiter).split(delimiter)) >= _NUMBERS_IN_A_ROW:
            raise InputError(
                f'line {number} opens a quotation mark (") and does not close it, which hides '
                "the numbers that follow. Close it on that line, or delete it."
            )


def _with_titles(table: Table, above: list[Row], file: str) -> Table:
    """Report the lines above the headings: in a warning if they have numbers, else in a note."""
    suspect = []
    for row in above:
        is_complete = _count_numbers(table.named_cells(row).values()) == len(table.known)
        if is_complete and not row.cells[0].startswith("#"):
            raise InputError(
                f"line {row.number} has a number for each heading, but stands above the headings. "
                "Move it below them, or delete it."
            )
        if _count_numbers(row.cells) or any(map(MULTIPLE.search, row.cells)):
            suspect.append(row)
    titles = [row for row in above if row not in suspect]
    why = "above the headings"
    warnings, notes = (_skipped_message(rows, why, file) for rows in (suspect, titles))
    return replace(table, warnings=warnings, notes=notes)


def _with_rows(table: Table, below: list[Row], file: str) -> Table:
    """Add the lines below the headings, and warn of the comments and footers left out."""
    comments = [row for row in below if _is_comment(row, table)]
    rows = [row for row in below if not _is_comment(row, table) and row.cells != table.headings]
    footer: list[Row] = []
    while rows and _is_footer(rows[-1]):
        footer.append(rows.pop())
    _refuse_totals(rows, table)
    least = max(index for index, name in enumerate(table.names) if name) + 1
    width = len(table.names)
    for number, cells in rows:
        if len(cells) < least or any(cells[width:]):
            raise InputError(
                f"line {number} has {len(cells)} values under {width} headings: give every line "
                "the same number."
            )
    warnings = [
        *_skipped_message(comments, "as comments, since they start with #", file),
        *_skipped_message(footer[::-1], "below the table", file),
    ]
    if marked := [row.number for row in rows if row.cells[0].startswith("#")]:
        warnings.append(
            f"In {file}, these lines start with #, and were read like any other: {listed(marked)}. "
            "To leave one out, delete it."
        )
    return replace(table, rows=rows, warnings=(*table.warnings, *warnings))


def _skipped_message(rows: list[Row], why: str, file: str) -> tuple[str, ...]:
    shown = [f"{number} ({' '.join(filter(None, cells))[:40]!r})" for number, cells in rows]
    return (f"In {file}, these lines were passed over {why}: {listed(shown)}.",) if rows else ()


def _is_comment(row: Row, table: Table) -> bool:
    """Whether a line is a comment. A # may also start a label, or an error such as "#REF!"."""
    first = row.cells[0]
    if not first.startswith("#") or _SPREADSHEET_ERROR.fullmatch(first):
        return False
    return bool(table.names[0]) or not _count_numbers(table.named_cells(row).values())


def _is_footer(row: Row) -> bool:
    """Whether a line is one cell of words, such as a source."""
    first, *others = filter(None, row.cells)
    return (
        not others
        and _count_numbers(re.split(r"[,;|\s]", first)) < _NUMBERS_IN_A_ROW
        and (first[0].isalpha() or first[0] in "*([")
    )


def _refuse_totals(rows: list[Row], table: Table) -> None:
    for number, cells in rows:
        label = next(filter(None, cells)).lower()
        is_labelled = re.fullmatch(rf"(.* )?totals?:?|totals?\b.*|({_SUMMARY}) ?:?", label)
        if is_labelled or any(re.fullmatch(rf"({_SUMMARY}) ?:?", c.lower()) for c in cells):
            raise InputError(
                f"line {number} is labelled as a total or an average of other lines. Delete it or, "
                "if it is none, change its label."
            )
    for row, others in ((rows[-1], rows[:-1]), (rows[0], rows[1:])) if len(rows) > 2 else ():
        if _is_sum(table.named_cells(row), [table.named_cells(other) for other in others]):
            raise InputError(
                f"line {row.number} holds the sums of the other lines, so it seems to be a total. "
                "Delete it or, if it is none, move it between them."
            )


def _is_sum(cells: dict[str, str], others: list[dict[str, str]]) -> bool:
    def number(cell: str) -> float:
        return float(cell.replace(",", ".")) if NUMBER.fullmatch(cell) else math.nan

    filled = {name: number(cell) for name, cell in cells.items() if cell}
    return any(filled.values()) and all(
        math.isclose(value, sum(number(other.get(name, "")) for other in others))
        for name, value in filled.items()
    )


def _with_decimal_points(table: Table, delimiter: str) -> Table:
    read = [(row.number, list(table.named_cells(row).values())) for row in table.rows]
    check_decimal_marks(read, delimiter)
    rows = [
        Row(number, [cell.replace(",", ".") if NUMBER.fullmatch(cell) else cell for cell in cells])
        for number, cells in table.rows
    ]
    return replace(table, rows=rows)


def _number(cell: str, name: str) -> float:
    if cell.lower() in NO_DATA:
        return math.nan
    if "," in cell or not NUMBER.fullmatch(cell):
        raise InputError(f"it has {cell[:40]!r} for {name}: write a plain number.")
    return float(cell)
