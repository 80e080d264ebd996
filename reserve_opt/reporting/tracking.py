"""Logs finished runs, comparisons and sweeps to MLflow."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from reserve_opt.comparison import Comparison
from reserve_opt.files.results import solution_row
from reserve_opt.reporting.tracker import Metric, Tracker
from reserve_opt.result import Result, versions

NOT_LOGGED = "The run was not logged to MLflow"

Tables = Mapping[str, Any]


def attempt(log: Callable[[], str], directory: Path) -> str | None:
    """The id that `log` returns or, after a warning, None."""
    try:
        return log()
    except Exception as error:  # Whatever is wrong with the store, the results must survive it.
        cause = (str(error) or repr(error)).splitlines()[0]
        warnings.warn(
            f"{NOT_LOGGED}: {cause}. Its results are in {directory}.", RuntimeWarning, stacklevel=3
        )
        return None


def log_run(study: Tables, result: Result) -> str:
    name = f"{study['name']} ({study['algorithm']['name']}, seed {result.seed})"
    return _log_result(Tracker(study["problem"]["kind"]), name, study, result, parent=None)


def log_sweep(
    grid: Mapping[str, Sequence[Any]],
    points: Sequence[tuple[Tables, Tables, Result]],
    directory: Path,
) -> str:
    """Each point is its swept values, its resolved study and its result."""
    first = points[0][1]
    tracker = Tracker(first["problem"]["kind"])
    with tracker.run(f"{first['name']} (sweep of {', '.join(grid)})", _version_tags()) as parent:
        tracker.log(parent, {**_parameters(first), **grid})
        tracker.log_files(parent, [directory / "sweep.csv", directory / "sweep.png"])
        for values, study, result in points:
            name = ", ".join(f"{key} = {value}" for key, value in values.items())
            _log_result(tracker, name, study, result, parent)
    return parent


def log_comparison(
    studies: Mapping[str, Tables],
    comparison: Comparison,
    series: Sequence[Sequence[tuple[int, float]]],
) -> str:
    """`studies` has each algorithm's resolved study, and `series` each run's best so far."""
    first = next(iter(studies.values()))
    tracker = Tracker(first["problem"]["kind"])
    tags = {
        **_version_tags(),
        "backend": comparison.backend,
        "mlflow.note.content": "\n\n".join(comparison.notes),
    }
    with tracker.run(f"{comparison.name} (comparison)", tags) as parent:
        shared = {name: table for name, table in first.items() if name != "algorithm"}
        tracker.log(parent, {**_parameters(shared), "algorithms": list(studies)})
        tracker.log_files(parent, comparison.directory.iterdir() if comparison.directory else [])
        tracker.log_table(parent, "summary_table.json", comparison.summary)
        for row, points in zip(comparison.runs, series, strict=True):
            name = f"{row['algorithm']}, seed {row['seed']}"
            tags = {"status": row["status"], "backend": comparison.backend, "error": row["error"]}
            with tracker.run(
                name, tags, parent, row["seconds"], failed=bool(row["error"])
            ) as child:
                metrics = [
                    (f"search/{comparison.indicator}", value, step) for step, value in points
                ]
                last = row["evaluations"]
                metrics += [
                    (key if key in ("evaluations", "seconds") else f"search/{key}", value, last)
                    for key, value in row.items()
                    if isinstance(value, int | float) and key not in ("seed", comparison.indicator)
                ]
                parameters = {
                    **_parameters(studies[row["algorithm"]]),
                    "algorithm.seed": row["seed"],
                }
                tracker.log(child, parameters, metrics)
    return parent


def _log_result(
    tracker: Tracker, name: str, study: Tables, result: Result, parent: str | None
) -> str:
    assert result.directory is not None
    tags = {"status": result.status, "backend": result.backend, **_version_tags()}
    tags["directory"] = str(result.directory.resolve())
    tags["mlflow.note.content"] = "\n\n".join([*result.notes, *result.warnings])
    with tracker.run(name, tags, parent, result.seconds) as run_id:
        tracker.log(run_id, _parameters(study), _metrics(result))
        tracker.log_files(run_id, result.directory.iterdir())
        tracker.log_table(run_id, "front_table.json", [solution_row(s) for s in result.front])
    return run_id


def _version_tags() -> dict[str, str]:
    return {f"version.{name}": version for name, version in versions().items()}


def _parameters(study: Tables) -> dict[str, Any]:
    tables = {name: table for name, table in study.items() if isinstance(table, Mapping)}
    return {f"{name}.{key}": value for name in tables for key, value in tables[name].items()}


def _metrics(result: Result) -> Iterator[Metric]:
    """The search's series go under `search/`, apart from the confirmed values."""
    for point in result.convergence:
        step = int(point["evaluations"])
        yield from ((f"search/{k}", v, step) for k, v in point.items() if k != "evaluations")
    yield "evaluations", result.evaluations, 0
    yield "seconds", result.seconds, 0
    yield "front_size", len(result.front), 0
    if result.coverage is not None:
        yield "coverage", result.coverage, 0
    for name, direction in result.directions.items() if result.front else ():
        best = min if direction == "minimize" else max
        yield f"best_{name}", best(solution.objectives[name] for solution in result.front), 0
