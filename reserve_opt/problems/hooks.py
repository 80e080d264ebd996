"""Calls the hooks of a `DesignProblem`, and checks what they return.

A hook may be a user's, so each error names it, as in "Ponds.score". `F` and `G` are pymoo's arrays
of objectives, which are all minimized, and of constraints, which hold at 0 and below.
"""

import json
import reprlib
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from pymoo.core.problem import Problem

from reserve_opt.arrays import Array, Floats
from reserve_opt.errors import InputError
from reserve_opt.pareto import Batch
from reserve_opt.problems import overrides
from reserve_opt.problems.solution import RESERVED_NAMES, Confirmation, Progress
from reserve_opt.validation import as_floats, choose

# The values by name or as columns, and then, if there are any, the constraints in the same way.
Columns: TypeAlias = Mapping[str, ArrayLike] | ArrayLike
Scores: TypeAlias = Columns | tuple[Columns, Columns]

Value = TypeVar("Value")

# ---- Calling the hooks. Shared code uses the first two functions. Unless a question overrides the
# methods of `legacy.py` that they call, those lead to `call_score` and `call_describe`.


def search_scores(problem: Problem, X: Array) -> Batch:
    """Return valid designs with their `F` and `G`, as a search sees them."""
    batch: Batch = problem._score(X)
    return batch


def design_of(problem: Problem, x: Array) -> dict[str, Any]:
    """Return one valid design as the question describes it."""
    design: dict[str, Any] = problem._describe(x)
    return design


def call_score(problem: Problem, X: Array) -> Batch:
    """Call `score`, for those designs whose scores the problem does not remember."""
    if not problem.REMEMBERS_SCORES:
        return Batch(X, *checked_score(problem, X))
    rows = problem.memory.look_up(problem._scoring, X).copy()
    return Batch(X, rows[:, : problem.n_obj], rows[:, problem.n_obj :])


def call_describe(problem: Problem, x: Array) -> dict[str, Any]:
    """Call `describe`, and return its result as plain data, as JSON will give it back."""
    hook = f"{type(problem).__name__}.describe"
    design = checked_mapping(hook, problem.describe(x.copy()))
    try:
        text = json.dumps(dict(design), allow_nan=False, default=_from_numpy)
    except (TypeError, ValueError):
        raise InputError(
            f"{hook} returned {reprlib.repr(design)}. It may hold only text, lists, dictionaries "
            "and finite numbers, so no NaN."
        ) from None
    plain: dict[str, Any] = json.loads(text)
    return plain


def checked_score(problem: Problem, X: Array) -> tuple[Floats, Floats]:
    """Call `score`, and return `F` and `G`."""
    hook = f"{type(problem).__name__}.score"
    values, G = split_scores(hook, problem.score(X), problem.constraints, len(X))
    return checked_columns(hook, values, problem.objectives, len(X)) * problem.signs, G


def objectives_without_simulation(problem: Problem, X: Array) -> Floats | None:
    """Return `F` from `score_without_simulation`, or None if the question has no valid one."""
    name = "score_without_simulation"
    if not overrides.authors(type(problem), name) or overrides.replaced_score(type(problem), name):
        return None
    if (values := problem.score_without_simulation(X)) is None:
        return None
    hook = f"{type(problem).__name__}.{name}"
    F: Floats = checked_columns(hook, values, problem.objectives, len(X)) * problem.signs
    return F


def call_confirm_front(problem: Problem, X: Array, progress: Progress) -> Confirmation:
    found = problem.confirm_front(X, progress)
    if not isinstance(found, Confirmation) or not found.shown:
        raise InputError(
            f"{type(problem).__name__}.confirm_front returned {reprlib.repr(found)}. It must "
            "return a Confirmation, with a front or a nearest miss."
        )
    return found


