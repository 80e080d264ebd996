"""What solving a study would take, without solving it."""

import copy
import time
from collections.abc import Iterator

import numpy as np

from reserve_opt.algorithms.base import ArraySearch, planned_evaluations, set_up
from reserve_opt.algorithms.exhaustive import Exhaustive
from reserve_opt.problems.base import DesignProblem
from reserve_opt.problems.hooks import checked_mapping
from reserve_opt.problems.solution import duration_text
from reserve_opt.studies.study_file import Study

_SAMPLES = (2, 16)
_LONG_ENOUGH = 0.5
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
    own_forecast = algorithm.forecast_seconds() if isinstance(algorithm, ArraySearch) else None
    if own_forecast is None:
        own_forecast = _seconds_each(problem) * (planned or _CONVERGING_EVALUATIONS)
    seconds = own_forecast + problem.confirmation_seconds()
    yield "Expected time", f"roughly {duration_text(seconds)}"
    yield from (("Warning", caution) for caution in problem.checked_cautions())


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
