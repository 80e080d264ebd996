"""What solving a study would take, without solving it."""

import copy
import time
from collections.abc import Iterator

import numpy as np

from reserve_opt.algorithms.base import planned_evaluations, set_up
from reserve_opt.algorithms.exhaustive import Exhaustive
from reserve_opt.problems.hooks import checked_mapping
from reserve_opt.studies.study_file import Study

_SAMPLE = 16
_CONVERGING_EVALUATIONS = 2000


def preview(study: Study) -> Iterator[tuple[str, str]]:
    """Pairs of a heading and a line."""
    problem = copy.deepcopy(study.problem)
    space = study.problem.space
    hook = f"{type(problem).__name__}.describe_inputs"
    yield from checked_mapping(hook, problem.describe_inputs()).items()
    yield "Search space", space.summary()
    planned = planned_evaluations(
        set_up(study.algorithm, problem, study.seed, study.max_evaluations)
    )
    if planned and isinstance(study.algorithm, Exhaustive):
        planned = min(planned, space.count_allowed() or planned)
    budget = f"at most {planned:,} evaluations" if planned else "until it converges"
    yield "Algorithm", f"{study.resolved['algorithm']['name']}, {budget}"
    sample = space.sample(_SAMPLE + 1, np.random.default_rng(0))
    problem.evaluate(sample[:1])  # Compiles.
    started = time.perf_counter()
    before = problem.simulations
    problem.evaluate(sample[1:])
    each = (time.perf_counter() - started) / (problem.simulations - before or _SAMPLE)
    seconds = each * (planned or _CONVERGING_EVALUATIONS) + problem.confirmation_seconds()
    yield (
        "Expected time",
        f"roughly {seconds:.0f} s" if seconds < 120 else f"roughly {seconds / 60:,.0f} min",
    )
    yield from (("Warning", caution) for caution in problem.checked_cautions())
