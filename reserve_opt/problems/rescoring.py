"""Confirms one of our questions through the `score` or `score_carefully` of a user's subclass.

The user's hook is called as usual. Meanwhile its call to `super()` is answered by the parent's
careful simulation, so that the user's change applies to confirmed numbers. Those answers are kept,
which tells afterwards what was confirmed and what the hook changed.
"""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from reserve_opt.arrays import Array, Floats, Ints
from reserve_opt.pareto import Batch, first_occurrences, places_among_ties, ranks, spread_out
from reserve_opt.problems import hooks, overrides
from reserve_opt.problems.base import RUNNER_UP_FRONTS
from reserve_opt.problems.own_problem import OwnProblem
from reserve_opt.problems.rules_of_thumb import beside
from reserve_opt.problems.solution import Confirmation, Progress, Solution, no_progress

_ConfirmEach: TypeAlias = Callable[[Array], list[Confirmation]]

_AT_ONCE = 16
_ROUNDS = 3  # If no contender passes, the next ones are tried.
_ROUNDS_WHEN_NOISY = 10  # The leaders of a noisy search are mostly the lucky ones.
_TOP_UPS = 3


@dataclass
class _Answers:
    """The parent's careful scores, for a user's hook. `given` has each design's confirmation."""

    problem: OwnProblem
    confirm_each: _ConfirmEach
    given: dict[bytes, Confirmation] = field(default_factory=dict)

    def scores(self, X: Array) -> tuple[dict[str, Floats], hooks.Columns]:
        X = np.asarray(X)
        if new := {_key(x): x for x in X if _key(x) not in self.given}:
            with _answering(None):
                found = self.confirm_each(np.array(list(new.values())))
            self.given.update(zip(new, found, strict=True))
        solutions = [self.given[_key(x)].shown[0] for x in X]
        rows = list(map(_numbers, solutions))
        names = rows[0] if rows else self.problem._own_class().OBJECTIVES
        values = {
            name: np.array([row[name] for row in rows], dtype=float)
            for name in names
            if all(name in row for row in rows)
        }
        margins = np.array([solution.margin for solution in solutions], dtype=float)
        return values, self.problem._constraints_at(X, margins)


class _Call(NamedTuple):
    answers: _Answers
    replaces_score: bool = False


class _Judged(NamedTuple):
    """`parent` is what the question itself found of the design, if the hook asked for that."""

    x: Array
    solution: Solution
    parent: Confirmation | None
    changed: tuple[str, ...]
    is_simulated: bool


_call: ContextVar[_Call | None] = ContextVar("careful call", default=None)


def in_place_of_score(problem: OwnProblem) -> _Answers | None:
    """What must answer the problem's own `score`, while a user's `score` is being confirmed."""
    call = _call.get()
    is_due = call and call.replaces_score and call.answers.problem is problem
    return call.answers if call and is_due else None


def careful_scores(problem: OwnProblem, X: Array) -> hooks.Scores:
    """The question's `score_carefully`."""
    call = _call.get()
    if call and call.answers.problem is problem:
        answers = call.answers
    else:
        answers = _Answers(problem, problem._parent()._confirm_each)
    if not (author := overrides.score_without_careful_version(type(problem))):
        return answers.scores(X)
    with _answering(_Call(answers, replaces_score=True)):
        scores: hooks.Scores = vars(author)["score"](problem, X)
    return scores


def confirm(problem: OwnProblem, X: Array, progress: Progress) -> Confirmation:
    screened = problem._score(X[first_occurrences(X)])
    parent = problem._parent()
    chooses_apart = problem.is_noisy and len(screened) > 1
    confirm_each = parent._confirm_each_for_choice if chooses_apart else parent._confirm_each
    judged: list[_Judged] = []
    for _, rows in zip(
        range(_ROUNDS_WHEN_NOISY if problem.is_noisy else _ROUNDS),
        _contenders(problem, screened),
        strict=False,
    ):
        judged += _with_top_ups(problem, screened[rows], confirm_each, progress)
        if any(each.solution.margin >= 0 for each in judged):
            break
    shortlist = f"The best {len(judged):,} designs by the search's scores were judged, each alone."
    if chooses_apart:  # The replicates that are reported must choose nothing.
        chosen = np.array([each.x for each in _best(problem, judged)])
        judged = _judge(problem, chosen, parent._confirm_each, progress)
    found = _concluded(problem, judged)
    if len(screened) > 1:
        found = replace(found, notes=(*found.notes, shortlist))
    if found.front or screened.violation.all():
        return found
    doubt = (
        f"Every contender that passed {type(problem).__name__}.score failed when it was confirmed, "
        "and the other designs were not tried. Let score keep a wider margin."
    )
    return replace(found, warnings=(doubt, *found.warnings), conclusive=False)


def confirm_in_haste(problem: OwnProblem, X: Array) -> Confirmation:
    screened = problem._score(X[first_occurrences(X)])
    leaders = screened[next(_contenders(problem, screened))[:_AT_ONCE]]
    confirm_each = problem._parent()._confirm_each_in_haste
    return _concluded(problem, _with_top_ups(problem, leaders, confirm_each, no_progress))


