"""Logs a finished run to MLflow."""

import itertools
import math
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from reserve_opt.files.results import solution_row
from reserve_opt.reporting import store
from reserve_opt.result import Result

if TYPE_CHECKING:
    from mlflow import MlflowClient

_LONGEST_VALUE = 5000
_CLASSIC_VIEW = {"mlflow.experimentKind": "custom_model_development"}


def log_run(study: Mapping[str, Any], result: Result, directory: Path) -> str:
    """Log the resolved study, its result and its folder. Returns the run's id."""
    client = store.open_client()
    from mlflow.entities import Metric, Param

    now = int(time.time() * 1000)
    run_id: str = client.create_run(
        _experiment(client, study["problem"]["kind"]),
        start_time=now - int(result.seconds * 1000),
        run_name=f"{study['name']} ({study['algorithm']['name']}, seed {result.seed})"[:250],
        tags=_tags(result, directory),
    ).info.run_id
    status = "FAILED"
    try:
        client.log_batch(
            run_id,
            params=[Param(key, value) for key, value in _parameters(study)],
            metrics=[Metric(key, value, now, step) for key, value, step in _metrics(result)],
        )
        client.log_artifacts(run_id, str(directory))
        if rows := [solution_row(solution) for solution in result.front]:
            columns = {name: [row[name] for row in rows] for name in rows[0]}
            client.log_table(run_id, columns, "front_table.json")
        status = "FINISHED"
    finally:
        client.set_terminated(run_id, status)
    return run_id


def _experiment(client: "MlflowClient", name: str) -> str:
    """A deleted experiment's name stays taken, so its successor gets a number."""
    from mlflow.exceptions import MlflowException

    for candidate in itertools.chain([name], (f"{name} {number}" for number in range(2, 1000))):
        if (experiment := client.get_experiment_by_name(candidate)) is None:
            location = None if store.chosen_uri() else (store.FOLDER / name).resolve().as_uri()
            try:
                return str(client.create_experiment(candidate, location, _CLASSIC_VIEW))
            except MlflowException:  # Another run may just have created it.
                if (experiment := client.get_experiment_by_name(candidate)) is None:
                    raise
        if experiment.lifecycle_stage == "active":
            return str(experiment.experiment_id)
    raise RuntimeError(f"Every experiment named {name} is deleted: run `mlflow gc`")


def _tags(result: Result, directory: Path) -> dict[str, str]:
    tags = {"status": result.status, "backend": result.backend}
    tags |= {f"version.{name}": version for name, version in result.versions.items()}
    tags["directory"] = str(directory.resolve())
    tags["mlflow.note.content"] = "\n\n".join([*result.notes, *result.warnings])[:_LONGEST_VALUE]
    return tags


def _parameters(study: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    for name, table in study.items():
        if isinstance(table, Mapping):
            for key, value in table.items():
                text = ", ".join(map(str, value)) if isinstance(value, tuple) else str(value)
                yield f"{name}.{key}", text[:_LONGEST_VALUE]


def _metrics(result: Result) -> Iterator[tuple[str, float, int]]:
    """The search's series go under `search/`, apart from the confirmed values."""
    for point in result.convergence:
        for key, value in point.items():
            if key != "evaluations" and math.isfinite(value):
                yield f"search/{key}", value, int(point["evaluations"])
    summary = {"evaluations": result.evaluations, "seconds": result.seconds}
    summary["front_size"] = len(result.front)
    if result.coverage is not None:
        summary["coverage"] = result.coverage
    for name, direction in result.directions.items() if result.front else ():
        best = min if direction == "minimize" else max
        summary[f"best_{name}"] = best(solution.objectives[name] for solution in result.front)
    yield from ((key, value, 0) for key, value in summary.items() if math.isfinite(value))
