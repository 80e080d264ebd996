"""Checks what a question's hooks return. Each error names the hook, as in "Ponds.score"."""

import json
import reprlib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from reserve_opt.arrays import Floats
from reserve_opt.errors import InputError
from reserve_opt.validation import as_floats

# The values by name or as columns, and then, if there are any, the constraints in the same way.
Columns: TypeAlias = Mapping[str, ArrayLike] | ArrayLike
Scores: TypeAlias = Columns | tuple[Columns, Columns]

# The tables of results have these columns of their own.
RESERVED_NAMES = ("design", "margin", "status", "confirmed", "point", "message")


def split_scores(
    hook: str, scores: Scores, constraints: Sequence[str], count: int
) -> tuple[Any, Floats]:
    """The values as they came, and the constraints as checked columns."""
    if not isinstance(scores, tuple):
        if constraints:
            raise InputError(
                f"{hook} returned no constraints, and the question has {', '.join(constraints)}. "
                "Return a pair: the objectives, and then the constraints."
            )
        return scores, np.empty((count, 0))
    if len(scores) != 2 or not constraints:
        raise InputError(
            f"{hook} returned a tuple of {len(scores)}, and the question has {len(constraints)} "
            "constraints. Return the objectives in one dictionary or array. If CONSTRAINTS names "
            "any, return them in a second."
        )
    values, limits = scores
    named = limits if isinstance(limits, Mapping) else {}
    if len(named) > len(constraints):
        unknown = next(name for name in named if name not in constraints)
        raise InputError(
            f"{hook} returned the constraint {unknown!r}, which the question does not have and "
            "would ignore. Add it to CONSTRAINTS."
        )
    columns = checked_columns(hook, limits, constraints, count)
    parts = named.values() or [limits]
    if bool in [np.asarray(part).dtype for part in parts]:
        raise InputError(
            f"{hook} returned a constraint as True or False, and True would count as broken. "
            "Return the excess over the limit, which holds at 0 and below."
        )
    return values, columns


def checked_columns(hook: str, given: Any, names: Sequence[str], count: int) -> Floats:
    """An array of shape (count, names), from one like it or from a dictionary of columns."""
    if isinstance(given, (dict, Mapping)):  # The first test is the quicker one.
        table: Floats = np.empty((count, len(names)))
        for place, name in enumerate(names):
            table[:, place] = _column(hook, given, name, count)
    else:
        table = _floats(hook, given)
        if table.shape == (count,) and len(names) == 1:
            table = table[:, None]
        if table.shape != (count, len(names)):
            raise InputError(
                f"{hook} returned the shape {table.shape} for {', '.join(names)}. It must be "
                f"{(count, len(names))}: a row for each design, and a column for each of these."
            )
    if np.count_nonzero(np.isnan(table)):
        row, place = np.argwhere(np.isnan(table))[0]
        raise InputError(
            f"{hook} returned NaN as {names[place]}, for row {row} of X. Return a number for every "
            "design, and rule out one that makes no sense with a constraint."
        )
    return table


def named_values(hook: str, given: Any, objectives: Sequence[str], count: int) -> dict[str, Floats]:
    """The objectives and, from a dictionary, whatever else it holds."""
    names = list(dict.fromkeys([*objectives, *(given if isinstance(given, Mapping) else ())]))
    check_names(f"{hook} returned", names)
    return dict(zip(names, checked_columns(hook, given, names, count).T, strict=True))


def check_names(source: str, names: Iterable[Any]) -> None:
    for name in names:
        if not isinstance(name, str) or name in RESERVED_NAMES:
            raise InputError(
                f"{source} a value named {name!r}. Choose a text that is none of "
                f"{', '.join(RESERVED_NAMES)}: the tables of results have those columns already."
            )


def checked_mapping(hook: str, given: Any) -> Mapping[str, Any]:
    if not isinstance(given, Mapping):
        raise InputError(f"{hook} returned {reprlib.repr(given)}. It must return a dictionary.")
    return given


def checked_design(hook: str, design: Any) -> dict[str, Any]:
    """The description of a design as plain data, as JSON will give it back."""
    checked_mapping(hook, design)
    try:
        text = json.dumps(dict(design), allow_nan=False, default=_from_numpy)
    except (TypeError, ValueError):
        raise InputError(
            f"{hook} returned {reprlib.repr(design)}. It may hold only text, lists, dictionaries "
            "and finite numbers, so no NaN."
        ) from None
    plain: dict[str, Any] = json.loads(text)
    return plain


def checked_sentences(hook: str, given: Any) -> tuple[str, ...]:
    """A bare text is refused, since it would be taken for a list of its letters."""
    sentences = tuple(given) if isinstance(given, Iterable) else (given,)
    if isinstance(given, str) or not all(isinstance(sentence, str) for sentence in sentences):
        raise InputError(
            f"{hook} returned {reprlib.repr(given)}. It must return a list of sentences."
        )
    return sentences


def _from_numpy(value: Any) -> Any:
    if not isinstance(value, np.ndarray | np.generic):
        raise TypeError
    return value.tolist()


def _column(hook: str, given: Mapping[str, Any], name: str, count: int) -> Floats:
    if name not in given:
        raise InputError(f"{hook} returned no {name}, only {list(given)}. Add it.")
    column = given[name]
    if type(column) is not np.ndarray or column.dtype != np.float64:
        column = _floats(hook, column)
    if column.shape != (count,):
        raise InputError(
            f"{hook} returned the shape {column.shape} for {name}. It must be {(count,)}: one "
            "number for each row of X."
        )
    return column


def _floats(hook: str, given: Any) -> Floats:
    if given is None:
        raise InputError(f"{hook} returned None. It must return numbers for each row of X.")
    return as_floats(f"What {hook} returned", given)