def cautions_of(problem: Problem) -> tuple[str, ...]:
    """Call `cautions`. A bare text is refused, since it would pass for a list of its letters."""
    given = problem.cautions()
    sentences = tuple(given) if isinstance(given, Iterable) else (given,)
    if isinstance(given, str) or not all(isinstance(sentence, str) for sentence in sentences):
        raise InputError(
            f"{type(problem).__name__}.cautions returned {reprlib.repr(given)}. It must return a "
            "list of sentences."
        )
    return sentences


def assessment_of(problem: Problem, path: Path, progress: Progress, **keys: Any) -> Confirmation:
    """Call `assess_plan`."""
    found = problem.assess_plan(path, progress, **keys)
    if not isinstance(found, Confirmation) or len(found.shown) != 1:
        raise InputError(
            f"{type(problem).__name__}.assess_plan returned {reprlib.repr(found)}. It must return "
            "what self.confirm gives for one design."
        )
    return found


# ---- Checking what they are given and return.


def valid_designs(problem: Problem, X: ArrayLike) -> Array:
    """Check a user's variables, and repair each row into a design of the problem's space."""
    if X is None:
        raise InputError(
            "X is None, which is pymoo's result when it finds no feasible design. Pass "
            "return_least_infeasible=True to minimize to see the nearest miss."
        )
    rows = np.atleast_2d(as_floats("X", X))
    if rows.shape[1:] != (problem.n_var,):
        raise InputError(f"X must have {problem.n_var} values a design, not shape {np.shape(X)}.")
    if np.count_nonzero(np.isnan(rows)):
        raise InputError("X holds NaN: every variable must be a number between xl and xu.")
    designs: Array = problem.space.repair(rows)
    return designs


def checked_objectives(question: Any, names: Sequence[str] | None) -> tuple[str, ...]:
    """Check the chosen `names` against the `OBJECTIVES` of a class. None chooses them all."""
    known = question.OBJECTIVES
    is_table = isinstance(known, Mapping) and known
    if not is_table or set(known.values()) - {"minimize", "maximize"}:
        raise InputError(
            f"{question.__name__}.OBJECTIVES = {known!r} is not allowed: it must map each name to "
            '"minimize" or "maximize".'
        )
    if names is None:
        return tuple(known)
    if isinstance(names, str) or not names or len(set(names)) < len(names):
        raise InputError(
            f"objectives = {names!r} is not allowed: list at least one, and each only once. "
            f"Choose from: {', '.join(known)}."
        )
    return tuple(choose("objectives", name, known) for name in names)


def signs_of(directions: Iterable[str]) -> Floats:
    """Return 1 for each "minimize" and −1 for each "maximize". Values times these are `F`."""
    return np.array([1.0 if direction == "minimize" else -1.0 for direction in directions])


def minimized(problem: Problem, values: Mapping[str, Floats]) -> Floats:
    """Return `F`, given the objectives by name in their natural signs."""
    F: Floats = np.array([values[name] for name in problem.objectives]).T * problem.signs
    return F


def pop_errors(values: dict[str, Value], objectives: Sequence[str]) -> dict[str, Value]:
    """Take out each NAME_error that stands beside a NAME, unless it is an objective itself."""
    names = [n for n in values if f"{n}_error" in values and f"{n}_error" not in objectives]
    return {name: values.pop(f"{name}_error") for name in names}


def split_scores(
    hook: str, scores: Scores, constraints: Sequence[str], count: int
) -> tuple[Any, Floats]:
    """Split what a hook returned for `count` designs into its values, unchecked, and `G`."""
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
    """Make an array of shape (count, names) from one like it, or from a dictionary of columns."""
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
    """Check the objectives and, in a dictionary, any other values, and return them by name."""
    names = list(dict.fromkeys([*objectives, *(given if isinstance(given, Mapping) else ())]))
    check_names(f"{hook} returned", names)
    return dict(zip(names, checked_columns(hook, given, names, count).T, strict=True))


def check_names(source: str, names: Iterable[Any]) -> None:
    """Refuse names that the tables of results use. `source` begins the error's message."""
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
