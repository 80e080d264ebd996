"""Parameter sweeps: solves a study at each point of a full factorial grid of its keys.

Each point is a study with a subfolder of its own, and may run on a Dask worker.
"""

import itertools
import json
import math
import os
import tomllib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Unpack

import numpy as np

from reserve_opt.errors import InputError
from reserve_opt.files import without_password
from reserve_opt.plots.style import save
from reserve_opt.problems import protocols
from reserve_opt.problems.kinds import KINDS
from reserve_opt.problems.solution import no_progress, solution_row
from reserve_opt.results.checkpoints import remove_checkpoint
from reserve_opt.results.folders import STUDY
from reserve_opt.results.records import Result, Row, Sweep
from reserve_opt.results.storage import RESULT, finished_result, publish, read_result
from reserve_opt.results.tables import write_csv
from reserve_opt.studies.outputs import render_result
from reserve_opt.studies.search.control import SearchControl
from reserve_opt.studies.search_and_confirm import confirm, run_search
from reserve_opt.studies.study_file import Study, load_study, parse_override, saved_kind
from reserve_opt.studies.study_folder import Options, StudyFolder, create_folder, executing
from reserve_opt.toml_text import parse_toml, read_toml

MAX_POINTS = 10_000


def sweep(
    path: str | os.PathLike[str],
    grid: Mapping[str, Sequence[Any]],
    *,
    overrides: Mapping[str, Any] | None = None,
    out: str | os.PathLike[str] | None = None,
    **options: Unpack[Options],
) -> Sweep:
    """Solve a study for each combination of the values of some keys.

    Each point is confirmed, and saved in a folder of its own. A point that is not valid, such as a
    model that cannot persist, is listed as refused with its reason, and the rest go on.

    Args:
        path: The study file.
        grid: The values of each key, such as `{"algorithm.seed": [1, 2, 3]}`. It may have up to
            10,000 points.
        overrides: Keys to change, such as `{"algorithm.seed": 2}`. By default there are none.
        out: A new or empty folder for the results. By default a new one is made in `results/`.
        **options: `tracking`, `time_limit`, `workers`, `scheduler`, `stop` and `progress`, which
            `run_study` explains. None of them changes a result.

    Returns:
        One table of all the designs found, and each point's result.

    Raises:
        InputError: If no point is valid, or `out` already holds something.
        ClusterError: If the Dask cluster is lost.

    Examples:
        >>> import reserve_opt as ro
        >>> grid = {"problem.loss": [0, 0.1]}
        >>> swept = ro.sweep("problems/cluster-sizes.toml", grid, tracking=False)
        >>> [round(row["cost"], 2) for row in swept.table]
        [4.0, 4.55]
    """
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
    with executing(options) as execution:
        return complete(create_folder(execution, "sweep", first, out, arguments, studies), studies)


def complete(folder: StudyFolder, studies: Mapping[str, Study] | None = None) -> Sweep:
    """Solve the points that the folder still lacks. Those not in `studies` are loaded from it."""
    with folder.in_use():
        names = _valid_points(folder.arguments)
        waiting = [name for name in names if not finished_result(folder.directory / name)]
        folder.progress("Sweeping", done := len(names) - len(waiting), len(names))
        for name, (result, files) in folder.run_parts(_tasks(folder, waiting, dict(studies or {}))):
            publish(folder.directory / name, result, files)
            if not result.interrupted:
                remove_checkpoint(folder.checkpoint(name))
                folder.progress("Sweeping", done := done + 1, len(names))
        return log(folder)


def is_finished(directory: Path, arguments: Mapping[str, Any]) -> bool:
    return all(finished_result(directory / name) for name in _valid_points(arguments))


def _valid_points(arguments: Mapping[str, Any]) -> list[str]:
    return [name for name in _points(arguments["grid"]) if name not in arguments["refusals"]]


def log(folder: StudyFolder) -> Sweep:
    """Write the table and the plots of the points so far, and log them if tracking is on."""
    directory = folder.directory
    swept = read_sweep(directory, folder.arguments)
    write_csv(directory / "sweep.csv", swept.table)
    for name, figure in swept.figures().items():
        save(figure, directory / f"{name}.png", read_toml(directory / STUDY)["name"])
    if not folder.tracking:
        return swept
    folder.progress("Logging", 0, None)
    grid = folder.arguments["grid"]
    children = [
        (point, read_toml(directory / name / STUDY), result)
        for (name, point), result in zip(_points(grid).items(), swept.results, strict=True)
        if result
    ]
    run_id = folder.tracking.log_sweep(grid, children, complete=not swept.interrupted)
    return replace(swept, mlflow_run_id=run_id)


