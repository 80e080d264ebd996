"""What is asked of any pymoo problem, whether or not it is a `DesignProblem`."""

from collections.abc import Mapping

import numpy as np
from pymoo.core.problem import Problem

from reserve_opt.arrays import Array, Floats
from reserve_opt.pareto import Batch
from reserve_opt.problems.base import DesignProblem

EQUALITY_TOLERANCE = 1e-4  # As in pymoo.


def directions_of(problem: Problem) -> dict[str, str]:
    """By the objectives' names."""
    if isinstance(problem, DesignProblem):
        return dict(zip(problem.objectives, problem.directions, strict=True))
    return {f"f{index}": "minimize" for index in range(problem.n_obj)}


def signs_of(directions: Mapping[str, str]) -> Floats:
    """Natural values times these are all to be minimized."""
    return np.array([1.0 if way == "minimize" else -1.0 for way in directions.values()])


def constraints_of(problem: Problem) -> list[str]:
    """The names of the columns of `G` in `batch_of`."""
    if isinstance(problem, DesignProblem):
        return list(problem.constraints)
    counts = {"g": problem.n_ieq_constr, "h": problem.n_eq_constr}
    return [f"{letter}{index}" for letter, count in counts.items() for index in range(count)]


def batch_of(problem: Problem, X: Array, scores: Mapping[str, Floats]) -> Batch:
    """Rows of designs and what `evaluate` gave for them. Each equality becomes an inequality."""
    G = scores["G"].reshape(len(X), -1) if problem.n_ieq_constr else np.empty((len(X), 0))
    if problem.n_eq_constr:
        G = np.hstack([G, np.abs(scores["H"].reshape(len(X), -1)) - EQUALITY_TOLERANCE])
    return Batch(X, scores["F"].reshape(len(X), -1), G)


def overridden_evaluation(problem: Problem) -> str | None:
    """The method of pymoo's by which a user's `DesignProblem` may change what `score` gives."""
    if not isinstance(problem, DesignProblem):
        return None
    for name in ("evaluate", "do", "_evaluate_vectorized", "_evaluate"):
        owner = next(kind for kind in type(problem).__mro__ if name in vars(kind))
        if owner.__module__.partition(".")[0] not in ("reserve_opt", "pymoo"):
            return f"{owner.__name__}.{name}"
    return None