def reassess(problem: OwnProblem, x: Array, found: Confirmation) -> Confirmation:
    """`found` is the parent's assessment of that design."""
    known = {_key(x): found}
    (judged,) = _judge(problem, x[None], problem._parent()._confirm_each, no_progress, known)
    own = _concluded(problem, [judged._replace(parent=found)])
    return replace(
        found,
        front=own.front,
        nearest_miss=own.nearest_miss,
        notes=own.notes,
        warnings=own.warnings,
    )


def beside_simple_designs(
    problem: OwnProblem, found: Confirmation, progress: Progress
) -> Confirmation:
    """The simple designs are the parent's, and are judged as any others are."""
    if not problem._has_one_rule_of_thumb() or not (designs := problem.simple_designs()):
        return found
    progress("Simulating the simple plans", 0, None)
    screened = problem._score(np.array(list(designs.values())))
    best = np.lexsort((screened.F[:, 0], screened.violation))[0]
    if not (front := confirm(problem, screened.X[[best]], no_progress).front):
        return replace(found, notes=("The best plan by a simple rule fails.", *found.notes))
    return beside(found, list(designs)[best], front[0], problem.objectives[0], problem.signs[0])


def _contenders(problem: OwnProblem, screened: Batch) -> Iterator[Ints]:
    """Rows to confirm, the best first, and as many at a time as can be afforded."""
    most = problem._most_confirmed()
    is_reranked = overrides.users_hook(type(problem), "score_carefully")
    if problem.n_obj == 1 and (problem.is_noisy or not is_reranked):
        most = min(most, RUNNER_UP_FRONTS)
    rows = np.flatnonzero(screened.violation == 0)
    if len(screened) <= min(most, RUNNER_UP_FRONTS) or not len(rows):
        yield np.lexsort((screened.F[:, 0], screened.violation))[: min(most, RUNNER_UP_FRONTS)]
        return
    depth = RUNNER_UP_FRONTS if is_reranked or problem.n_obj == 1 else 2
    while len(rows):
        F = screened.F[rows]
        levels = ranks(F) + places_among_ties(F)
        taken: list[int] = []
        for level in range(depth):
            if room := most - len(taken):
                alike = np.flatnonzero(levels == level)
                taken += alike[spread_out(F[alike], room)].tolist()
        yield rows[taken]
        rows = np.delete(rows, taken)


def _with_top_ups(
    problem: OwnProblem, screened: Batch, confirm_each: _ConfirmEach, progress: Progress
) -> list[_Judged]:
    """A design that passed the search and only just fails is enlarged, and judged again."""
    judged = _judge(problem, screened.X, confirm_each, progress)
    passed = zip(judged, screened.violation == 0, strict=True)
    failed = [each for each, has_passed in passed if has_passed and each.solution.margin < 0]
    for attempt in range(_TOP_UPS if failed else 0):
        shortfalls = np.array([-each.solution.margin for each in failed]) * 3**attempt
        X = problem._topped_up(np.array([each.x for each in failed]), shortfalls)
        again = _judge(problem, X, confirm_each, progress)
        judged += again
        if any(each.solution.margin >= 0 for each in again):
            break
    return judged


def _judge(
    problem: OwnProblem,
    X: Array,
    confirm_each: _ConfirmEach,
    progress: Progress,
    known: Mapping[bytes, Confirmation] | None = None,
) -> list[_Judged]:
    hook = problem._rescoring_hook() or "score_carefully"
    judged = []
    for first in range(0, len(X), _AT_ONCE):
        progress("Confirming", first, len(X))
        part = X[first : first + _AT_ONCE]
        answers = _Answers(problem, confirm_each, dict(known or {}))
        with _answering(_Call(answers)):
            scores = problem.score_carefully(part.copy())
        given, G = hooks.split_scores(hook, scores, problem.constraints, len(part))
        values = hooks.named_values(hook, given, problem.objectives, len(part))
        # A hook may change the designs before it passes them on.
        has_simulated_others = bool(answers.given.keys() - set(map(_key, part)))
        for row, x in enumerate(part):
            parent = answers.given.get(_key(x))
            numbers = {name: float(column[row]) for name, column in values.items()}
            solution, changed = _solution(problem, x, numbers, G[row], parent)
            is_simulated = parent is not None or has_simulated_others
            if parent is None:
                is_users = overrides.users_hook(type(problem), "score_carefully") is not None
                is_final = all(each.shown[0].confirmed for each in answers.given.values())
                solution = replace(solution, confirmed=(is_simulated or is_users) and is_final)
            judged.append(_Judged(x, solution, parent, changed, is_simulated))
    return judged


