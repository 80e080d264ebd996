"""Compares algorithms on one study, over several seeds and with equal budgets."""

import copy
import math
import os
import re
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from reserve_opt.algorithms.exhaustive import Exhaustive
from reserve_opt.arrays import Floats
from reserve_opt.comparison import Comparison
from reserve_opt.errors import InputError
from reserve_opt.files.results import write_csv
from reserve_opt.pareto import ranks
from reserve_opt.problems.base import DesignProblem
from reserve_opt.problems.solution import Progress, no_progress
from reserve_opt.reporting.comparison_report import write_report
from reserve_opt.reporting.tracking import attempt, log_comparison
from reserve_opt.simulate.backends import get_backend
from reserve_opt.spaces import Subsets
from reserve_opt.studies.algorithms import is_enumerable
from reserve_opt.studies.indicators import SIGNIFICANCE
from reserve_opt.studies.run import start_directory
from reserve_opt.studies.scoreboard import Run, Scoreboard
from reserve_opt.studies.search import search
from reserve_opt.studies.study_file import Study, load_study, parse_override, without_password
from reserve_opt.validation import Count, checked, settings_of

DEFAULT_EVALUATIONS = 1000

_WARM_UP_EVALUATIONS = 150
_UNEQUAL_HELP = (
    "The algorithms get unequal help. de, cmaes and Optuna's search a few parameters, which for "
    "shapes is a small family; the others search all variables, from or round a near-critical "
    "first guess. Annealing rejects proposals on their cost alone, which is not counted."
)


@dataclass(frozen=True)
class _Entrant:
    label: str
    study: Study
    seeds: range


@checked
def compare(
    path: str | os.PathLike[str],
    algorithms: Sequence[str],
    *,
    seeds: Count = 10,
    max_evaluations: Count | None = None,
    overrides: Mapping[str, Any] | None = None,
    out: str | Path | None = None,
    tracking: bool = True,
    progress: Progress = no_progress,
) -> Comparison:
    """What `reserve-opt compare` does. An algorithm is a name, or "name:key=value:key=value"."""
    study = load_study(Path(path), overrides or {})
    budget = max_evaluations or study.max_evaluations or DEFAULT_EVALUATIONS
    entrants = _entrants(Path(path), overrides or {}, study, algorithms, seeds, budget)
    directory = start_directory(study, out, f"{study.name} compare")
    runs = _run_all(entrants, budget, progress)
    reference, origin = _reference_front(study.problem, runs, progress)
    board = Scoreboard(study.problem, runs, reference)
    comparison = Comparison(
        name=study.name,
        backend=get_backend(study.problem.backend).name,
        indicator=board.indicator,
        higher_is_better=bool(board.higher_is_better),
        runs=board.runs(),
        summary=board.summary(),
        tests=board.tests(),
        notes=_notes(
            study.problem, budget, f"{origin} (size {len(reference)})", seeds, len(entrants)
        ),
        curves=board.curves(),
        reference_front=reference * study.problem.signs,
        directory=directory,
    )
    for table in ("runs", "summary", "tests", "curves"):
        write_csv(directory / f"{table}.csv", getattr(comparison, table))
    write_report(directory, comparison, study.resolved)
    if not tracking:
        return comparison
    progress("Logging", 0, None)
    resolved = {entrant.label: entrant.study.resolved for entrant in entrants}
    series = [board.series(run) for run in runs]
    run_id = attempt(lambda: log_comparison(resolved, comparison, series), directory)
    return replace(comparison, mlflow_run_id=run_id)


