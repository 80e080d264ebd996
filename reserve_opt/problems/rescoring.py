"""Confirms a built-in question whose subclass overrides `score` or `score_carefully`.

The user's hook is called as usual. While it runs, its call to `super()` is answered with the
confirmed numbers of the *original*, which is the question without the subclass. So the user's
change applies to confirmed numbers. Those answers are kept, and comparing them with the hook's
result tells what the hook changed. `built_in.py` sends the calls here, and each `problem` below is
one of its `BuiltInProblem`s.
"""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeAlias

import numpy as np
from pymoo.core.problem import Problem

from reserve_opt.arrays import Array, Floats, Ints
from reserve_opt.pareto import Batch, first_occurrences, places_among_ties, ranks, spread_out
from reserve_opt.problems import hooks, overrides, protocols
from reserve_opt.problems.confirmation import (
    RUNNER_UP_FRONTS,
    beside,
    outdated_careful_score_warning,
    pareto_front,
)
from reserve_opt.problems.solution import Confirmation, Progress, Solution, no_progress

ConstraintsAt: TypeAlias = Callable[[Array, Floats], hooks.Columns]
_ConfirmEach: TypeAlias = Callable[[Array], list[Confirmation]]

_BATCH_SIZE = 16  # Enough designs to fill the threads, and few enough to show progress.
# A round confirms one shortlist. If no design passes, the next best are tried, for so many rounds.
# A noisy search gets more, since its leaders are mostly the lucky ones (the winner's curse).
_ROUNDS = 3
_ROUNDS_WHEN_NOISY = 10
# A design that only just fails is enlarged to make up for 1, 3 and then 9 times its shortfall.
_ENLARGEMENTS = 3


@dataclass
class _Answers:
    """Answers a hook's calls to `super()` with confirmed numbers.

    `given` keeps the original's confirmation of each design that was asked for. `is_asked_by_score`
    says that the user's `score` is running, so that the built-in `score` must answer from here too.
    """

    problem: Problem
    confirm_each: _ConfirmEach
    constraints_at: ConstraintsAt
    given: dict[bytes, Confirmation] = field(default_factory=dict)
    is_asked_by_score: bool = False

    def scores(self, X: Array) -> tuple[dict[str, Floats], hooks.Columns]:
        X = np.asarray(X)
        if new := {_key(x): x for x in X if _key(x) not in self.given}:
            with _answering(None):
                found = self.confirm_each(np.array(list(new.values())))
            self.given.update(zip(new, found, strict=True))
        solutions = [self.given[_key(x)].shown[0] for x in X]
        rows = list(map(_numbers_for_hook, solutions))
        values = {
            name: np.array([row[name] for row in rows], dtype=float)
            for name in (rows[0] if rows else self.problem._original().OBJECTIVES)
            if all(name in row for row in rows)
        }
        margins = np.array([solution.margin for solution in solutions], dtype=float)
        return values, self.constraints_at(X, margins)


# A user's `super().score(X)` can take no further argument, so its answers are found here.
_answers: ContextVar[_Answers | None] = ContextVar("answers", default=None)


@contextlib.contextmanager
def _answering(answers: _Answers | None) -> Iterator[None]:
    token = _answers.set(answers)
    try:
        yield
    finally:
        _answers.reset(token)


def confirmed_scores(problem: Problem, X: Array) -> tuple[hooks.Columns, hooks.Columns] | None:
    """Return what the built-in `score` must give while a user's is confirmed, or else None."""
    answers = _answers.get()
    if not (answers and answers.is_asked_by_score and answers.problem is problem):
        return None
    values, constraints = answers.scores(X)
    known = problem._original().OBJECTIVES
    return {name: values[name] for name in values if name in known}, constraints


class _Rescored(NamedTuple):
    """One design after the user's hook.

    `original` is the original's confirmation of it, if the hook asked for that. `changed` names the
    values that the hook changed or added. It `is_simulated` if the hook asked for any confirmation.
    """

    x: Array
    solution: Solution
    original: Confirmation | None
    changed: tuple[str, ...]
    is_simulated: bool


