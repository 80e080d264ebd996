"""Describes a study and estimates its running time, for `reserve-opt check STUDY`.

The estimate is the time of a few random designs, scaled up to the search's budget, plus the
question's own estimate for the confirmation.
"""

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

# The larger batch is timed only if the smaller takes under `_LONG_ENOUGH` seconds. A design that is
# expected to take over `_TOO_LONG_TO_TIME` seconds is not run at all. Both keep `check` quick.
_BATCH_SIZES = (2, 16)
_LONG_ENOUGH = 0.5
_TOO_LONG_TO_TIME = 0.5
_ASSUMED_EVALUATIONS = 2000  # A rough guess, for a search that runs until it converges.


def preview(study: Study) -> Iterator[tuple[str, str]]:
    """Yield each line with its heading, as soon as it is known."""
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
    seconds = _search_seconds(problem, algorithm, planned or _ASSUMED_EVALUATIONS)
    seconds += protocols.confirmation_seconds(problem)
    yield "Expected time", f"roughly {duration_text(seconds)}"
    yield from (("Warning", caution) for caution in cautions_of(problem))


def _search_seconds(problem: DesignProblem, algorithm: Algorithm, evaluations: int) -> float:
    if (estimated := _estimated_seconds(problem)) > _TOO_LONG_TO_TIME:
        return estimated * evaluations / int(numba.get_num_threads())
    own_forecast = algorithm.forecast_seconds() if isinstance(algorithm, ArraySearch) else None
    return _measured_seconds(problem) * evaluations if own_forecast is None else own_forecast


class _Estimated(Exception):
    """Ends an evaluation at its first simulation, with the seconds that this would take."""


def _estimated_seconds(problem: DesignProblem) -> float:
    """Return the time of one evaluation on one core, from the size of its simulation alone."""

    def estimate(simulation: Simulation, X: Array, size: int) -> NoReturn:
        raise _Estimated(len(X) * simulation.seconds)

    runner, problem.memory.runner = problem.memory.runner, estimate
    try:
        problem.evaluate(problem.space.sample(1, np.random.default_rng(0)))
    except _Estimated as estimated:
        return float(estimated.args[0])
    finally:
        problem.memory.runner = runner
    return 0.0


def _measured_seconds(problem: DesignProblem) -> float:
    """Return the measured time of one evaluation in a batch."""
    random = np.random.default_rng(0)
    problem.evaluate(problem.space.sample(1, random))  # This compiles the simulator.
    for count in _BATCH_SIZES:
        sample = problem.space.sample(count, random)
        started = time.perf_counter()
        before = problem.simulations
        problem.evaluate(sample)
        if (seconds := time.perf_counter() - started) > _LONG_ENOUGH:
            break
    return seconds / (problem.simulations - before or count)