def _solution(
    problem: OwnProblem,
    x: Array,
    numbers: dict[str, float],
    G: Floats,
    parent: Confirmation | None,
) -> tuple[Solution, tuple[str, ...]]:
    """With the names of the values that the hook has changed or added."""
    own = parent.shown[0] if parent else Solution({}, {}, "", np.nan)
    before = _numbers(own)
    changed = {name: value for name, value in numbers.items() if value != before.get(name)}
    # The parent's error or interval, such as NAME_error, says nothing of a changed value.
    prefixes = tuple(f"{name}_" for name in changed if name in before)
    kept = {
        name: value
        for name, value in _numbers(own, as_reported=True).items()
        if not name.startswith(prefixes)
    }
    values = {name: numbers[name] for name in problem.objectives} | kept | changed
    errors = {
        name: values.pop(f"{name}_error")
        for name in list(values)
        if f"{name}_error" in values and f"{name}_error" not in problem.objectives
    }
    margin = -max(G[G != 0], default=0.0) + 0.0  # A limit that holds exactly is no near failure.
    is_as_parents = parent is not None and bool(parent.front) == (margin >= 0)
    solution = replace(
        own,
        objectives={name: values.pop(name) for name in problem.objectives},
        design=problem._users_design(problem._own_design(x), x),
        status=own.status if is_as_parents else "feasible" if margin >= 0 else "infeasible",
        margin=float(margin),
        measures=values,
        numerical_error=errors,
    )
    return solution, tuple(changed)


def _best(problem: OwnProblem, judged: Sequence[_Judged]) -> list[_Judged]:
    """The front, with one design for each point, or else the nearest miss."""
    by_values: dict[tuple[float, ...], _Judged] = {}
    for each in (each for each in judged if each.solution.margin >= 0):
        by_values.setdefault(tuple(each.solution.objectives.values()), each)
    front = problem._front_of([each.solution for each in by_values.values()])
    leaders = [by_values[tuple(solution.objectives.values())] for solution in front]
    return leaders or [max(judged, key=lambda each: each.solution.margin)]


def _concluded(problem: OwnProblem, judged: Sequence[_Judged]) -> Confirmation:
    best = _best(problem, judged)
    solutions = tuple(each.solution for each in best)
    is_feasible = solutions[0].margin >= 0
    method, doubts = _method(problem, best)
    parents = [each.parent or Confirmation(()) for each in best]
    # The parent's notes on a miss are remedies, which a design that passes does not need.
    notes = [each.notes if each.front or not is_feasible else () for each in parents]
    warnings = _remarks([each.warnings for each in parents])
    return Confirmation(
        solutions if is_feasible else (),
        None if is_feasible else solutions[0],
        notes=(*method, *_remarks(notes)),
        warnings=tuple(dict.fromkeys([*doubts, *warnings, *problem.checked_cautions()])),
    )


def _method(problem: OwnProblem, best: Sequence[_Judged]) -> tuple[list[str], list[str]]:
    """Notes and warnings that say what was and was not confirmed."""
    hook = problem._rescoring_hook()
    parent = problem._own_class().__name__
    has_careful_hook = overrides.users_hook(type(problem), "score_carefully")
    changed = list(dict.fromkeys(name for each in best for name in each.changed))
    notes = []
    doubts = list(problem._doubts_of_inherited_care(np.array([each.x for each in best])))
    if all(each.is_simulated for each in best):
        is_final = all(each.solution.confirmed for each in best)
        kind = "confirmed" if is_final else "unconfirmed"
        notes.append(f"The numbers are those of {hook}, built on the {kind} numbers of {parent}.")
        if changed and all(each.parent for each in best):
            notes.append(
                f"It changed or added {', '.join(changed)}. That step was not checked, and no "
                f"numerical error or interval of {parent} is given for its result."
            )
    elif has_careful_hook:
        notes.append(f"The numbers are those of {hook}. {parent} confirmed none of them.")
    else:
        doubts.append(
            f"These numbers are not confirmed: {hook} gave them without calling super().score, so "
            f"the careful simulation of {parent} played no part. Override score_carefully too."
        )
    if problem._searches_own_scores() and set(changed) & set(problem.objectives):
        doubts.append(
            f"{hook} changes an objective, and the search went by the score of {parent}, so better "
            "designs may exist. Make the same change in score."
        )
    return notes, doubts


def _remarks(by_design: Sequence[Sequence[str]]) -> Iterator[str]:
    """Each sentence once. One that is not about every design says which it is about."""
    for text in dict.fromkeys(text for texts in by_design for text in texts):
        numbers = [str(n) for n, texts in enumerate(by_design, start=1) if text in texts]
        is_common = len(numbers) == len(by_design)
        yield text if is_common else f"For design {', '.join(numbers)}, confirmed alone: {text}"


def _numbers(solution: Solution, as_reported: bool = False) -> dict[str, float]:
    """All of them, named as a hook names them. A hook may return no NaN, so it is given none."""
    errors = {f"{name}_error": error for name, error in solution.numerical_error.items()}
    numbers = solution.objectives | solution.measures | errors
    if as_reported:
        return numbers
    return {name: np.inf if np.isnan(value) else value for name, value in numbers.items()}


def _key(x: Array) -> bytes:
    return np.asarray(x, dtype=float).tobytes()


@contextlib.contextmanager
def _answering(call: _Call | None) -> Iterator[None]:
    token = _call.set(call)
    try:
        yield
    finally:
        _call.reset(token)
