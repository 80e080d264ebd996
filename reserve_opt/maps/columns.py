"""A column as a choice among features or as their values, and columns that seem to choose."""

import math
import re

import numpy as np

from reserve_opt.arrays import Bools, Floats
from reserve_opt.errors import InputError
from reserve_opt.maps.classes import Classes, listing
from reserve_opt.maps.features import Attribute, Features
from reserve_opt.maps.text_grids import NO_DATA

_FLAGS = {
    **dict.fromkeys(("1", "1.0", "true", "t", "yes", "y"), 1.0),
    **dict.fromkeys(("0", "0.0", "false", "f", "no", "n"), 0.0),
}
_CHOOSING = re.compile(
    r"select|chose|choice|solution|status|lock|protect|keep|allow|permit|includ|exclu|best", re.I
)
_NUMBERING = re.compile(r"(.*_|f|o|pu|object)?id|index|row|col(umn)?", re.IGNORECASE)
_MOST_CHOICES = 4
# These columns mark the plans that we write, whose other numbers may happen to be 0 and 1.
_OUR_COLUMNS = ({"row", "column", "locked_in", "contribution"}, {"row", "column", "time", "x", "y"})


def column_values(
    features: Features, column: str, classes: Classes | None, nodata: float | None = None
) -> tuple[Floats, list[str]]:
    """The number of each feature, with NaN where it has none, and any cautions."""
    values = _read_column(features, column, classes, nodata)
    name = f"column {column!r} of {features.path.name}"
    if classes:
        return classes.of_column(f"the {name}", values)
    numbers = []
    for value in values:
        try:
            numbers.append(_as_number(value))
        except (ValueError, OverflowError):
            raise InputError(
                f"The {name} holds {str(value)[:40]!r}, which is no number. In a study, give "
                f"each of its values a number with the key classes: it holds {_distinct(values)}."
            ) from None
    return np.array(numbers, float), []


def chosen_by(
    features: Features, column: str, classes: Classes | None, nodata: float | None = None
) -> tuple[Bools, list[str]]:
    """The features that have 1, true or yes, and any cautions."""
    values, cautions = column_values(features, column, classes, nodata)
    for wrong in values[~np.isin(np.nan_to_num(values), (0, 1))][:1]:
        raise InputError(
            f"The column {column!r} of {features.path.name} gives {wrong:.10g}, and must give 1 "
            "for a feature that counts, and else 0. In a study, turn its values into those with "
            "keys such as classes = { 2 = 1 }, default = 0."
        )
    if len(values) and not (values == 1).any():
        cautions.append(f"The column {column!r} chooses no feature of {features.path.name}.")
    return values == 1, cautions


def choice_doubts(features: Features) -> list[str]:
    """Say if all features were taken, though a column seems to choose among them."""
    ours = set().union(*(names for names in _OUR_COLUMNS if names <= set(features.columns)))
    choosing = [
        name
        for name, values in features.columns.items()
        if name not in ours and (not ours or _CHOOSING.search(name))
        if _seems_to_choose(name, values)
    ]
    if not choosing:
        return []
    choosing.sort(key=lambda name: not _CHOOSING.search(name))
    described = (f"{name[:40]!r} ({_distinct(features.columns[name])})" for name in choosing)
    return [
        f"All {len(features.shapes):,} features of {features.path.name} were taken, though a "
        f"column seems to choose among them: {listing(described, len(choosing))}. To take only "
        f'those with 1, true or yes, give column = "{choosing[0][:40]}". For a plan, the '
        "command line takes it as --column."
    ]


def gap_doubts(features: Features, column: str, classes: Classes | None) -> list[str]:
    """Say if features that should each have a value lack it."""
    if not (gaps := _read_column(features, column, classes, None).count(None)):
        return []
    return [
        f"{gaps:,} features of {features.path.name} have nothing in the column {column!r}, so the "
        "layer has no data there. Fill in their values."
    ]


def column_names(features: Features) -> str:
    names = listing((name[:40] for name in features.columns), len(features.columns))
    return f"Its columns are: {names}." if features.columns else "It has no columns."


def _column(features: Features, column: str) -> list[Attribute]:
    """As in a GIS, capitals do not count, unless they tell two columns apart."""
    names = [name for name in features.columns if name.lower() == column.lower()]
    if column not in features.columns and len(names) != 1:
        raise InputError(f"{features.path} has no column {column!r}. {column_names(features)}")
    return features.columns[column if column in features.columns else names[0]]


def _read_column(
    features: Features, column: str, classes: Classes | None, nodata: float | None
) -> list[Attribute]:
    """With None for every spelling of a missing value."""
    listed = classes.values if classes else ()  # NA may be a class, such as North America.
    return [
        None if each == nodata or (str(each).lower() in NO_DATA and each not in listed) else each
        for each in _column(features, column)
    ]


def _as_number(value: Attribute) -> float:
    """Any spelling of yes is 1, and of no 0."""
    if "_" in str(value):  # Python would pass over it.
        raise ValueError
    return math.nan if value is None else float(_FLAGS.get(str(value).lower(), value))


def _seems_to_choose(name: str, values: list[Attribute]) -> bool:
    kinds = {_FLAGS.get(str(each).lower(), each) for each in values}
    if _CHOOSING.search(name):
        repeats = 1 < len(kinds) <= _MOST_CHOICES and len(kinds) < len(values)
        return repeats or (kinds <= {0, 1, None} and not kinds <= {1} and kinds != {None})
    return kinds <= {0, 1, None} and {1} < kinds and not _NUMBERING.fullmatch(name)


def _distinct(values: list[Attribute]) -> str:
    words = dict.fromkeys("empty" if each is None else str(each)[:40] for each in values)
    return listing(words, len(words))
