"""Solves a study at each point of a grid of its keys."""

import itertools
import math
import os
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from reserve_opt.comparison import Row
from reserve_opt.errors import InputError
from reserve_opt.files.results import solution_row, write_csv
from reserve_opt.problems.solution import Progress, no_progress
from reserve_opt.reporting.sweep_plot import write_sweep_plot
from reserve_opt.reporting.tracking import attempt, log_sweep
from reserve_opt.result import Result
from reserve_opt.studies.run import solve_into, start_directory
from reserve_opt.studies.study_file import Study, load_study, parse_override

MAX_POINTS = 10_000


@dataclass(frozen=True)
class Sweep:
    """`table` has a row for each design found. `results` has None where a point was refused."""

    table: tuple[Row, ...]
    results: tuple[Result | None, ...] = field(repr=False)
    directory: Path
    mlflow_run_id: str | None = None


def sweep(
    path: str | os.PathLike[str],
    grid: Mapping[str, Sequence[Any]],
    *,
    overrides: Mapping[str, Any] | None = None,
    out: str | os.PathLike[str] | None = None,
    tracking: bool = True,
    progress: Progress = no_progress,
) -> Sweep:
    """What `reserve-opt sweep` does. `grid` maps keys like "model.sex_ratio" to their values."""
    points = _points(grid)
    studies = [_load(Path(path), {**(overrides or {}), **point}) for point in points]
    if not (valid := [study for study in studies if isinstance(study, Study)]):
        raise InputError(str(studies[0]))
    directory = start_directory(valid[0], out, f"{valid[0].name} sweep")
    table: list[Row] = []
    results: list[Result | None] = []
    for number, (point, study) in enumerate(zip(points, studies, strict=True), start=1):
        progress("Sweeping", number - 1, len(points))
        results.append(None)
        if isinstance(study, Study):
            # Points that differ only in their algorithm share a problem, and so its simulations.
            same = all(key.startswith("algorithm.") for key in grid)
            study = replace(study, problem=valid[0].problem) if same else study
            folder = start_directory(study, directory / f"point-{number}", "")
            results[-1] = solve_into(folder, study, no_progress)
        table += ({"point": number, **point, **row} for row in _rows(results[-1], study))
        write_csv(directory / "sweep.csv", table)
    directions = {k: v for result in results if result for k, v in result.directions.items()}
    write_sweep_plot(directory, valid[0].name, list(grid), directions, table)
    children = [
        (point, study.resolved, result)
        for point, study, result in zip(points, studies, results, strict=True)
        if isinstance(study, Study) and result
    ]
    run_id = attempt(lambda: log_sweep(grid, children, directory), directory) if tracking else None
    return Sweep(tuple(table), tuple(results), directory, run_id)


def parse_axis(assignment: str) -> tuple[str, list[Any]]:
    """Split `key=a,b,c`, or `key=first:last:count` for evenly spaced numbers."""
    key, _, text = assignment.partition("=")
    if not text:
        raise InputError(f"--over {assignment} has no values: write it like problem.size=2,3,4.")
    if text.count(":") == 2:
        return key.strip(), _evenly_spaced(text)
    try:
        return key.strip(), tomllib.loads(f"values = [{text}]")["values"]
    except tomllib.TOMLDecodeError:
        return key.strip(), [parse_override(f"{key}={value}")[1] for value in text.split(",")]


def _evenly_spaced(text: str) -> list[Any]:
    first, last, count = text.split(":")
    try:
        values = np.linspace(float(first), float(last), min(int(count), MAX_POINTS + 1))
    except ValueError:
        raise InputError(f"{text} must be first:last:count, such as 0.3:0.7:5.") from None
    rounded = [float(f"{value:.12g}") for value in values]
    return [int(value) for value in rounded] if all(v.is_integer() for v in rounded) else rounded


def _points(grid: Mapping[str, Sequence[Any]]) -> list[Row]:
    if any(isinstance(values, str) or not hasattr(values, "__len__") for values in grid.values()):
        raise InputError(f"grid = {dict(grid)} must give a list of values for each key.")
    count = math.prod(map(len, grid.values())) if grid else 0
    if not 0 < count <= MAX_POINTS:
        raise InputError(f"A sweep needs from 1 to {MAX_POINTS:,} points, and this has {count:,}.")
    axes = [[v.item() if isinstance(v, np.generic) else v for v in axis] for axis in grid.values()]
    return [dict(zip(grid, values, strict=True)) for values in itertools.product(*axes)]


def _load(path: Path, overrides: Mapping[str, Any]) -> Study | InputError:
    """A grid often runs past the viable models. Such a point is reported, and the rest go on."""
    try:
        return load_study(path, overrides)
    except InputError as error:
        return error


def _rows(result: Result | None, study: Study | InputError) -> list[Row]:
    if result is None:
        return [{"status": "refused", "message": str(study)}]
    # An α sweep with one weight has one answer.
    designs = result.alpha_picks.values() if len(result.alpha_picks) == 1 else result.front
    rows = [solution_row(solution) for solution in designs] or [{}]
    return [{"status": result.status, **row, "message": " ".join(result.warnings)} for row in rows]
