"""Reads the objectives and constraints of any pymoo problem, be it a `DesignProblem` or not.

It also tells whether a user's subclass overrides the way in which a problem is scored, since a
search that relies on the structure of the built-in scores would ignore that.
"""

from collections.abc import Mapping

import numpy as np
from pymoo.core.problem import Problem

from reserve_opt.arrays import Array, Floats
from reserve_opt.errors import InputError
from reserve_opt.pareto import Batch
from reserve_opt.problems import hooks, overrides
from reserve_opt.problems.base import DesignProblem
from reserve_opt.problems.built_in import BuiltInProblem

EQUALITY_TOLERANCE = 1e-4  # As in pymoo.


def directions_of(problem: Problem) -> dict[str, str]:
    """Return each objective's name, with "minimize" or "maximize"."""
    if isinstance(problem, DesignProblem):
        return dict(zip(problem.objectives, problem.directions, strict=True))
    return {f"f{index}": "minimize" for index in range(problem.n_obj)}


def signs_of(directions: Mapping[str, str]) -> Floats:
    """Return the factors that turn natural values into ones that are all minimized."""
    return hooks.signs_of(directions.values())


def constraints_of(problem: Problem) -> list[str]:
    """The names of the columns of `G` in `batch_of`."""
    if isinstance(problem, DesignProblem):
        return list(problem.constraints)
    counts = {"g": problem.n_ieq_constr, "h": problem.n_eq_constr}
    return [f"{letter}{index}" for letter, count in counts.items() for index in range(count)]


def batch_of(problem: Problem, X: Array, scores: Mapping[str, Floats]) -> Batch:
    """Pair designs with what `evaluate` gave for them. Each equality becomes an inequality."""
    G = scores["G"].reshape(len(X), -1) if problem.n_ieq_constr else np.empty((len(X), 0))
    if problem.n_eq_constr:
        G = np.hstack([G, np.abs(scores["H"].reshape(len(X), -1)) - EQUALITY_TOLERANCE])
    return Batch(X, scores["F"].reshape(len(X), -1), G)


def overridden_evaluation(problem: Problem) -> str | None:
    """Name the method of pymoo's evaluation that a user's `DesignProblem` overrides, if any."""
    if not isinstance(problem, DesignProblem):
        return None
    for name in ("evaluate", "do", "_evaluate_vectorized", "_evaluate"):
        owner = overrides.authors(type(problem), name)[0]
        if owner.__module__.partition(".")[0] not in ("reserve_opt", "pymoo"):
            return f"{owner.__name__}.{name}"
    return None


def has_users_score(problem: Problem) -> bool:
    """Whether it is one of our questions, with a `score` that a subclass has overridden."""
    return _overrides_built_in(problem, "score")


def has_users_careful_score(problem: Problem) -> bool:
    return _overrides_built_in(problem, "score_carefully")


def _overrides_built_in(problem: Problem, hook: str) -> bool:
    return isinstance(problem, BuiltInProblem) and bool(overrides.users_hook(type(problem), hook))


def require_own_score(algorithm: str, problem: Problem) -> None:
    """Refuse an overridden `score`, for a search that relies on the built-in one's structure."""
    if not has_users_score(problem):
        return
    raise InputError(
        f"{algorithm} works from the inner structure of {problem._built_in_class().__name__}, "
        f"and would ignore {overrides.users_hook(type(problem), 'score')}. "
        "Name no algorithm, or one that goes by scores alone, such as annealing or nsga2."
    )
