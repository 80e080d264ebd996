"""The algorithms that a study can name, and the one it gets if it names none."""

import math

from pymoo.core.algorithm import Algorithm

from reserve_opt.algorithms.alpha_sweep import AlphaSweep
from reserve_opt.algorithms.annealing import SimulatedAnnealing
from reserve_opt.algorithms.exhaustive import Exhaustive
from reserve_opt.algorithms.nsga2 import NSGA2
from reserve_opt.algorithms.threshold import ThresholdSearch, can_bisect
from reserve_opt.problems.base import DesignProblem
from reserve_opt.spaces import Subsets

ALGORITHMS: dict[str, type[Algorithm]] = {
    "annealing": SimulatedAnnealing,
    "exhaustive": Exhaustive,
    "nsga2": NSGA2,
    "threshold": ThresholdSearch,
    "alpha-sweep": AlphaSweep,
}


def default_algorithm(problem: DesignProblem, max_evaluations: int | None) -> str:
    space, affordable = problem.space, max_evaluations or problem.affordable_evaluations
    if isinstance(space, Subsets) and math.comb(space.items, space.size) <= affordable:
        return "exhaustive"
    if can_bisect(problem):
        return "threshold"
    return "annealing" if problem.n_obj == 1 else "nsga2"
