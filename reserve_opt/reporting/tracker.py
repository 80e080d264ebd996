"""The few things that are done to an MLflow experiment. MLflow's global state is never used."""

import contextlib
import itertools
import math
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

from reserve_opt.reporting import store

Metric: TypeAlias = tuple[str, float, int]  # Key, value and step.

_LONGEST_NAME, _LONGEST_VALUE = 250, 5000
_CLASSIC_VIEW = {"mlflow.experimentKind": "custom_model_development"}


class Tracker:
    def __init__(self, experiment: str) -> None:
        self.client = store.open_client()
        self._experiment = self._experiment_id(experiment)

    def start(self, name: str, tags: Mapping[str, str], seconds_ago: float = 0) -> str:
        run = self.client.create_run(
            self._experiment,
            start_time=int(1000 * (time.time() - seconds_ago)),
            run_name=name[:_LONGEST_NAME],
            tags={key: value[:_LONGEST_VALUE] for key, value in tags.items() if value},
        )
        return str(run.info.run_id)

    @contextlib.contextmanager
    def run(
        self,
        name: str,
        tags: Mapping[str, str],
        parent: str | None = None,
        seconds: float = 0,
        failed: bool = False,
    ) -> Iterator[str]:
        """A run that took `seconds`. It is marked as failed if it did, or if logging it does."""
        run_id = self.start(name, {**tags, "mlflow.parentRunId": parent or ""}, seconds)
        status = "FAILED"
        try:
            yield run_id
            status = "FAILED" if failed else "FINISHED"
        finally:
            self.client.set_terminated(run_id, status)

    def log(
        self, run_id: str, parameters: Mapping[str, Any], metrics: Iterable[Metric] = ()
    ) -> None:
        """Metrics that are not finite are left out, since MLflow would store 1.8e308."""
        from mlflow import entities

        now = int(1000 * time.time())
        self.client.log_batch(
            run_id,
            params=[entities.Param(key, _text(value)) for key, value in parameters.items()],
            metrics=[
                entities.Metric(k, v, now, step) for k, v, step in metrics if math.isfinite(v)
            ],
        )

    def log_files(self, run_id: str, paths: Iterable[Path]) -> None:
        for path in paths:
            self.client.log_artifact(run_id, str(path))

    def log_table(self, run_id: str, name: str, rows: Sequence[Mapping[str, Any]]) -> None:
        """For the UI to show. MLflow rounds it, so the CSV files are the record."""
        if rows:
            self.client.log_table(
                run_id, {key: [row[key] for row in rows] for key in rows[0]}, name
            )

    def _experiment_id(self, name: str) -> str:
        """A deleted experiment's name stays taken, so its successor gets a number."""
        from mlflow.exceptions import MlflowException

        folder = store.FOLDER / "".join(c if c.isalnum() else "-" for c in name)[:100]
        location = None if store.chosen_uri() else folder.resolve().as_uri()
        for candidate in itertools.chain([name], (f"{name} {number}" for number in range(2, 1000))):
            if (experiment := self.client.get_experiment_by_name(candidate)) is None:
                try:
                    return str(self.client.create_experiment(candidate, location, _CLASSIC_VIEW))
                except MlflowException:  # Another run may just have created it.
                    if (experiment := self.client.get_experiment_by_name(candidate)) is None:
                        raise
            if experiment.lifecycle_stage == "active":
                return str(experiment.experiment_id)
        raise RuntimeError(f"Every experiment named {name} is deleted: run `mlflow gc`")


def _text(value: Any) -> str:
    text = ", ".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
    return text[:_LONGEST_VALUE]
