"""From a problem to confirmed numbers: search, then judge the contenders with care."""

import math
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
from pymoo.core.algorithm import Algorithm

from reserve_opt.algorithms.alpha_sweep import AlphaSweep
from reserve_opt.algorithms.base import Proof, planned_evaluations, set_up
from reserve_opt.algorithms.names import (
    name_of,
)
from reserve_opt.errors import AccuracyWarning, EarlyWarning
from reserve_opt.problems.base import DesignProblem
from reserve_opt.problems.solution import Confirmation, Progress, Solution
from reserve_opt.results.records import Result, versions
from reserve_opt.studies.search import Search
from reserve_opt.studies.stopping import Stopped
from reserve_opt.studies.supervision import Supervision

_SMALL_BUDGET = 0.1
_INTERRUPTED = "The study was stopped early, after {:,} evaluations, so better designs may exist."


def supervised_solve(
    problem: DesignProblem,
    algorithm: Algorithm,
    seed: int,
    max_evaluations: int | None,
    progress: Progress,
    supervision: Supervision,
) -> Result:
    """`solve` from a checkpoint, if there is one. Told to stop, it gives the best so far."""
    search = Search(problem, algorithm, seed, max_evaluations)
    problem = search.problem
    search.meter.will_be_confirmed = True
    early = tuple(problem.early_cautions())
    for message in early:
        warnings.warn(message, EarlyWarning, stacklevel=4)
    try:
        with supervision.over(search):
            search.run(progress)
            convergence = search.recorder.convergence()
            confirmed = problem.confirm(search.contenders(), progress)
            coverage = (search.proof or Proof()).coverage
            if coverage != 1:
                has_had_them = getattr(algorithm, "simple_starts", False)
                confirmed = problem.beside_simple_designs(confirmed, has_had_them, progress)
            picks = _alpha_picks(search.algorithm, problem, confirmed.front, progress)
    except Stopped:
        progress("Stopping", 0, None)
        result = _interrupted(search)
    else:
        finished = search.finished and confirmed.conclusive
        result = replace(
            _result(search, confirmed, convergence),
            status=("complete" if confirmed.front else "infeasible")
            if finished
            else "stopped-early",
            coverage=coverage,
            alpha_picks=picks,
            notes=(*_search_notes(problem, search), *confirmed.notes),
            warnings=(
                *_budget_doubts(problem, algorithm, search, max_evaluations),
                *confirmed.warnings,
            ),
        )
    for message in (message for message in result.warnings if message not in early):
        warnings.warn(message, AccuracyWarning, stacklevel=4)
    return result


def _interrupted(search: Search) -> Result:
    recorder = search.recorder
    found = Confirmation(())
    convergence = recorder.convergence()
    if recorder.evaluations:
        found = search.problem.confirm_in_haste(search.contenders())
    doubts = (_INTERRUPTED.format(recorder.evaluations), *found.warnings)
    # Without a front, it is too soon for remedies.
    notes = (*(search.proof or Proof()).notes, *found.notes) if found.front else ()
    return replace(
        _result(search, found, convergence), interrupted=True, notes=notes, warnings=doubts
    )


def _result(
    search: Search, found: Confirmation, convergence: tuple[dict[str, float], ...]
) -> Result:
    problem = search.problem
    gaps = (search.proof or Proof()).gaps
    return Result(
        status="stopped-early",
        front=_with_gaps(found.front, problem, gaps),
        nearest_miss=found.nearest_miss,
        directions=dict(zip(problem.objectives, problem.directions, strict=True)),
        evaluations=search.recorder.evaluations,
        seconds=search.recorder.seconds,
        seed=search.algorithm.seed,
        backend=search.backend,
        coverage=None,
        alpha_picks={},
        notes=(),
        warnings=(),
        versions=versions(),
        convergence=convergence,
        selection_frequency=found.selection_frequency,
        gap=max(gaps.values(), default=None),
        rule_of_thumb=found.rule_of_thumb,
    )


def _with_gaps(
    front: tuple[Solution, ...], problem: DesignProblem, gaps: Mapping[tuple[float, ...], float]
) -> tuple[Solution, ...]:
    """Where the search has proven a design's gap, that is one of its measures."""
    keys = [tuple(problem.signs * list(each.objectives.values())) for each in front]
    return tuple(
        replace(each, measures={**each.measures, "gap": gaps[key]}) if key in gaps else each
        for each, key in zip(front, keys, strict=True)
    )


def _search_notes(problem: DesignProblem, searched: Search) -> Iterator[str]:
    count = problem.space.count
    if proof := searched.proof:
        yield from proof.notes
    elif count:
        yield (
            f"The designs number about 10^{math.log10(count):.0f}. They were "
            "searched, not enumerated, so these are the best found and not proven best."
        )


def _budget_doubts(
    problem: DesignProblem, algorithm: Algorithm, searched: Search, max_evaluations: int | None
) -> Iterator[str]:
    remedy = "so better designs may exist. Raise max_evaluations, or any steps."
    used = searched.recorder.evaluations
    if not searched.finished:
        yield f"The search was stopped early, after {used:,} evaluations, {remedy}"
    elif used == max_evaluations and name_of(algorithm):
        usual = planned_evaluations(set_up(algorithm, problem, 0, None))
        if usual and used < _SMALL_BUDGET * usual:
            yield f"The search had {used:,} evaluations of its usual {usual:,.0f}, {remedy}"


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