def _entrants(
    path: Path,
    overrides: Mapping[str, Any],
    study: Study,
    specs: Sequence[str],
    seeds: int,
    budget: int,
) -> list[_Entrant]:
    if isinstance(specs, str) or not specs:
        raise InputError(f"algorithms = {specs!r} must be a list of names, such as nsga2 and ga.")
    entrants = []
    for place, spec in enumerate(specs):
        name, *assignments = re.split(r":(?=\w+=)", spec)
        keys = dict(map(parse_override, assignments))
        if shared := {"name", "seed", "max_evaluations"} & set(keys):
            raise InputError(f"{name} cannot have its own {shared.pop()}: all share the study's.")
        own = settings_of(study.algorithm) if study.resolved["algorithm"]["name"] == name else {}
        table = {**own, **keys}
        table |= {"name": name, "seed": study.seed, "max_evaluations": budget}
        # An algorithm that is named again gets other seeds, as a check on the tests themselves.
        repeat = list(specs[:place]).count(spec)
        first = study.seed + repeat * seeds
        label = without_password(spec) + (f" #{repeat + 1}" if repeat else "")
        kept = {key: value for key, value in overrides.items() if not key.startswith("algorithm")}
        entrants.append(
            _Entrant(
                label, load_study(path, {**kept, "algorithm": table}), range(first, first + seeds)
            )
        )
    return entrants


def _run_all(entrants: Sequence[_Entrant], budget: int, progress: Progress) -> list[Run]:
    # Imports and compilation would otherwise count against each algorithm's first seed.
    for entrant in entrants:
        if not getattr(entrant.study.algorithm, "storage", None):
            _run(entrant, 0, min(budget, _WARM_UP_EVALUATIONS))
    # Seed by seed, so that a machine that changes pace treats all alike.
    order = [(e, e.seeds[turn]) for turn in range(len(entrants[0].seeds)) for e in entrants]
    runs: list[Run] = []
    for entrant, seed in order:
        progress("Comparing", len(runs), len(order))
        runs.append(_run(entrant, seed, budget))
    labels = [entrant.label for entrant in entrants]
    return sorted(runs, key=lambda run: labels.index(run.algorithm))


def _run(entrant: _Entrant, seed: int, budget: int) -> Run:
    problem = copy.deepcopy(entrant.study.problem)  # A copy remembers no simulations.
    started = time.perf_counter()
    try:
        recorder = search(problem, entrant.study.algorithm, seed, budget, no_progress).recorder
    except Exception as error:  # A failure is a result of the comparison.
        return Run(entrant.label, seed, time.perf_counter() - started, error=repr(error))
    seconds = time.perf_counter() - started
    return Run(entrant.label, seed, seconds, recorder.evaluations, recorder.snapshots())


def _reference_front(
    problem: DesignProblem, runs: Sequence[Run], progress: Progress
) -> tuple[Floats, str]:
    if is_enumerable(problem):
        found = [search(problem, Exhaustive(), 0, None, progress).recorder.snapshots()]
        origin = "the true front, found by enumeration"
    else:
        found, origin = [list(run.snapshots) for run in runs], "the best of all runs together"
    F = np.vstack([np.empty((0, problem.n_obj)), *(shots[-1].front for shots in found if shots)])
    return np.unique(F[ranks(F) == 0], axis=0), origin


def _notes(
    problem: DesignProblem, budget: int, origin: str, seeds: int, count: int
) -> tuple[str, ...]:
    scale = (
        "Each objective is scaled so that the reference spans 0 to 1 or, where it has no extent, "
        "to shares of its value. The hypervolume's corner is at 1.1, and a run beyond it scores 0."
        if problem.n_obj > 1
        else "With one objective, IGD+ is the gap to it, as a share of its value."
    )
    notes = [
        f"Each run may use {budget:,} evaluations. Every design submitted counts, repeats too, and "
        "so does every gradient. An algorithm that converges may use fewer.",
        "All values are the search's own, and are not confirmed. For reserves they come from the "
        "screening grid. Solve the study for numbers about designs.",
        f"The reference is {origin}. {scale}",
        "The summary gives medians. A failed or infeasible run counts as the worst.",
        "IGD+ is tested seed by seed with Wilcoxon's signed-rank test, and Holm's correction, at "
        f"{SIGNIFICANCE:g}. The effect size is the rank-biserial correlation: 1 if the first wins "
        "every seed, and -1 if the second does.",
    ]
    if not isinstance(problem.space, Subsets):
        notes.insert(1, _UNEQUAL_HELP)
    if (pairs := math.comb(count, 2)) and seeds < (
        needed := math.ceil(math.log2(2 * pairs / SIGNIFICANCE))
    ):
        notes.append(f"With {seeds} seeds no difference can be shown: that takes {needed} or more.")
    return tuple(notes)
