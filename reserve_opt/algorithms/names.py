"""The algorithms that a study can name, and the one it gets if it names none."""

import pkgutil
from typing import Any

from pymoo.core.algorithm import Algorithm

from reserve_opt.algorithms.base import set_up
from reserve_opt.algorithms.milp.search import can_program
from reserve_opt.algorithms.parallel_moves.search import can_move_in_parallel, share_for_rounds
from reserve_opt.algorithms.threshold import can_bisect
from reserve_opt.errors import InputError
from reserve_opt.problems import protocols
from reserve_opt.problems.any_problem import has_users_score
from reserve_opt.problems.base import DesignProblem
from reserve_opt.validation import choose, keywords_of

# Each class is given by its path, so that a study imports only what it uses. "alpha-sweep"
# enumerates, and picks the best weighted sum of two objectives for each weight α.
ALGORITHMS = {
    "annealing": "algorithms.annealing.search:SimulatedAnnealing",
    "exhaustive": "algorithms.exhaustive:Exhaustive",
    "nsga2": "algorithms.genetic:NSGA2",
    "threshold": "algorithms.threshold:ThresholdSearch",
    "gradient": "algorithms.gradient:GradientDescent",
    "alpha-sweep": "algorithms.exhaustive:AlphaSweep",
    "milp": "algorithms.milp.search:IntegerProgram",
    "parallel-moves": "algorithms.parallel_moves.search:ParallelMoves",
    "site-search": "algorithms.sites.search:SiteSearch",
    "racing": "algorithms.sites.racing:Racing",
    "ga": "algorithms.genetic:GA",
    "sms-emoa": "algorithms.genetic:SMSEMOA",
    "de": "algorithms.continuous:DE",
    "cmaes": "algorithms.continuous:CMAES",
    "optuna-tpe": "optuna.search:OptunaTPE",
    "optuna-nsga2": "optuna.search:OptunaNSGA2",
    "optuna-cmaes": "optuna.search:OptunaCMAES",
    "optuna-random": "optuna.search:OptunaRandom",
}


def algorithm_class(name: object) -> type[Algorithm]:
    return pkgutil.resolve_name(f"reserve_opt.{ALGORITHMS[choose('name', name, ALGORITHMS)]}")


def name_of(algorithm: Algorithm) -> str | None:
    """Return the name by which a study file asks for this class. A subclass has none."""
    path = f"{type(algorithm).__module__}:{type(algorithm).__qualname__}"
    return next((name for name, own in ALGORITHMS.items() if f"reserve_opt.{own}" == path), None)


def is_enumerable(problem: DesignProblem, max_evaluations: int | None = None) -> bool:
    """Say whether all allowed designs fit the budget or, without one, a few minutes."""
    space = problem.space
    if space.count is None:
        return False
    affordable = max_evaluations or protocols.affordable_evaluations(problem)
    # Counting the designs within the limits is slow, so it comes last. `or 0` is only for mypy.
    return space.count <= affordable or (space.count_allowed() or 0) <= affordable


def default_algorithm(problem: DesignProblem, max_evaluations: int | None) -> str:
    """Name the first algorithm that suits the problem, trying the general ones last."""
    if is_enumerable(problem, max_evaluations):
        return "exhaustive"
    if siting := protocols.siting_of(problem):
        if siting.replication:
            return "racing"
        if siting.guide and siting.guide.gradient:
            return "site-search"
    if can_program(problem):  # The objectives are sums, so it is an integer linear program.
        return "milp"
    # The share is 0 for a small plan on a small map, where the search would be all annealing.
    if can_move_in_parallel(problem) and share_for_rounds(problem):
        return "parallel-moves"
    # With a user's `score`, feasibility may not be monotone in the variable that is bisected.
    if can_bisect(problem) and not has_users_score(problem):
        return "threshold"
    if protocols.has_gradient(problem):
        return "gradient"
    return "annealing" if problem.n_obj == 1 else "nsga2"


def default_settings(name: str, problem: DesignProblem) -> dict[str, Any]:
    """Return the settings of a default algorithm: it starts from the simple designs, if it can."""
    # A subclass that overrides `score` loses its parent's structure, but keeps the simple designs.
    has_simple_designs = protocols.structure_of(problem) or (
        has_users_score(problem) and protocols.simple_designs_of(problem)
    )
    return {"simple_starts": True} if has_simple_designs and takes_simple_starts(name) else {}


def takes_simple_starts(name: str) -> bool:
    return "simple_starts" in keywords_of(algorithm_class(name).__init__).model_fields


def fitting_algorithms(problem: DesignProblem) -> list[str]:
    """Name the algorithms that accept this problem with their default settings."""

    def fits(name: str) -> bool:
        try:
            set_up(algorithm_class(name)(), problem, seed=1, max_evaluations=None)
        except InputError:
            return False
        return True

    return list(filter(fits, ALGORITHMS))
