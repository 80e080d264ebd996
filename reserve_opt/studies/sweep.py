"""Solves a study at each point of a grid of its keys."""

import itertools
import json
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, Unpack

from reserve_opt.comparison import Row
from reserve_opt.errors import InputError
from reserve_opt.files.checkpoints import remove_checkpoint
from reserve_opt.files.folders import STUDY
from reserve_opt.files.results import (
    RESULT,
    finished_result,
    publish,
    read_result,
    solution_row,
    write_csv,
)
from reserve_opt.files.text import read_toml, without_password
from reserve_opt.problems.solution import no_progress
from reserve_opt.reporting.sweep_plot import write_sweep_plot
from reserve_opt.result import Result
from reserve_opt.studies.job import Job, Options, new_job, sitting
from reserve_opt.studies.outputs import solve_and_render
from reserve_opt.studies.study_file import Study, load_study, reload_study
from reserve_opt.studies.supervision import Supervision
from reserve_opt.studies.sweep_grid import checked_grid


@dataclass(frozen=True)
class Sweep:
    """`table` has a row for each design found. `results` has None where a point was refused or,
    in a sweep that was `interrupted`, not reached.
    """

    table: tuple[Row, ...]
    results: tuple[Result | None, ...] = field(repr=False)
    directory: Path
    interrupted: bool = False
    mlflow_run_id: str | None = None


def sweep(
    path: str | os.PathLike[str],
    grid: Mapping[str, Sequence[Any]],
    *,
    overrides: Mapping[str, Any] | None = None,
    out: str | os.PathLike[str] | None = None,
    **options: Unpack[Options],
) -> Sweep:
    """What `reserve-opt sweep` does. `grid` maps keys like "model.sex_ratio" to their values."""
    axes = checked_grid(grid)
    studies = {}
    refusals = {}
    for name, point in _points(axes).items():
        try:
            studies[name] = load_study(Path(path), {**(overrides or {}), **point})
        except InputError as error:  # A grid often runs past the viable models.
            refusals[name] = str(error)
    if not studies:
        raise InputError(next(iter(refusals.values())))
    arguments = {"grid": _as_json(axes), "refusals": refusals}
    first = next(iter(studies.values()))
    with sitting(options) as now:
        return carry_on(new_job(now, "sweep", Path(path), first, out, arguments, studies), studies)


def carry_on(job: Job, studies: Mapping[str, Study] | None = None) -> Sweep:
    with job.under_way():
        names = [n for n in _points(job.arguments["grid"]) if n not in job.arguments["refusals"]]
        waiting = [name for name in names if not finished_result(job.directory / name)]
        job.progress("Sweeping", done := len(names) - len(waiting), len(names))
        for name, (result, files) in job.each(_tasks(job, waiting, dict(studies or {}))):
            publish(job.directory / name, result, files)
            if not result.interrupted:
                remove_checkpoint(job.checkpoint(name))
                job.progress("Sweeping", done := done + 1, len(names))
        return report(job)


def report(job: Job) -> Sweep:
    """Gather the points as they stand into a table and a plot, and log them."""
    grid = job.arguments["grid"]
    refusals = job.arguments["refusals"]
    directory = job.directory
    points = _points(grid)
    results = {
        name: read_result(directory / name) if (directory / name / RESULT).exists() else None
        for name in points
    }
    table = tuple(
        {"point": number, **point, **row}
        for number, (name, point) in enumerate(points.items(), start=1)
        for row in _rows(results[name], refusals.get(name))
    )
    write_csv(directory / "sweep.csv", table)
    solved = {name: result for name, result in results.items() if result}
    if directions := {k: v for result in solved.values() for k, v in result.directions.items()}:
        title = read_toml(directory / STUDY)["name"]
        write_sweep_plot(directory, title, list(grid), directions, table)
    finished = sum(not result.interrupted for result in solved.values())
    interrupted = finished + len(refusals) < len(points)
    run_id = None
    if job.tracking:
        job.progress("Logging", 0, None)
        children = [(points[n], read_toml(directory / n / STUDY), solved[n]) for n in solved]
        run_id = job.tracking.log_sweep(grid, children, complete=not interrupted)
    return Sweep(table, tuple(results.values()), directory, interrupted, run_id)


def _tasks(
    job: Job, names: Sequence[str], loaded: dict[str, Study]
) -> Iterator[tuple[str, str, Callable[[Supervision], tuple[Result, dict[str, bytes]]]]]:
    # Points that differ only in their algorithm share a problem, and so its simulations.
    shares = all(key.startswith("algorithm.") for key in job.arguments["grid"])
    problem = None
    for name in names:
        study = loaded.pop(name, None) or reload_study(job.directory / name / STUDY)
        problem = problem if shares and problem else study.problem
        yield name, name, partial(solve_and_render, replace(study, problem=problem), no_progress)


def _points(grid: Mapping[str, Sequence[Any]]) -> dict[str, Row]:
    """By the names of their folders."""
    combinations = enumerate(itertools.product(*grid.values()), start=1)
    return {f"point-{n}": dict(zip(grid, values, strict=True)) for n, values in combinations}


def _as_json(grid: Mapping[str, Sequence[Any]]) -> dict[str, list[Any]]:
    """As the manifest keeps it. The values that count are in each point's study file."""
    plain = json.loads(json.dumps(grid, default=str))
    return {
        key: [without_password(value) if isinstance(value, str) else value for value in values]
        for key, values in plain.items()
    }


def _rows(result: Result | None, refusal: str | None) -> list[Row]:
    if result is None:
        return [{"status": "refused" if refusal else "not-reached", "message": refusal or ""}]
    # An α sweep with one weight has one answer.
    designs = result.alpha_picks.values() if len(result.alpha_picks) == 1 else result.front
    rows = [solution_row(solution) for solution in designs] or [{}]
    return [{"status": result.status, **row, "message": " ".join(result.warnings)} for row in rows]
