"""From a problem to confirmed numbers: search, then judge the contenders with care."""

import math
import time
import warnings
from collections.abc import Iterator

import numpy as np
from pymoo.core.algorithm import Algorithm

from reserve_opt.algorithms.alpha_sweep import AlphaSweep
from reserve_opt.algorithms.exhaustive import Exhaustive
from reserve_opt.errors import AccuracyWarning
from reserve_opt.problems.base import DesignProblem
from reserve_opt.problems.solution import Progress, Solution, no_progress
from reserve_opt.result import Result, versions
from reserve_opt.simulate.backends import get_backend
from reserve_opt.spaces import Subsets
from reserve_opt.studies.algorithms import algorithm_class, default_algorithm
from reserve_opt.studies.search import Search, planned_evaluations, search, set_up
from reserve_opt.validation import Count, Seed, checked, require_type

_SMALL_BUDGET = 0.1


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
    algorithm = algorithm or algorithm_class(default_algorithm(problem, max_evaluations))()
    searched = search(problem, algorithm, seed, max_evaluations, progress)
    recorder = searched.recorder
    convergence = recorder.convergence()
    confirmed = problem.confirm(recorder.contenders(), progress)
    finished = searched.finished and confirmed.conclusive
    result = Result(
        status=("complete" if confirmed.front else "infeasible") if finished else "stopped-early",
        front=confirmed.front,
        nearest_miss=confirmed.nearest_miss,
        directions=dict(zip(problem.objectives, problem.directions, strict=True)),
        evaluations=recorder.evaluations,
        seed=seed,
        backend=get_backend(problem.backend).name,
        coverage=getattr(searched.algorithm, "coverage", None),
        alpha_picks=_alpha_picks(searched.algorithm, problem, confirmed.front, progress),
        seconds=time.perf_counter() - started,
        selection_frequency=confirmed.selection_frequency,
        notes=(*_search_notes(problem, searched), *confirmed.notes),
        warnings=(
            *_budget_doubts(problem, algorithm, searched, max_evaluations),
            *confirmed.warnings,
        ),
        versions=versions(),
        convergence=convergence,
    )
    for message in result.warnings:
        warnings.warn(message, AccuracyWarning, stacklevel=3)
    return result


def _search_notes(problem: DesignProblem, searched: Search) -> Iterator[str]:
    if isinstance(problem.space, Subsets) and not isinstance(searched.algorithm, Exhaustive):
        yield (
            f"The designs number about 10^{math.log10(problem.space.count):.0f}. They were "
            "searched, not enumerated, so these are the best found and not proven best."
        )


def _budget_doubts(
    problem: DesignProblem, algorithm: Algorithm, searched: Search, max_evaluations: int | None
) -> Iterator[str]:
    remedy = "so better designs may exist. Raise max_evaluations, or any steps."
    used = searched.recorder.evaluations
    if not searched.finished:
        yield f"The search was stopped early, after {used:,} evaluations, {remedy}"
    elif used == max_evaluations:
        usual = planned_evaluations(set_up(algorithm, problem, 0, None))
        if usual and used < _SMALL_BUDGET * usual:
            yield f"The search had {used:,} evaluations of its usual {usual:,}, {remedy}"


def _alpha_picks(
    sweep: Algorithm, problem: DesignProblem, front: tuple[Solution, ...], progress: Progress
) -> dict[float, Solution]:
    if not isinstance(sweep, AlphaSweep) or not front:
        return {}
    if sweep.literal:
        judged = {alpha: problem.confirm(x, progress).front for alpha, x in sweep.picks.items()}
        return {alpha: solutions[0] for alpha, solutions in judged.items() if solutions}
    F = np.array([list(solution.objectives.values()) for solution in front]) * problem.signs
    return {alpha: front[row] for alpha, row in zip(sweep.alphas, sweep.choose(F), strict=True)}
