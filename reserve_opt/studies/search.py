"""Runs any pymoo algorithm under an exact budget, and records what it evaluates."""

import copy
from dataclasses import dataclass

import numpy as np
from pymoo.core.algorithm import Algorithm
from pymoo.termination.max_eval import MaximumFunctionCallTermination

from reserve_opt.algorithms.base import ArraySearch
from reserve_opt.problems.base import DesignProblem
from reserve_opt.problems.solution import Progress
from reserve_opt.studies.recorder import Recorder
from reserve_opt.validation import require_type


@dataclass(frozen=True)
class Search:
    """`finished` is false if the budget ran out before the algorithm had had its due."""

    algorithm: Algorithm
    recorder: Recorder
    finished: bool


def set_up(
    algorithm: Algorithm, problem: DesignProblem, seed: int, max_evaluations: int | None
) -> Algorithm:
    """A copy of the algorithm, ready to run. This is where it refuses a problem."""
    require_type("algorithm", algorithm, Algorithm)
    ready = copy.deepcopy(algorithm)
    if max_evaluations:
        ready.termination = MaximumFunctionCallTermination(max_evaluations)
    return ready.setup(problem, seed=seed)


def planned_evaluations(algorithm: Algorithm) -> int | None:
    return getattr(
        algorithm, "planned_evaluations", getattr(algorithm.termination, "n_max_evals", None)
    )


def search(
    problem: DesignProblem,
    algorithm: Algorithm,
    seed: int,
    max_evaluations: int | None,
    progress: Progress,
) -> Search:
    watched = copy.copy(problem)
    recorder = watched.callback = Recorder(problem)
    running = set_up(algorithm, watched, seed, max_evaluations)
    total = planned_evaluations(running)
    while running.has_next():
        progress("Searching", recorder.evaluations, total)
        if isinstance(running, ArraySearch):
            running.next()
        elif not _step_within(running, total and total - recorder.evaluations):
            break
    progress("Searching", recorder.evaluations, recorder.evaluations)
    finished = running.converged if isinstance(running, ArraySearch) else running.n_gen > 2
    return Search(running, recorder, finished)


def _step_within(algorithm: Algorithm, left: float | None) -> bool:
    """pymoo would finish a generation. If that is too many, evaluate what is left, and stop."""
    designs = algorithm.ask()
    if designs is not None:
        if left is not None and len(X := np.atleast_2d(designs.get("X"))) > left:
            algorithm.problem.evaluate(X[: int(left)])
            return False
        algorithm.evaluator.eval(algorithm.problem, designs, algorithm=algorithm)
    algorithm.tell(infills=designs)
    return True
