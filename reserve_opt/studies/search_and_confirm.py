"""The two steps of a study that compute: the search, and the confirmation of its best designs.

`run_search` explores with the fast simulator. `confirm` has the question score the search's best
designs again with its careful one, and makes the `Result`, with its status, notes and warnings.
"""

import contextlib
import math
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from pymoo.core.algorithm import Algorithm

from reserve_opt.algorithms.base import ArraySearch, Proof, planned_evaluations, set_up
from reserve_opt.algorithms.exhaustive import AlphaSweep
from reserve_opt.algorithms.names import default_algorithm, name_of
from reserve_opt.errors import AccuracyWarning, EarlyWarning
from reserve_opt.problems import protocols
from reserve_opt.problems.base import DesignProblem
from reserve_opt.problems.solution import Confirmation, Progress, Solution
from reserve_opt.results.records import Result, versions
from reserve_opt.studies.search.control import SearchControl, Stopped, cause_of_stop
from reserve_opt.studies.search.loop import Search
from reserve_opt.studies.study_file import Study

# A search with less than this share of its algorithm's default budget is warned of. A user who
# merely trims the budget is not.
_SMALL_BUDGET = 0.1
_NONE_FOUND = "No design that keeps to the limits was found. That is no proof that none exists."


class Searched(NamedTuple):
    """A search that has ended or was stopped, with the warnings that were issued before it."""

    study: Study
    search: Search
    control: SearchControl
    early_warnings: tuple[str, ...]
    was_stopped: bool


def run_search(study: Study, control: SearchControl, progress: Progress) -> Searched:
    """Search, from the checkpoint if there is one, until the algorithm ends or is told to stop."""
    search = Search(study.problem, study.algorithm, study.seed, study.max_evaluations)
    search.counter.will_be_confirmed = True
    early_warnings = tuple(protocols.early_cautions(search.problem))
    for message in early_warnings:
        warnings.warn(message, EarlyWarning, stacklevel=4)
    try:
        with search.controlled_by(control):
            search.run(progress)
    except Stopped:
        return Searched(study, search, control, early_warnings, was_stopped=True)
    return Searched(study, search, control, early_warnings, was_stopped=False)


def confirm(searched: Searched, progress: Progress) -> Result:
    """Confirm the search's best designs. After a stop, do only what takes little time."""
    result = None
    if not searched.was_stopped:
        with contextlib.suppress(Stopped), searched.search.controlled_by(searched.control):
            result = _confirmed_result(searched.study, searched.search, progress)
    if result is None:
        progress("Stopping", 0, None)
        result = _interrupted_result(searched)
    for message in result.warnings:
        if message not in searched.early_warnings:
            warnings.warn(message, AccuracyWarning, stacklevel=4)
    return result


def _confirmed_result(study: Study, search: Search, progress: Progress) -> Result:
    problem = search.problem
    convergence = search.history.convergence()
    candidates = search.candidates()
    found = problem.confirm(candidates, progress)
    coverage = (search.proof or Proof()).coverage
    if coverage != 1:
        found = _with_rule_of_thumb(problem, study.algorithm, found, progress)
    picks = _alpha_picks(search.algorithm, problem, found.front, progress)
    # If no candidate even keeps to the space's limits, a longer search might find one that does.
    is_undecided = not (
        found.front or problem.space.allows(candidates).any() or _is_proven_infeasible(search)
    )
    finished = search.finished and found.conclusive and not is_undecided
    return replace(
        _result(search, found, convergence),
        status=("complete" if found.front else "infeasible") if finished else "stopped-early",
        coverage=coverage,
        alpha_picks=picks,
        notes=(*_search_notes(search, found.front), *found.notes),
        warnings=(
            *_budget_warnings(study, search),
            *([_NONE_FOUND] if is_undecided else []),
            *found.warnings,
        ),
    )


def _interrupted_result(searched: Searched) -> Result:
    search = searched.search
    evaluations = search.history.evaluations
    convergence = search.history.convergence()
    found = Confirmation(())
    if evaluations:
        found = protocols.confirm_in_haste(search.problem, search.candidates())
    when = (
        f"after {evaluations:,} evaluations, so better designs may exist"
        if searched.was_stopped
        else "while it was confirming the best designs of its search"
    )
    cause = cause_of_stop(searched.control.must_stop)
    return replace(
        _result(search, found, convergence),
        interrupted=True,
        # Without a front the notes would advise on an infeasible study, which this may not be.
        notes=(*_proof_notes(search, found.front), *found.notes) if found.front else (),
        warnings=(f"The study was stopped early{cause}, {when}.", *found.warnings),
    )