class Rescoring:
    """The methods that confirm designs, as a subclass with its own scores gets them."""

    def __init__(self, problem: Problem, constraints_at: ConstraintsAt | None = None) -> None:
        self._problem = problem
        self._original = problem._original()
        self._constraints_at = constraints_at or self._original._constraints_at
        self._has_careful_hook = bool(overrides.users_hook(type(problem), "score_carefully"))

    def score_carefully(self, X: Array) -> hooks.Scores:
        """Return the confirmed numbers, through any user's `score` with no careful version."""
        problem = self._problem
        answers = _answers.get()
        if not answers or answers.problem is not problem:
            answers = _Answers(problem, self._original._confirm_each, self._constraints_at)
        if not (author := overrides.score_without_careful_version(type(problem))):
            return answers.scores(X)
        with _answering(replace(answers, is_asked_by_score=True)):
            scores: hooks.Scores = vars(author)["score"](problem, X)
        return scores

    def confirm_front(self, X: Array, progress: Progress) -> Confirmation:
        """Confirm shortlists of the search's best designs, until one holds a feasible design."""
        problem, original = self._problem, self._original
        screened = hooks.search_scores(problem, X)
        is_noisy = protocols.is_noisy(problem)
        has_selection_stage = is_noisy and len(screened) > 1
        confirm_each = (
            original._confirm_each_for_choice if has_selection_stage else original._confirm_each
        )
        rescored: list[_Rescored] = []
        rounds = range(_ROUNDS_WHEN_NOISY if is_noisy else _ROUNDS)
        for _, rows in zip(rounds, self._shortlists(screened), strict=False):
            rescored += self._rescore_and_enlarge(screened[rows], confirm_each, progress)
            if any(each.solution.margin >= 0 for each in rescored):
                break
        note = f"The best {len(rescored):,} designs by the search's scores were judged, each alone."
        if has_selection_stage:  # Confirm the winners on fresh replicates, against selection bias.
            chosen = np.array([each.x for each in self._best(rescored)])
            rescored = self._rescore(chosen, original._confirm_each, progress)
        found = self._confirmation(rescored)
        if len(screened) > 1:
            found = replace(found, notes=(*found.notes, note))
        if found.front or screened.violation.all():
            return found
        warning = (
            f"The best designs that passed {type(problem).__name__}.score failed when they were "
            "confirmed, and the other designs were not tried. Let score keep a wider margin."
        )
        return replace(found, warnings=(warning, *found.warnings), conclusive=False)

    def confirm_in_haste(self, X: Array) -> Confirmation:
        screened = hooks.search_scores(self._problem, X[first_occurrences(X)])
        leaders = screened[next(self._shortlists(screened))[:_BATCH_SIZE]]
        confirm_each = self._original._confirm_each_in_haste
        return self._confirmation(self._rescore_and_enlarge(leaders, confirm_each, no_progress))

    def with_rule_of_thumb(
        self, found: Confirmation, may_adopt: bool, progress: Progress
    ) -> Confirmation:
        """The simple designs are the original's, and are rescored as any others are."""
        problem = self._problem
        if not problem._has_one_rule_of_thumb() or not (designs := problem.simple_designs()):
            return found
        progress("Simulating the simple plans", 0, None)
        screened = hooks.search_scores(problem, np.array(list(designs.values())))
        best = np.lexsort((screened.F[:, 0], screened.violation))[0]
        if not (front := self.confirm_front(screened.X[[best]], no_progress).front):
            return replace(found, notes=("The best plan by a simple rule fails.", *found.notes))
        name = list(designs)[best]
        return beside(found, name, front[0], problem.objectives[0], problem.signs[0])

    def reassess(self, x: Array, found: Confirmation) -> Confirmation:
        """Rescore a plan that was made elsewhere. `found` is the original's assessment of it."""
        known = {_key(x): found}
        (rescored,) = self._rescore(x[None], self._original._confirm_each, no_progress, known)
        reassessed = self._confirmation([rescored._replace(original=found)])
        changes = ("front", "nearest_miss", "notes", "warnings")
        return replace(found, **{name: getattr(reassessed, name) for name in changes})

    def _shortlists(self, screened: Batch) -> Iterator[Ints]:
        """Yield the rows to confirm in each round: the best that are left, by Pareto rank."""
        is_single = self._problem.n_obj == 1
        most = self._original._most_confirmed()
        if is_single and (protocols.is_noisy(self._problem) or not self._has_careful_hook):
            most = min(most, RUNNER_UP_FRONTS)
        rows = np.flatnonzero(screened.violation == 0)
        if len(screened) <= min(most, RUNNER_UP_FRONTS) or not len(rows):
            yield np.lexsort((screened.F[:, 0], screened.violation))[: min(most, RUNNER_UP_FRONTS)]
            return
        depth = RUNNER_UP_FRONTS if self._has_careful_hook or is_single else 2
        while len(rows):
            F = screened.F[rows]
            levels = ranks(F) + places_among_ties(F)
            taken: list[int] = []
            for level in range(depth):
                if room := most - len(taken):
                    on_level = np.flatnonzero(levels == level)
                    taken += on_level[spread_out(F[on_level], room)].tolist()
            yield rows[taken]
            rows = np.delete(rows, taken)

    def _rescore_and_enlarge(
        self, screened: Batch, confirm_each: _ConfirmEach, progress: Progress
    ) -> list[_Rescored]:
        """A design that passed the search and only just fails is enlarged, and rescored again."""
        rescored = self._rescore(screened.X, confirm_each, progress)
        passed = zip(rescored, screened.violation == 0, strict=True)
        failed = [each for each, has_passed in passed if has_passed and each.solution.margin < 0]
        for attempt in range(_ENLARGEMENTS if failed else 0):
            shortfalls = np.array([-each.solution.margin for each in failed]) * 3**attempt
            X = self._original._enlarged_after_failing(np.array([f.x for f in failed]), shortfalls)
            again = self._rescore(X, confirm_each, progress)
            rescored += again
            if any(each.solution.margin >= 0 for each in again):
                break
        return rescored

    def _rescore(
        self,
        X: Array,
        confirm_each: _ConfirmEach,
        progress: Progress,
        known: Mapping[bytes, Confirmation] | None = None,
    ) -> list[_Rescored]:
        """Call the user's hook on the designs, and answer its `super()` by `confirm_each`."""
        problem = self._problem
        hook = problem._rescoring_hook() or "score_carefully"
        rescored = []
        for first in range(0, len(X), _BATCH_SIZE):
            progress("Confirming", first, len(X))
            part = X[first : first + _BATCH_SIZE]
            answers = _Answers(problem, confirm_each, self._constraints_at, dict(known or {}))
            with _answering(answers):
                scores = problem.score_carefully(part.copy())
            given, G = hooks.split_scores(hook, scores, problem.constraints, len(part))
            values = hooks.named_values(hook, given, problem.objectives, len(part))
            # A hook may change the designs before it passes them on.
            has_simulated_others = bool(answers.given.keys() - set(map(_key, part)))
            is_final = all(each.shown[0].confirmed for each in answers.given.values())
            for row, x in enumerate(part):
                original = answers.given.get(_key(x))
                numbers = {name: float(column[row]) for name, column in values.items()}
                solution, changed = self._solution(x, numbers, G[row], original)
                is_simulated = original is not None or has_simulated_others
                if original is None:
                    is_careful = is_simulated or self._has_careful_hook
                    solution = replace(solution, confirmed=is_careful and is_final)
                rescored.append(_Rescored(x, solution, original, changed, is_simulated))
        return rescored

    def _solution(
        self, x: Array, numbers: dict[str, float], G: Floats, original: Confirmation | None
    ) -> tuple[Solution, tuple[str, ...]]:
        """Merge the hook's `numbers` into the original's solution, and name those that differ."""
        objectives = self._problem.objectives
        unchanged = original.shown[0] if original else Solution({}, {}, "", np.nan)
        before = _numbers_for_hook(unchanged)
        changed = {name: value for name, value in numbers.items() if value != before.get(name)}
        # The original's error or interval, such as NAME_error, says nothing of a changed value.
        prefixes = tuple(f"{name}_" for name in changed if name in before)
        kept = {n: value for n, value in _numbers(unchanged).items() if not n.startswith(prefixes)}
        values = {name: numbers[name] for name in objectives} | kept | changed
        errors = hooks.pop_errors(values, objectives)
        # The margin ignores constraints at exactly 0, such as a fixed size. `+ 0.0` turns −0 to 0.
        margin = -max(G[G != 0], default=0.0) + 0.0
        verdict = "feasible" if margin >= 0 else "infeasible"
        has_same_verdict = original is not None and bool(original.front) == (margin >= 0)
        solution = replace(
            unchanged,
            objectives={name: values.pop(name) for name in objectives},
            design=self._problem._users_design(hooks.design_of(self._original, x), x),
            status=unchanged.status if has_same_verdict else verdict,
            margin=float(margin),
            measures=values,
            numerical_error=errors,
        )
        return solution, tuple(changed)

    def _best(self, rescored: Sequence[_Rescored]) -> list[_Rescored]:
        """Return the front, with one design for each point, or else the nearest miss."""
        by_point: dict[tuple[float, ...], _Rescored] = {}
        for each in (each for each in rescored if each.solution.margin >= 0):
            by_point.setdefault(tuple(each.solution.objectives.values()), each)
        front = pareto_front(self._problem, [each.solution for each in by_point.values()])
        leaders = [by_point[tuple(solution.objectives.values())] for solution in front]
        return leaders or [max(rescored, key=lambda each: each.solution.margin)]

    def _confirmation(self, rescored: Sequence[_Rescored]) -> Confirmation:
        best = self._best(rescored)
        solutions = tuple(each.solution for each in best)
        is_feasible = solutions[0].margin >= 0
        method, warnings = self._what_was_confirmed(best)
        originals = [each.original or Confirmation(()) for each in best]
        # The original's notes on a miss are remedies, which a design that passes does not need.
        notes = [each.notes if each.front or not is_feasible else () for each in originals]
        warnings += _merged([each.warnings for each in originals])
        return Confirmation(
            solutions if is_feasible else (),
            None if is_feasible else solutions[0],
            notes=(*method, *_merged(notes)),
            warnings=tuple(dict.fromkeys(warnings)),
        )

    def _what_was_confirmed(self, best: Sequence[_Rescored]) -> tuple[list[str], list[str]]:
        """Return notes and warnings that say where the reported numbers come from."""
        problem = self._problem
        hook = problem._rescoring_hook()
        parent = type(self._original).__name__
        changed = list(dict.fromkeys(name for each in best for name in each.changed))
        notes = []
        warnings = list(outdated_careful_score_warning(problem, np.array([b.x for b in best])))
        if all(each.is_simulated for each in best):
            kind = "confirmed" if all(each.solution.confirmed for each in best) else "unconfirmed"
            notes.append(
                f"The numbers are those of {hook}, built on the {kind} numbers of {parent}."
            )
            if changed and all(each.original for each in best):
                notes.append(
                    f"It changed or added {', '.join(changed)}. That step was not checked, and no "
                    f"numerical error or interval of {parent} is given for its result."
                )
        elif self._has_careful_hook:
            notes.append(f"The numbers are those of {hook}. {parent} confirmed none of them.")
        else:
            warnings.append(
                f"These numbers are not confirmed: {hook} gave them without calling super().score, "
                f"so the careful simulation of {parent} played no part. "
                "Override score_carefully too."
            )
        if not overrides.users_hook(type(problem), "score") and {*changed} & {*problem.objectives}:
            warnings.append(
                f"{hook} changes an objective, and the search went by the score of {parent}, so "
                "better designs may exist. Make the same change in score."
            )
        return notes, warnings


def _merged(by_design: Sequence[Sequence[str]]) -> Iterator[str]:
    """Yield each sentence once. One that is not about every design says which it is about."""
    for text in dict.fromkeys(text for texts in by_design for text in texts):
        numbers = [str(n) for n, texts in enumerate(by_design, start=1) if text in texts]
        is_common = len(numbers) == len(by_design)
        yield text if is_common else f"For design {', '.join(numbers)}, confirmed alone: {text}"


def _numbers(solution: Solution) -> dict[str, float]:
    """Return a solution's objectives, measures and errors, named as a hook names them."""
    errors = {f"{name}_error": error for name, error in solution.numerical_error.items()}
    return solution.objectives | solution.measures | errors


def _numbers_for_hook(solution: Solution) -> dict[str, float]:
    """A hook may return no NaN, so it is given infinity instead."""
    return {
        name: np.inf if np.isnan(value) else value for name, value in _numbers(solution).items()
    }


def _key(x: Array) -> bytes:
    return np.asarray(x, dtype=float).tobytes()
