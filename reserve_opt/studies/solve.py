"""From a problem to confirmed numbers: search, then judge the contenders with care."""

import copy
import platform
import time
import warnings
from importlib import metadata

import numpy as np
from pymoo.core.algorithm import Algorithm
from pymoo.termination.max_eval import MaximumFunctionCallTermination

import reserve_opt
from reserve_opt.algorithms.alpha_sweep import AlphaSweep
from reserve_opt.algorithms.base import ArraySearch
from reserve_opt.errors import AccuracyWarning
from reserve_opt.problems.base import DesignProblem
from reserve_opt.problems.solution import Progress, Solution, no_progress
from reserve_opt.result import Result
from reserve_opt.simulate.backends import get_backend
from reserve_opt.studies.algorithms import ALGORITHMS, default_algorithm
from reserve_opt.studies.recorder import Recorder
from reserve_opt.validation import Count, Seed, checked, require_type

_LIBRARIES = ("numpy", "scipy", "numba", "pymoo", "moocore")


@checked
def solve(
    problem: DesignProblem,
    algorithm: Algorithm | None = None,
    *,
    seed: Seed = 1,
    max_evaluations: Count | None = None,
    progress: Progress = no_progress,
) -> Result:
    """Search with any pymoo algorithm, or the best one for the problem, and confirm the front."""
    require_type("problem", problem, DesignProblem)
    started = time.perf_counter()
    algorithm = algorithm or ALGORITHMS[default_algorithm(problem, max_evaluations)]()
    watched = copy.copy(problem)
    recorder = watched.callback = Recorder(problem)
    search = set_up(algorithm, watched, seed, max_evaluations)
    finished = _search(search, recorder, progress)
    convergence = recorder.convergence()
    confirmed = problem.confirm(recorder.contenders(), progress)
    coverage = getattr(search, "coverage", None)
    result = Result(
        status=("complete" if confirmed.front else "infeasible") if finished else "stopped-early",
        front=confirmed.front,
        nearest_miss=confirmed.nearest_miss,
        directions=dict(zip(problem.objectives, problem.directions, strict=True)),
        evaluations=recorder.evaluations,
        seed=seed,
        backend=get_backend(problem.backend).name,
        coverage=coverage,
        alpha_picks=_alpha_picks(search, problem, confirmed.front, progress),
        seconds=time.perf_counter() - started,
        notes=confirmed.notes,
        warnings=confirmed.warnings if finished else (_cut_short(recorder), *confirmed.warnings),
        versions=_versions(),
        convergence=convergence,
    )
    for message in result.warnings:
        warnings.warn(message, AccuracyWarning, stacklevel=3)
    return result


def set_up(
    algorithm: Algorithm, problem: DesignProblem, seed: int, max_evaluations: int | None
) -> Algorithm:
    """A copy of the algorithm, ready to run. This is where it refuses a problem."""
    require_type("algorithm", algorithm, Algorithm)
    search = copy.deepcopy(algorithm)
    if max_evaluations:
        search.termination = MaximumFunctionCallTermination(max_evaluations)
    return search.setup(problem, seed=seed)


def _search(search: Algorithm, recorder: Recorder, progress: Progress) -> bool:
    """Run to the end or to the exact budget, and say whether the search had its due."""
    budget = getattr(search.termination, "n_max_evals", None)
    total = getattr(search, "planned_evaluations", budget)
    while search.has_next():
        progress("Searching", recorder.evaluations, total)
        if isinstance(search, ArraySearch):
            search.next()
            continue
        designs = search.ask()
        if budget and designs is not None and len(designs) > budget - recorder.evaluations:
            search.problem.evaluate(designs.get("X")[: int(budget) - recorder.evaluations])
            break
        if designs is not None:
            search.evaluator.eval(search.problem, designs, algorithm=search)
        search.tell(infills=designs)
    progress("Searching", recorder.evaluations, recorder.evaluations)
    return search.finished if isinstance(search, ArraySearch) else search.n_gen > 2


def _cut_short(recorder: Recorder) -> str:
    return (
        f"The search was stopped early, after {recorder.evaluations:,} evaluations, so better "
        "designs may exist. Raise max_evaluations, or leave it out."
    )


def _alpha_picks(
    search: Algorithm, problem: DesignProblem, front: tuple[Solution, ...], progress: Progress
) -> dict[float, Solution]:
    if not isinstance(search, AlphaSweep) or not front:
        return {}
    if search.literal:
        judged = {alpha: problem.confirm(x, progress).front for alpha, x in search.picks.items()}
        return {alpha: solutions[0] for alpha, solutions in judged.items() if solutions}
    F = np.array([list(solution.objectives.values()) for solution in front]) * problem.signs
    return {alpha: front[row] for alpha, row in zip(search.alphas, search.choose(F), strict=True)}


def _versions() -> dict[str, str]:
    libraries = {name: metadata.version(name) for name in _LIBRARIES}
    return {
        "reserve-opt": reserve_opt.__version__,
        "python": platform.python_version(),
        **libraries,
    }
