"""From the finished runs of a comparison to its tables and files."""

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
from reserve_opt.studies.compare import outcomes
from reserve_opt.studies.compare.contests import Contest
from reserve_opt.studies.compare.entrants import Entrant, Run, confirms_runs
from reserve_opt.studies.compare.notes import problem_notes, statistics_notes
from reserve_opt.studies.compare.report import write_report
from reserve_opt.studies.compare.scoreboard import Scoreboard
from reserve_opt.studies.compare.statistics import complete_ranking, friedman_test, rank_rows
from reserve_opt.studies.search.control import Stopped, cause_of_stop
from reserve_opt.studies.search.loop import Search
from reserve_opt.studies.study_folder import StudyFolder

_TABLES_OF_A_PROBLEM = ("runs", "summary", "tests", "curves", "fronts")


def conclude(
    job: StudyFolder,
    contests: Sequence[Contest],
    entrants: Sequence[Entrant],
    runs: Sequence[Sequence[Run]],
) -> outcomes.Outcome:
    """`entrants` come problem by problem, and `runs` has those of each."""
    rules = Rules(**job.arguments.get("rules", {}))
    seeds = len(runs[0])
    count = len(entrants) // len(contests)
    interrupted = seeds < job.arguments["seeds"]
    known = [contest.known_front() for contest in contests]
    has_a_yardstick = len(contests) > 1 or (known[0] is not None and contests[0].problem.n_obj > 1)
    indicator = rules.indicator or ("igd_plus" if has_a_yardstick else "hypervolume")

    boards = []
    references: dict[str, Floats] = {}
    notes: dict[str, list[str]] = {}
    for place, contest in enumerate(contests):
        part = slice(place * count, (place + 1) * count)
        own_runs = list(itertools.chain(*runs[part]))
        reference, origin = known[place], "the problem's known front"
        if reference is None and not interrupted:
            try:
                reference, origin = (
                    _true_front(job, place, contest),
                    "the true front, found by enumeration",
                )
            except Stopped:
                interrupted = True
        if reference is None:
            reference, origin = _best_of(contest, own_runs), "the best of all runs together"
        directions = directions_of(contest.problem)
        boards.append(Scoreboard(contest.name, directions, own_runs, reference, indicator))
        references[contest.name] = reference * signs_of(directions)
        origin = f"{origin} (size {len(reference)})"
        for note in problem_notes(contest, entrants[part], own_runs, boards[-1], origin, rules):
            notes.setdefault(note, []).append(contest.name)

    cause = cause_of_stop(job.execution.must_stop)
    early = [
        f"It was stopped early{cause}, with {seeds} of {job.arguments['seeds']} seeds finished."
    ]
    shown = indicator if len(boards) > 1 else boards[0].indicator
    ranking = complete_ranking(
        {board.name: dict(zip(board.finishers, board.ranks(), strict=True)) for board in boards}
    )
    backends = {name for each in runs for run in each for name in run.backend.split("+")}
    tables: dict[str, Any] = {
        table: tuple(row for board in boards for row in getattr(board, table)())
        for table in _TABLES_OF_A_PROBLEM
    }
    comparison = Comparison(
        name=contests[0].name if len(contests) == 1 else f"{len(contests)} problems",
        backend="+".join(sorted(backends)),
        indicator=shown,
        higher_is_better=shown == "hypervolume" if len(boards) > 1 else boards[0].higher_is_better,
        notes=(
            *early[:interrupted],
            *(_attributed(note, names, len(boards)) for note, names in notes.items()),
            *statistics_notes(shown, seeds, boards, ranking),
        ),
        reference_front=references[contests[0].name],
        reference_fronts=references,
        interrupted=interrupted,
        problems=tuple(map(_problem_row, contests, boards)),
        ranks=rank_rows(ranking.algorithms, ranking.ranks),
        friedman=friedman_test(ranking.ranks) if min(ranking.ranks.shape) > 1 else None,
        **tables,
    )
    if seeds:
        for table in (*_TABLES_OF_A_PROBLEM, "ranks"):
            write_csv(job.directory / f"{table}.csv", getattr(comparison, table))
        job.progress("Plotting", 0, None)
        write_report(job.directory, comparison, [contest.saved.resolved for contest in contests])
    outcome = outcomes.Outcome(comparison, [each for board in boards for each in board.series])
    if outcomes.try_to_write(job.directory, outcome) and not interrupted:
        for place in range(len(contests)):
            remove_checkpoint(job.checkpoint(_reference_name(place)))
    return outcome


def _attributed(note: str, problems: Sequence[str], count: int) -> str:
    """A note that does not hold for all problems names those for which it does."""
    return note if len(problems) == count else f"{', '.join(problems)}: {note}"


def _problem_row(contest: Contest, board: Scoreboard) -> Row:
    return {
        "problem": contest.name,
        "directions": directions_of(contest.problem),
        "labels": dict(contest.problem.LABELS) if contest.is_question else {},
        "indicator": board.indicator,
        "higher_is_better": board.higher_is_better,
    }


def _best_of(contest: Contest, runs: Sequence[Run]) -> Floats:
    fronts = [run.snapshots[-1].front for run in runs if run.snapshots]
    F = np.vstack([np.empty((0, contest.problem.n_obj)), *fronts])
    return np.unique(F[ranks(F) == 0], axis=0)


def _true_front(job: StudyFolder, place: int, contest: Contest) -> Floats | None:
    if not contest.is_question or not is_enumerable(contest.problem):
        return None
    if confirms_runs(contest.problem):  # An enumeration has only the search's values.
        return None
    search = Search(copy.deepcopy(contest.problem), Exhaustive(), 0, None)
    try:
        with search.controlled_by(job.search_control(_reference_name(place))):
            search.run(job.progress)
    except (Stopped, ClusterError):
        raise
    except Exception:  # The problem fails on some design. The runs that met it have shown why.
        return None
    snapshots = search.history.snapshots()
    return snapshots[-1].front if snapshots else None


def _reference_name(place: int) -> str:
    return f"reference-{place + 1}" if place else "reference"
