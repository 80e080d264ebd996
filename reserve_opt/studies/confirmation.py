"""From a problem to confirmed numbers: search, then judge the contenders with care."""

import math
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Protocol, runtime_checkable

import numpy as np
from pymoo.core.algorithm import Algorithm

from reserve_opt.algorithms.alpha_sweep import AlphaSweep
from reserve_opt.algorithms.base import ArraySearch, Proof, planned_evaluations, set_up
from reserve_opt.algorithms.names import default_algorithm, name_of
from reserve_opt.arrays import Array
from reserve_opt.errors import AccuracyWarning, EarlyWarning
from reserve_opt.problems import protocols
from reserve_opt.problems.base import DesignProblem
from reserve_opt.problems.solution import Confirmation, Progress, Solution
from reserve_opt.results.records import Result, versions
from reserve_opt.studies.search.control import SearchControl
from reserve_opt.studies.search.loop import Search
from reserve_opt.studies.search.stopping import Stopped, cause_of_stop

_SMALL_BUDGET = 0.1
_NONE_FOUND = "No design that keeps to the limits was found. That is no proof that none exists."


@runtime_checkable
class _MayBeEmpty(Protocol):
    """A space that can tell, without a search, that no design keeps to its limits."""

    @property
    def is_proven_empty(self) -> bool: ...


def supervised_solve(
    problem: DesignProblem,
    algorithm: Algorithm,
    seed: int,
    max_evaluations: int | None,
    progress: Progress,
    supervision: SearchControl,
) -> Result:
    """`solve` from a checkpoint, if there is one. Told to stop, it gives the best so far."""
    search = Search(problem, algorithm, seed, max_evaluations)
    problem = search.problem
    search.counter.will_be_confirmed = True
    early = protocols.early_cautions(problem)
    for message in early:
        warnings.warn(message, EarlyWarning, stacklevel=4)
    has_searched = False
    try:
        with search.controlled_by(supervision):
            search.run(progress)
            has_searched = True
            convergence = search.history.convergence()
            contenders = search.candidates()
            confirmed = problem.confirm(contenders, progress)
            coverage = (search.proof or Proof()).coverage
            if coverage != 1:
                confirmed = _beside_simple_designs(problem, algorithm, confirmed, progress)
            picks = _alpha_picks(search.algorithm, problem, confirmed.front, progress)
    except Stopped:
        progress("Stopping", 0, None)
        result = _interrupted(search, cause_of_stop(supervision.must_stop), has_searched)
    else:
        is_open = not confirmed.front and _may_yet_keep_the_limits(search, contenders)
        finished = search.finished and confirmed.conclusive and not is_open
        result = replace(
            _result(search, confirmed, convergence),
            status=("complete" if confirmed.front else "infeasible")
            if finished
            else "stopped-early",
            coverage=coverage,
            alpha_picks=picks,
            notes=(*_search_notes(problem, search, confirmed.front), *confirmed.notes),
            warnings=(
                *_budget_doubts(problem, algorithm, search, max_evaluations),
                *([_NONE_FOUND] if is_open else []),
                *confirmed.warnings,
            ),
        )
    for message in (message for message in result.warnings if message not in early):
        warnings.warn(message, AccuracyWarning, stacklevel=4)
    return result


def _beside_simple_designs(
    problem: DesignProblem, algorithm: Algorithm, found: Confirmation, progress: Progress
) -> Confirmation:
    """If a simple design wins, the warning that says so gets the remedy for this algorithm."""
    has_had_them = getattr(algorithm, "simple_starts", None)
    beside = protocols.with_rule_of_thumb(problem, found, bool(has_had_them), progress)
    rule = beside.rule_of_thumb
    has_lost = rule.gain < 0 and rule.exceeds_error if rule else not beside.front
    if has_had_them or not has_lost or beside.warnings in ((), found.warnings):
        return beside
    if has_had_them is None and name_of(algorithm) == default_algorithm(problem, None):
        return beside
    remedy = "Name no algorithm." if has_had_them is None else "Set simple_starts = true."
    *others, doubt = beside.warnings
    return replace(beside, warnings=(*others, f"{doubt} {remedy}"))


def _may_yet_keep_the_limits(search: Search, contenders: Array) -> bool:
    """Whether no contender keeps to the space's limits, though some other design might."""
    return not search.problem.space.allows(contenders).any() and not _is_infeasible(search)


def _is_infeasible(search: Search) -> bool:
    space = search.problem.space
    is_empty = isinstance(space, _MayBeEmpty) and space.is_proven_empty
    return is_empty or (search.proof or Proof()).is_infeasible


