"""What solving a study would take, without solving it."""

import copy
import time
from collections.abc import Iterator
from typing import NoReturn

import numba
import numpy as np
from pymoo.core.algorithm import Algorithm

from reserve_opt.algorithms.base import ArraySearch, planned_evaluations, set_up
from reserve_opt.algorithms.exhaustive import Exhaustive
from reserve_opt.arrays import Array
from reserve_opt.problems import protocols
from reserve_opt.problems.base import DesignProblem
from reserve_opt.problems.hooks import cautions_of, checked_mapping
from reserve_opt.problems.memory import Simulation
from reserve_opt.problems.solution import duration_text
from reserve_opt.studies.study_file import Study

_SAMPLES = (2, 16)
_LONG_ENOUGH = 0.5
_TOO_LONG_TO_TIME = 0.5  # Seconds for one evaluation, of which a forecast would time several.
_CONVERGING_EVALUATIONS = 2000


def preview(study: Study) -> Iterator[tuple[str, str]]:
    """Pairs of a heading and a line."""
    problem = copy.deepcopy(study.problem)
    space = study.problem.space
    hook = f"{type(problem).__name__}.describe_inputs"
    yield from checked_mapping(hook, problem.describe_inputs()).items()
    yield "Search space", space.summary()
    algorithm = set_up(study.algorithm, problem, study.seed, study.max_evaluations)
    planned = planned_evaluations(algorithm)
    if planned and isinstance(study.algorithm, Exhaustive):
        planned = min(planned, space.count_allowed() or planned)
    budget = f"at most {planned:,} evaluations" if planned else "until it converges"
    yield "Algorithm", f"{study.resolved['algorithm']['name']}, {budget}"
    seconds = _search_seconds(problem, algorithm, planned or _CONVERGING_EVALUATIONS)
    seconds += protocols.confirmation_seconds(problem)
    yield "Expected time", f"roughly {duration_text(seconds)}"
    yield from (("Warning", caution) for caution in cautions_of(problem))


def _search_seconds(problem: DesignProblem, algorithm: Algorithm, evaluations: int) -> float:
    if (counted := _counted_seconds(problem)) > _TOO_LONG_TO_TIME:
        return counted * evaluations / int(numba.get_num_threads())
    own_forecast = algorithm.forecast_seconds() if isinstance(algorithm, ArraySearch) else None
    return _seconds_each(problem) * evaluations if own_forecast is None else own_forecast


class _Counted(Exception):
    """Ends an evaluation at its first simulation, with the seconds that this would take."""


def _counted_seconds(problem: DesignProblem) -> float:
    """The time of one evaluation on one core, from the size of its simulation alone."""

    def count(simulation: Simulation, X: Array, size: int) -> NoReturn:
        raise _Counted(len(X) * simulation.seconds)

    runner, problem.memory.runner = problem.memory.runner, count
    try:
        problem.evaluate(problem.space.sample(1, np.random.default_rng(0)))
    except _Counted as counted:
        return float(counted.args[0])
    finally:
        problem.memory.runner = runner
    return 0.0


def _seconds_each(problem: DesignProblem) -> float:
    """The time of one evaluation in a batch. Slow ones are measured on a smaller batch."""
    random = np.random.default_rng(0)
    problem.evaluate(problem.space.sample(1, random))  # Compiles.
    for count in _SAMPLES:
        sample = problem.space.sample(count, random)
        started = time.perf_counter()
        before = problem.simulations
        problem.evaluate(sample)
        if (seconds := time.perf_counter() - started) > _LONG_ENOUGH:
            break
    return seconds / (problem.simulations - before or count)
