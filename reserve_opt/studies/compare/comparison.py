"""Compares algorithms on one study, over several seeds and with equal budgets."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Unpack

import numpy as np
from pydantic import Field

from reserve_opt.algorithms.exhaustive import Exhaustive
from reserve_opt.algorithms.names import is_enumerable
from reserve_opt.arrays import Floats, State
from reserve_opt.errors import InputError
from reserve_opt.pareto import ranks
from reserve_opt.problems.base import DesignProblem
from reserve_opt.results.checkpoints import (
    read_checkpoint,
    remove_checkpoint,
    restoring,
    try_checkpoint,
)
from reserve_opt.results.folders import STUDY
from reserve_opt.results.manifest import FOLDER, MAX_SEEDS
from reserve_opt.results.records import Comparison
from reserve_opt.results.tables import write_csv
from reserve_opt.studies.compare.entrants import Entrant, entrants_of
from reserve_opt.studies.compare.report import write_report
from reserve_opt.studies.compare.scoreboard import Run, Scoreboard, method_notes
from reserve_opt.studies.job import Job, Options, new_job, sitting
from reserve_opt.studies.search import Search
from reserve_opt.studies.stopping import Stopped
from reserve_opt.studies.study_file import load_study
from reserve_opt.toml_text import read_toml
from reserve_opt.validation import Count, Parameters

DEFAULT_EVALUATIONS = 1000

_TABLES = ("runs", "summary", "tests", "curves")
_OUTCOME = "comparison"


class _Size(Parameters):
    seeds: Annotated[Count, Field(le=MAX_SEEDS)]
    max_evaluations: Count | None


def compare(
    path: str | os.PathLike[str],
    algorithms: Sequence[str],
    *,
    seeds: int = 10,
    max_evaluations: int | None = None,
    overrides: Mapping[str, Any] | None = None,
    out: str | os.PathLike[str] | None = None,
    **options: Unpack[Options],
) -> Comparison:
    """Run several optimizers on the same study with equal budgets, and test whether they differ.

    The folder gets the tables as CSV files, the curves, and report.html. The values are those that
    the searches saw, and are not confirmed.

    Args:
        path: The study file.
        algorithms: Names of algorithms, each with any keys of its own, as in "nsga2:pop_size=20".
            One that is named twice gets other seeds the second time.
        seeds: The number of runs of each algorithm. By default it is 10.
        max_evaluations: The budget of each run. By default it is the study's, or else 1,000.
        overrides: Keys to change, such as `{"algorithm.seed": 2}`. By default there are none.
        out: A new or empty folder for the results. By default a new one is made in `results/`.
        **options: `tracking`, `time_limit`, `workers`, `scheduler`, `stop` and `progress`, which
            `run_study` explains. None of them changes a result.

    Returns:
        The runs, their summary and the paired tests.

    Raises:
        InputError: If the study or an option is not valid, or an algorithm does not fit the study.
        ClusterError: If the Dask cluster is lost.

    Examples:
        >>> import reserve_opt as ro
        >>> comparison = ro.compare(
        ...     "problems/cluster-sizes.toml", ["ga", "de"], seeds=2, max_evaluations=90,
        ...     tracking=False,
        ... )
        >>> [(row["algorithm"], row["evaluations"]) for row in comparison.summary]
        [('ga', 90.0), ('de', 90.0)]
    """
    size = _Size(seeds=seeds, max_evaluations=max_evaluations)
    study = load_study(Path(path), overrides or {})
    budget = size.max_evaluations or study.max_evaluations or DEFAULT_EVALUATIONS
    entrants = entrants_of(Path(path), overrides or {}, study, algorithms, size.seeds, budget)
    listed = [
        {"label": e.label, "algorithm": e.study.resolved["algorithm"], "first_seed": e.first_seed}
        for e in entrants
    ]
    with sitting(options) as now:
        arguments = {"seeds": size.seeds, "entrants": listed}
        return carry_on(new_job(now, "compare", Path(path), study, out, arguments), entrants)


def carry_on(job: Job, entrants: Sequence[Entrant] = ()) -> Comparison:
    with job.under_way():
        if is_finished(job.directory, job.arguments):
            return report(job)
        entrants = entrants or [_reloaded(job, **each) for each in job.arguments["entrants"]]
        return _logged(job, _conclude(job, entrants, _run_all(job, entrants)))


def is_finished(directory: Path, arguments: Mapping[str, Any]) -> bool:
    with restoring(path := directory / FOLDER / f"{_OUTCOME}.zip"):
        outcome = read_checkpoint(path)
        return bool(outcome and not outcome["comparison"]["interrupted"])


def report(job: Job) -> Comparison:
    """The comparison as it stands in the folder, logged."""
    if not (outcome := read_checkpoint(job.checkpoint(_OUTCOME))):
        raise InputError(f"{job.directory} has no results yet: finish it with reserve-opt resume.")
    return _logged(job, outcome)


def _logged(job: Job, outcome: State) -> Comparison:
    with restoring(job.checkpoint(_OUTCOME)):
        saved = outcome["comparison"]
        fields = saved | {key: tuple(saved[key]) for key in (*_TABLES, "notes")}
        comparison = replace(Comparison(**fields), directory=job.directory)
    if not job.tracking:
        return comparison
    job.progress("Logging", 0, None)
    study = read_toml(job.directory / STUDY)
    studies = {e["label"]: study | {"algorithm": e["algorithm"]} for e in job.arguments["entrants"]}
    run_id = job.tracking.log_comparison(
        studies, comparison, outcome["series"], not comparison.interrupted, outcome["fronts"]
    )
    return replace(comparison, mlflow_run_id=run_id)


def _reloaded(job: Job, label: str, algorithm: dict[str, Any], first_seed: int) -> Entrant:
    return Entrant(label, job.reload(algorithm=algorithm), first_seed)


def _run_all(job: Job, entrants: Sequence[Entrant]) -> list[Run]:
    """The runs of those seeds that every algorithm has finished, so that they pair up."""
    turns = range(job.arguments["seeds"])
    places = range(len(entrants))
    # Seed by seed, so that a machine that changes pace treats all alike.
    names = {(place, turn): f"run-{place + 1}-{turn + 1}" for turn in turns for place in places}
    runs = {}
    for key, name in names.items():
        with restoring(path := job.checkpoint(f"{name}-end")):
            if state := read_checkpoint(path):
                runs[key] = Run.restored(state)
    tasks = [
        ((place, turn), name, partial(entrants[place].run, turn))
        for (place, turn), name in names.items()
        if (place, turn) not in runs
    ]
    job.progress("Comparing", len(runs), len(names))
    for key, run in job.each(tasks):
        if try_checkpoint(job.checkpoint(f"{names[key]}-end"), run.state()):
            remove_checkpoint(job.checkpoint(names[key]))
        runs[key] = run
        job.progress("Comparing", len(runs), len(names))
    whole = [turn for turn in turns if all((place, turn) in runs for place in places)]
    return [runs[place, turn] for place in places for turn in whole]


def _conclude(job: Job, entrants: Sequence[Entrant], runs: Sequence[Run]) -> State:
    study = entrants[0].study
    seeds = len(runs) // len(entrants)
    problem = study.problem
    interrupted = seeds < job.arguments["seeds"]
    fronts = [run.snapshots[-1].front for run in runs if run.snapshots]
    origin = "the best of all runs together"
    if is_enumerable(problem) and not interrupted:
        try:
            fronts = _true_front(job, problem)
            origin = "the true front, found by enumeration"
        except Stopped:
            interrupted = True
    F = np.vstack([np.empty((0, problem.n_obj)), *fronts])
    reference = np.unique(F[ranks(F) == 0], axis=0)
    board = Scoreboard(problem, runs, reference)
    origin = f"{origin} (size {len(reference)})"
    notes = method_notes(problem, study.max_evaluations or 0, origin, seeds, len(entrants))
    if problem.structure():
        is_helped = getattr(study.algorithm, "simple_starts", False)
        notes = (
            *notes,
            f"{'Every' if is_helped else 'No'} algorithm started from the simple plans.",
        )
    early = f"It was stopped early, with {seeds} of {job.arguments['seeds']} seeds finished."
    comparison = Comparison(
        name=study.name,
        backend="+".join(sorted({name for run in runs for name in run.backend.split("+")})),
        indicator=board.indicator,
        higher_is_better=bool(board.higher_is_better),
        notes=(early, *notes) if interrupted else notes,
        reference_front=reference * problem.signs,
        interrupted=interrupted,
        **{table: getattr(board, table)() for table in _TABLES},
    )
    if runs:
        for table in _TABLES:
            write_csv(job.directory / f"{table}.csv", getattr(comparison, table))
        write_report(job.directory, comparison, study.resolved)
    outcome: State = {"comparison": vars(comparison), "series": list(map(board.series, runs))}
    outcome["fronts"] = [board.front(run) * problem.signs for run in runs]
    if try_checkpoint(job.checkpoint(_OUTCOME), outcome) and not interrupted:
        remove_checkpoint(job.checkpoint("reference"))
    return outcome


def _true_front(job: Job, problem: DesignProblem) -> list[Floats]:
    search = Search(problem, Exhaustive(), 0, None)
    with job.supervision("reference").over(search):
        search.run(job.progress)
    return [snapshot.front for snapshot in search.recorder.snapshots()[-1:]]