def _interrupted(search: Search, cause: str, has_searched: bool) -> Result:
    recorder = search.history
    found = Confirmation(())
    convergence = recorder.convergence()
    if recorder.evaluations:
        found = protocols.confirm_in_haste(search.problem, search.candidates())
    when = (
        "while it was confirming the best designs of its search"
        if has_searched
        else f"after {recorder.evaluations:,} evaluations, so better designs may exist"
    )
    doubts = (f"The study was stopped early{cause}, {when}.", *found.warnings)
    # Without a front, it is too soon for remedies.
    notes = (*_proof_notes(search, found.front), *found.notes) if found.front else ()
    return replace(
        _result(search, found, convergence), interrupted=True, notes=notes, warnings=doubts
    )


def _result(
    search: Search, found: Confirmation, convergence: tuple[dict[str, float], ...]
) -> Result:
    problem = search.problem
    gaps = (search.proof or Proof()).gaps
    is_proven = any(key in gaps for key in _points(found.front, problem))
    return Result(
        status="stopped-early",
        front=_with_gaps(found.front, problem, gaps),
        nearest_miss=found.nearest_miss,
        directions=dict(zip(problem.objectives, problem.directions, strict=True)),
        evaluations=search.history.evaluations,
        seconds=search.history.seconds,
        seed=search.algorithm.seed,
        backend=search.backend,
        coverage=None,
        alpha_picks={},
        notes=(),
        warnings=(),
        versions=versions(),
        convergence=convergence,
        selection_frequency=found.selection_frequency,
        gap=max(gaps.values()) if is_proven else None,
        rule_of_thumb=found.rule_of_thumb,
        backend_choices=search.choices.table,
    )


def _with_gaps(
    front: tuple[Solution, ...], problem: DesignProblem, gaps: Mapping[tuple[float, ...], float]
) -> tuple[Solution, ...]:
    """Where the search has proven a design's gap, that is one of its measures."""
    return tuple(
        replace(each, measures={**each.measures, "gap": gaps[key]}) if key in gaps else each
        for each, key in zip(front, _points(front, problem), strict=True)
    )


def _points(front: tuple[Solution, ...], problem: DesignProblem) -> list[tuple[float, ...]]:
    """pymoo's `F` of each design."""
    return [tuple(problem.signs * list(each.objectives.values())) for each in front]


def _proof_notes(search: Search, front: tuple[Solution, ...]) -> Iterator[str]:
    """A proof is of the search's own designs. Confirmation may have dropped or replaced them."""
    proof = search.proof or Proof()
    if not proof.gaps:
        yield from proof.notes
        return
    points = _points(front, search.problem)
    unproven = sum(point not in proof.gaps for point in points)
    if unproven == len(points):
        yield "No design that the search had proven good was confirmed, so there is no gap."
        return
    notes = list(proof.notes)
    if search.problem.n_obj > 1:
        is_whole = proof.is_whole_front and set(points) == set(proof.gaps)
        notes.append(
            "Every point of the front was found." if is_whole else "The front is a sample."
        )
    if unproven:
        notes.append(f"Nothing is proven of the {unproven} reported without a gap.")
    yield " ".join(notes)


def _search_notes(
    problem: DesignProblem, searched: Search, front: tuple[Solution, ...]
) -> Iterator[str]:
    if not front and _is_infeasible(searched):
        yield "It is proven that no design meets every constraint of the search."
    elif searched.proof:
        yield from _proof_notes(searched, front)
    elif count := problem.space.count:
        verdict = (
            "these are the best found and not proven best" if front else "a feasible one may exist"
        )
        yield (
            f"The designs number about 10^{math.log10(count):.0f}. They were "
            f"searched, not enumerated, so {verdict}."
        )


def _budget_doubts(
    problem: DesignProblem, algorithm: Algorithm, searched: Search, max_evaluations: int | None
) -> Iterator[str]:
    if _is_infeasible(searched):
        return
    used = searched.history.evaluations
    doubt = "so better designs may exist."
    remedy = "Raise max_evaluations."
    if not searched.finished:
        ran = searched.algorithm
        reasons = list(ran.reasons_to_stop()) if isinstance(ran, ArraySearch) else []
        has_own_end = reasons and ran.finished
        if not has_own_end and (max_evaluations or planned_evaluations(ran)):
            reasons.append(remedy)
        stop = f"The search was stopped early, after {used:,} evaluations, {doubt}"
        yield " ".join([stop, *reasons])
    elif used == max_evaluations and name_of(algorithm):
        usual = planned_evaluations(set_up(algorithm, problem, 0, None))
        if usual and used < _SMALL_BUDGET * usual:
            yield f"The search had {used:,} evaluations of its usual {usual:,.0f}, {doubt} {remedy}"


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