def read_sweep(directory: Path, arguments: Mapping[str, Any]) -> Sweep:
    """Build a `Sweep` from its results folder and the `arguments` in its manifest."""
    refusals = arguments["refusals"]
    points = _points(arguments["grid"])
    results = {
        name: read_result(directory / name) if (directory / name / RESULT).exists() else None
        for name in points
    }
    table = tuple(
        {"point": number, **point, **row}
        for number, (name, point) in enumerate(points.items(), start=1)
        for row in _rows(results[name], refusals.get(name))
    )
    finished = sum(not result.interrupted for result in results.values() if result)
    interrupted = finished + len(refusals) < len(points)
    labels = dict(KINDS.find_or_plain(saved_kind(directory)).LABELS)
    return Sweep(
        table, tuple(results.values()), directory, interrupted, None, tuple(points.values()), labels
    )


def _solve_point(study: Study, control: SearchControl) -> tuple[Result, dict[str, bytes]]:
    result = confirm(run_search(study, control, no_progress), no_progress)
    return render_result(study, result, no_progress)


def _tasks(
    folder: StudyFolder, names: Sequence[str], loaded: dict[str, Study]
) -> Iterator[tuple[str, str, Callable[[SearchControl], tuple[Result, dict[str, bytes]]]]]:
    """Yield each point's task for `run_parts`. A study is loaded only when its turn comes."""
    # Points that differ only in their algorithm share a problem, and so its simulations.
    shares = all(key.startswith("algorithm.") for key in folder.arguments["grid"])
    problem = None
    for name in names:
        study = loaded.pop(name, None) or folder.load_study(name)
        simulator = protocols.simulator_of(study.problem)
        # Do not share the problem where "auto" chooses a back end, since a point's rounding errors
        # would then depend on earlier points.
        if problem is None or not shares or (simulator and simulator.has_choice(problem.backend)):
            problem = study.problem
        yield name, name, partial(_solve_point, replace(study, problem=problem))


def _points(grid: Mapping[str, Sequence[Any]]) -> dict[str, Row]:
    """Return the values of the keys at each point, by the name of the point's folder."""
    combinations = enumerate(itertools.product(*checked_grid(grid).values()), start=1)
    return {f"point-{n}": dict(zip(grid, values, strict=True)) for n, values in combinations}


def _as_json(grid: Mapping[str, Sequence[Any]]) -> dict[str, list[Any]]:
    """Return the grid as the manifest keeps it. Each point's study file has the exact values."""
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


def checked_grid(grid: Mapping[str, Sequence[Any]]) -> dict[str, list[Any]]:
    if any(isinstance(values, str) or not hasattr(values, "__len__") for values in grid.values()):
        raise InputError(f"grid = {dict(grid)} must give a list of values for each key.")
    count = math.prod(map(len, grid.values())) if grid else 0
    if not 0 < count <= MAX_POINTS:
        raise InputError(f"A sweep needs from 1 to {MAX_POINTS:,} points, and this has {count:,}.")
    axes = [[v.item() if isinstance(v, np.generic) else v for v in axis] for axis in grid.values()]
    return dict(zip(grid, axes, strict=True))


def parse_axis(assignment: str) -> tuple[str, list[Any]]:
    """Split `key=a,b,c`, or `key=first:last:count` for evenly spaced numbers."""
    key, _, text = assignment.partition("=")
    if not text:
        raise InputError(f"--over {assignment} has no values: write it like algorithm.seed=1,2,3.")
    if text.count(":") == 2:
        return key.strip(), _evenly_spaced(text)
    try:
        return key.strip(), parse_toml(f"values = [{text}]", key.strip())["values"]
    except tomllib.TOMLDecodeError:
        return key.strip(), [parse_override(f"{key}={value}")[1] for value in text.split(",")]


def _evenly_spaced(text: str) -> list[Any]:
    first, last, count = text.split(":")
    try:
        values = np.linspace(float(first), float(last), min(int(count), MAX_POINTS + 1))
    except (ValueError, OverflowError):
        raise InputError(f"{text} must be first:last:count, such as 0.3:0.7:5.") from None
    rounded = [float(f"{value:.12g}") for value in values]
    return [int(value) for value in rounded] if all(v.is_integer() for v in rounded) else rounded
