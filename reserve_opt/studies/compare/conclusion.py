"""Turns the finished runs of a comparison into a `Comparison`, and writes its tables and report.

The indicators need a reference front for each problem. That is its known Pareto front, or else the
one found by enumeration, or else the non-dominated points of all the runs together.
"""

import copy
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from reserve_opt.algorithms.exhaustive import Exhaustive
from reserve_opt.algorithms.names import is_enumerable
from reserve_opt.arrays import Floats
from reserve_opt.errors import ClusterError
from reserve_opt.pareto import ranks
from reserve_opt.problems.any_problem import directions_of, signs_of
from reserve_opt.results.checkpoints import remove_checkpoint
from reserve_opt.results.comparisons import Comparison
from reserve_opt.results.manifest import Rules
from reserve_opt.results.records import Row
from reserve_opt.results.tables import write_csv
from reserve_opt.studies.compare.folder import Outcome, try_to_write_outcome
from reserve_opt.studies.compare.notes import problem_notes, statistics_notes
from reserve_opt.studies.compare.problems import ComparedProblem
from reserve_opt.studies.compare.report import write_report
from reserve_opt.studies.compare.runs import Run, RunSetup, confirms_runs
from reserve_opt.studies.compare.statistics import complete_ranking, friedman_test, rank_rows
from reserve_opt.studies.compare.tables import ProblemTables
from reserve_opt.studies.search.control import Stopped, cause_of_stop
from reserve_opt.studies.search.loop import Search
from reserve_opt.studies.study_folder import StudyFolder

_TABLES_OF_A_PROBLEM = ("runs", "summary", "tests", "curves", "fronts")


def write_results(
    folder: StudyFolder,
    problems: Sequence[ComparedProblem],
    setups: Sequence[RunSetup],
    runs: Sequence[Sequence[Run]],
) -> Outcome:
    """`setups` are ordered by problem, and `runs` has the list of runs of each set-up."""
    rules = Rules(**folder.arguments.get("rules", {}))
    seeds = len(runs[0])
    count = len(setups) // len(problems)
    interrupted = seeds < folder.arguments["seeds"]
    known = [compared.known_front() for compared in problems]
    prefers_igd_plus = len(problems) > 1 or (known[0] is not None and problems[0].problem.n_obj > 1)
    indicator = rules.indicator or ("igd_plus" if prefers_igd_plus else "hypervolume")

    tables = []
    references: dict[str, Floats] = {}
    notes: dict[str, list[str]] = {}
    for place, compared in enumerate(problems):
        part = slice(place * count, (place + 1) * count)
        own_runs = list(itertools.chain(*runs[part]))
        reference, origin = known[place], "the problem's known front"
        if reference is None and not interrupted:
            try:
                reference = _true_front(folder, place, compared)
                origin = "the true front, found by enumeration"
            except Stopped:
                interrupted = True
        if reference is None:
            reference, origin = _pooled_front(compared, own_runs), "the best of all runs together"
        directions = directions_of(compared.problem)
        tables.append(ProblemTables(compared.name, directions, own_runs, reference, indicator))
        references[compared.name] = reference * signs_of(directions)
        origin = f"{origin} (size {len(reference)})"
        for note in problem_notes(compared, setups[part], own_runs, tables[-1], origin, rules):
            notes.setdefault(note, []).append(compared.name)

    cause = cause_of_stop(folder.execution.must_stop)
    early = [
        f"It was stopped early{cause}, with {seeds} of {folder.arguments['seeds']} seeds finished."
    ]
    attributed = [  # A note names its problems, unless it holds for all.
        note if len(names) == len(problems) else f"{', '.join(names)}: {note}"
        for note, names in notes.items()
    ]
    shown = indicator if len(tables) > 1 else tables[0].indicator
    ranking = complete_ranking(
        {table.name: dict(zip(table.ranked, table.ranks(), strict=True)) for table in tables}
    )
    backends = {name for each in runs for run in each for name in run.backend.split("+")}
    rows: dict[str, Any] = {
        name: tuple(row for table in tables for row in getattr(table, name)())
        for name in _TABLES_OF_A_PROBLEM
    }
    comparison = Comparison(
        name=problems[0].name if len(problems) == 1 else f"{len(problems)} problems",
        backend="+".join(sorted(backends)),
        indicator=shown,
        higher_is_better=shown == "hypervolume" if len(tables) > 1 else tables[0].higher_is_better,
        notes=(
            *early[:interrupted],
            *attributed,
            *statistics_notes(shown, seeds, tables, ranking),
        ),
        reference_front=references[problems[0].name],
        reference_fronts=references,
        interrupted=interrupted,
        problems=tuple(map(_problem_row, problems, tables)),
        ranks=rank_rows(ranking.algorithms, ranking.ranks),
        friedman=friedman_test(ranking.ranks) if min(ranking.ranks.shape) > 1 else None,
        **rows,
    )
    if seeds:
        for name in (*_TABLES_OF_A_PROBLEM, "ranks"):
            write_csv(folder.directory / f"{name}.csv", getattr(comparison, name))
        folder.progress("Plotting", 0, None)
        write_report(
            folder.directory, comparison, [compared.saved.resolved for compared in problems]
        )
    outcome = Outcome(comparison, [each for table in tables for each in table.series])
    if try_to_write_outcome(folder.directory, outcome) and not interrupted:
        for place in range(len(problems)):
            remove_checkpoint(folder.checkpoint(_reference_name(place)))
    return outcome


def _problem_row(compared: ComparedProblem, table: ProblemTables) -> Row:
    return {
        "problem": compared.name,
        "directions": directions_of(compared.problem),
        "labels": dict(compared.problem.LABELS) if compared.is_question else {},
        "indicator": table.indicator,
        "higher_is_better": table.higher_is_better,
    }


def _pooled_front(compared: ComparedProblem, runs: Sequence[Run]) -> Floats:
    fronts = [run.snapshots[-1].front for run in runs if run.snapshots]
    F = np.vstack([np.empty((0, compared.problem.n_obj)), *fronts])
    return np.unique(F[ranks(F) == 0], axis=0)


def _true_front(folder: StudyFolder, place: int, compared: ComparedProblem) -> Floats | None:
    problem = compared.problem
    # An enumeration has only the search's values, so it is no reference for confirmed runs.
    if not compared.is_question or not is_enumerable(problem) or confirms_runs(problem):
        return None
    search = Search(copy.deepcopy(problem), Exhaustive(), 0, None)
    try:
        with search.controlled_by(folder.search_control(_reference_name(place))):
            search.run(folder.progress)
    except (Stopped, ClusterError):
        raise
    except Exception:  # The problem fails on some design. The runs that met it have shown why.
        return None
    snapshots = search.history.snapshots()
    return snapshots[-1].front if snapshots else None


def _reference_name(place: int) -> str:
    return f"reference-{place + 1}" if place else "reference"