def _result(
    search: Search, found: Confirmation, convergence: tuple[dict[str, float], ...]
) -> Result:
    """Return what complete and interrupted results share. A proven gap becomes a measure."""
    problem = search.problem
    gaps = (search.proof or Proof()).gaps
    points = _points(found.front, problem)
    return Result(
        status="stopped-early",
        front=tuple(
            replace(each, measures={**each.measures, "gap": gaps[point]}) if point in gaps else each
            for each, point in zip(found.front, points, strict=True)
        ),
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
        gap=max(gaps.values()) if any(point in gaps for point in points) else None,
        rule_of_thumb=found.rule_of_thumb,
        backend_choices=search.choices.table,
    )


def _with_rule_of_thumb(
    problem: DesignProblem, algorithm: Algorithm, found: Confirmation, progress: Progress
) -> Confirmation:
    """Compare the front with the question's simple designs, such as a planner would try by hand.

    If one of them beats the search, the question warns of it. The remedy depends on the algorithm,
    so it is added here.
    """
    simple_starts = getattr(algorithm, "simple_starts", None)  # None if it has no such setting.
    compared = protocols.with_rule_of_thumb(problem, found, bool(simple_starts), progress)
    rule = compared.rule_of_thumb
    has_lost = rule.gain < 0 and rule.exceeds_error if rule else not compared.front
    if simple_starts or not has_lost or compared.warnings in ((), found.warnings):
        return compared
    if simple_starts is None and name_of(algorithm) == default_algorithm(problem, None):
        return compared
    remedy = "Name no algorithm." if simple_starts is None else "Set simple_starts = true."
    *others, last = compared.warnings
    return replace(compared, warnings=(*others, f"{last} {remedy}"))


def _is_proven_infeasible(search: Search) -> bool:
    """Whether the space, without any search, or else the algorithm has ruled out every design."""
    is_empty = getattr(search.problem.space, "is_proven_empty", False)
    return is_empty or (search.proof or Proof()).is_infeasible


def _points(front: tuple[Solution, ...], problem: DesignProblem) -> list[tuple[float, ...]]:
    """Return each design's objectives as pymoo's `F`, in which all are minimized."""
    return [tuple(problem.signs * list(each.objectives.values())) for each in front]


def _proof_notes(search: Search, front: tuple[Solution, ...]) -> Iterator[str]:
    """Say how much of the search's proof holds, since confirmation may drop or replace designs."""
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


def _search_notes(search: Search, front: tuple[Solution, ...]) -> Iterator[str]:
    """Say what is proven of the front, or else that nothing is."""
    if not front and _is_proven_infeasible(search):
        yield "It is proven that no design meets every constraint of the search."
    elif search.proof:
        yield from _proof_notes(search, front)
    elif count := search.problem.space.count:
        verdict = (
            "these are the best found and not proven best" if front else "a feasible one may exist"
        )
        yield (
            f"The designs number about 10^{math.log10(count):.0f}. They were "
            f"searched, not enumerated, so {verdict}."
        )


def _budget_warnings(study: Study, search: Search) -> Iterator[str]:
    """Warn if the search was cut short, or had a small share of its algorithm's default budget."""
    if _is_proven_infeasible(search):
        return
    used = search.history.evaluations
    risk = "so better designs may exist."
    remedy = "Raise max_evaluations."
    if not search.finished:
        ran = search.algorithm
        reasons = list(ran.reasons_to_stop()) if isinstance(ran, ArraySearch) else []
        has_own_end = reasons and ran.finished
        if not has_own_end and (study.max_evaluations or planned_evaluations(ran)):
            reasons.append(remedy)
        stop = f"The search was stopped early, after {used:,} evaluations, {risk}"
        yield " ".join([stop, *reasons])
    elif used == study.max_evaluations and name_of(study.algorithm):
        usual = planned_evaluations(set_up(study.algorithm, search.problem, 0, None))
        if usual and used < _SMALL_BUDGET * usual:
            yield f"The search had {used:,} evaluations of its usual {usual:,.0f}, {risk} {remedy}"


def _alpha_picks(
    sweep: Algorithm, problem: DesignProblem, front: tuple[Solution, ...], progress: Progress
) -> dict[float, Solution]:
    """Return the confirmed design that each weight of an α sweep chooses."""
    if not isinstance(sweep, AlphaSweep) or not front:
        return {}
    if sweep.literal:
        judged = {alpha: problem.confirm(x, progress).front for alpha, x in sweep.picks.items()}
        return {alpha: solutions[0] for alpha, solutions in judged.items() if solutions}
    F = np.array(_points(front, problem))
    return {alpha: front[row] for alpha, row in zip(sweep.alphas, sweep.choose(F), strict=True)}
