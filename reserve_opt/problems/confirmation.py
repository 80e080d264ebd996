"""Turns the best designs of a search into the Pareto front that is reported.

To *confirm* a design is to score it again, more carefully than the search could afford. The first
part of this module is the default of `DesignProblem.confirm_front`, whose pieces the built-in
questions use too. The second compares a front with a baseline: the best design that a simple rule
of thumb gives.
"""

import contextlib
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
from pymoo.core.problem import Problem

from reserve_opt.arrays import Array, Floats
from reserve_opt.errors import InputError
from reserve_opt.pareto import ranks, spread_out
from reserve_opt.problems import hooks, overrides
from reserve_opt.problems.solution import Confirmation, RuleOfThumb, Solution

MAX_FRONT = 100  # Nobody reads more designs than this, and each takes a careful simulation.
# Careful scores may reorder designs, so a search keeps this many non-dominated fronts for them.
RUNNER_UP_FRONTS = 10


def careful_solutions(problem: Problem, X: Array) -> list[Solution]:
    """Score each design by the hook `score_carefully`."""
    name = "score_carefully" if overrides.users_hook(type(problem), "score_carefully") else "score"
    hook = f"{type(problem).__name__}.{name}"
    given, G = hooks.split_scores(
        hook, problem.score_carefully(X.copy()), problem.constraints, len(X)
    )
    values = hooks.named_values(hook, given, problem.objectives, len(X))
    margins = 0.0 - G.max(axis=1) if G.shape[1] else np.ones(len(X))
    errors = hooks.pop_errors(values, problem.objectives)
    status = np.where(margins >= 0, "feasible", "infeasible")
    return solutions_of(problem, X, values, status, margins, errors)


def confirmation_of(problem: Problem, X: Array, solutions: Sequence[Solution]) -> Confirmation:
    """Keep the front of the feasible solutions of the designs `X`, or else the nearest miss."""
    front = pareto_front(problem, [solution for solution in solutions if solution.margin >= 0])
    notes: tuple[str, ...] = ()
    if len(front) >= MAX_FRONT:
        notes = (f"The front is a sample of at most {MAX_FRONT} evenly spread designs.",)
        F = np.array([list(solution.objectives.values()) for solution in front]) * problem.signs
        front = tuple(front[row] for row in spread_out(F, MAX_FRONT))
    warnings = tuple(outdated_careful_score_warning(problem, X))
    if front:
        return Confirmation(front, notes=notes, warnings=warnings)
    miss = max(solutions, key=lambda solution: solution.margin)
    is_rescored = overrides.users_hook(type(problem), "score_carefully")
    if is_rescored and (hooks.search_scores(problem, X).violation == 0).any():
        warning = (
            f"The best designs that passed {type(problem).__name__}.score failed score_carefully, "
            "and the other designs were not tried. Let score keep a wider margin."
        )
        return Confirmation((), miss, warnings=(warning, *warnings), conclusive=False)
    return Confirmation((), miss, warnings=warnings)


def solutions_of(
    problem: Problem,
    X: Array,
    values: Mapping[str, Floats],
    status: Array,
    margins: Floats,
    errors: Mapping[str, Floats] | None = None,
) -> list[Solution]:
    """Make a `Solution` of each design. The `values` that are no objectives become measures."""
    return [
        Solution(
            objectives={name: float(values[name][i]) for name in problem.objectives},
            design=hooks.design_of(problem, x),
            status=str(status[i]),
            margin=float(margins[i]),
            measures={n: float(v[i]) for n, v in values.items() if n not in problem.objectives},
            numerical_error={name: float(error[i]) for name, error in (errors or {}).items()},
        )
        for i, x in enumerate(X)
    ]


def pareto_front(problem: Problem, solutions: Sequence[Solution]) -> tuple[Solution, ...]:
    """Return the solutions that no other dominates, in rising order of their objectives."""
    values = np.reshape([list(s.objectives.values()) for s in solutions], (-1, problem.n_obj))
    is_nondominated = ranks(values * problem.signs) == 0
    return tuple(solutions[i] for i in np.lexsort(values.T[::-1]) if is_nondominated[i])


def with_cautions(problem: Problem, found: Confirmation) -> Confirmation:
    """Add the question's `cautions` about its inputs to the warnings, unless they are there."""
    cautions = [text for text in hooks.cautions_of(problem) if text not in found.warnings]
    return replace(found, warnings=(*found.warnings, *cautions))


def outdated_careful_score_warning(problem: Problem, X: Array) -> Iterator[str]:
    """Warn if a subclass changes an objective in `score`, and inherits a `score_carefully`."""
    question = type(problem)
    careful = overrides.users_hook(question, "score_carefully")
    if not careful or not (older := overrides.replaced_score(question, "score_carefully")):
        return
    scores = vars(older)["score"](problem, X.copy())
    values = scores[0] if isinstance(scores, tuple) else scores
    with contextlib.suppress(InputError):  # The older score may lack an objective of the subclass.
        F = hooks.checked_columns("score", values, problem.objectives, len(X)) * problem.signs
        if np.array_equal(F, hooks.search_scores(problem, X).F):
            return
    yield (
        f"{overrides.users_hook(question, 'score')} changes an objective, and the reported "
        f"numbers lack that change: they come from {careful}. Override that too."
    )


# ---- Comparing a front with a rule of thumb.


def beside(
    found: Confirmation,
    name: str,
    simple: Solution,
    objective: str,
    sign: float,
    rivals: Sequence[Solution] = (),
) -> Confirmation:
    """Return `found` with a rule of thumb, whose `name` and confirmed solution are given.

    A sentence compares the rule with the best of the `rivals`, which by default are the whole
    front. It is a note, or a warning if the search did worse by more than the numerical error.
    """
    if not found.front:
        warning = f"The search missed a feasible plan: take {name}."
        return replace(found, warnings=(*found.warnings, warning), conclusive=False)
    rule = compared(name, simple, rivals or found.front, objective, sign)
    sentence = _rule_in_words(rule)
    if rule.gain < 0 and rule.exceeds_error:
        return replace(found, rule_of_thumb=rule, warnings=(*found.warnings, sentence))
    return replace(found, rule_of_thumb=rule, notes=(*found.notes, sentence))


def compared(
    name: str, simple: Solution, front: Sequence[Solution], objective: str, sign: float
) -> RuleOfThumb:
    """Measure the front's gain over the rule. `sign` is 1 to minimize, and −1 to maximize."""
    best = min(front, key=lambda solution: sign * solution.objectives[objective])
    value = simple.objectives[objective]
    improvement = sign * (value - best.objectives[objective]) + 0.0
    error = sum(each.numerical_error.get(objective, 0) for each in (best, simple))
    infinite = math.copysign(math.inf, improvement) if improvement else 0.0
    gain = improvement / abs(value) if value else infinite
    return RuleOfThumb(name, simple, objective, float(gain), bool(abs(improvement) > error))


def _rule_in_words(rule: RuleOfThumb) -> str:
    value = rule.solution.objectives[rule.objective]
    simple = f"The best plan by a simple rule takes {rule.name}: {rule.objective} {value:.6g}."
    if not rule.gain:
        return f"{simple} The front's best is no better."
    size = f"{100 * abs(rule.gain):.3g}% " if math.isfinite(rule.gain) else ""
    verdict = f"{simple} The front's best is {size}{'better' if rule.gain > 0 else 'worse'}"
    if rule.objective not in rule.solution.numerical_error:
        return f"{verdict}."
    return f"{verdict}, by {'more' if rule.exceeds_error else 'less'} than the numerical error."
