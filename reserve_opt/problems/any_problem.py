"""What is asked of any pymoo problem, whether or not it is a `DesignProblem`."""

from collections.abc import Mapping

import numpy as np
from pymoo.core.problem import Problem

from reserve_opt.arrays import Array, Floats
from reserve_opt.errors import InputError
from reserve_opt.pareto import Batch
from reserve_opt.problems import overrides
from reserve_opt.problems.base import DesignProblem
from reserve_opt.problems.simulated import SimulatedProblem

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
        owner = overrides.authors(type(problem), name)[0]
        if owner.__module__.partition(".")[0] not in ("reserve_opt", "pymoo"):
            return f"{owner.__name__}.{name}"
    return None


def has_users_score(problem: Problem) -> bool:
    """Whether it is one of our questions, with a `score` that a subclass has overridden."""
    return isinstance(problem, SimulatedProblem) and not problem._searches_own_scores()


def has_users_careful_score(problem: Problem) -> bool:
    """The same for `score_carefully`."""
    is_ours = isinstance(problem, SimulatedProblem)
    return is_ours and bool(overrides.users_hook(type(problem), "score_carefully"))


def require_own_score(algorithm: str, problem: Problem) -> None:
    """For a search that works from what one of our questions knows of its own scores."""
    if not has_users_score(problem):
        return
    raise InputError(
        f"{algorithm} works from the inner structure of {problem._own_class().__name__}, and would "
        f"ignore {overrides.users_hook(type(problem), 'score')}. Name no algorithm, or one that "
        "goes by scores alone, such as annealing or nsga2."
    )
