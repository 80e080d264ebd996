"""The few things that are done to an MLflow experiment. Each can safely be done again."""

import itertools
import math
import time
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from reserve_opt.reporting import store
from reserve_opt.reporting.faults import FULL, Patience, masked
from reserve_opt.reporting.relocation import BESIDE_DATABASE
from reserve_opt.reporting.views import experiment_tags

if TYPE_CHECKING:
    from mlflow.entities import Run

Metric: TypeAlias = tuple[str, float, int]  # Key, value and step.

KEY = "reserve-opt.key"
PARENT = "mlflow.parentRunId"

_LONGEST_NAME = 250
_LONGEST_VALUE = 5000


class Tracker:
    """Use it within `faults.contained`. MLflow's global state is never used."""

    def __init__(
        self, experiment: str, folder: Path = store.FOLDER, patience: Patience = FULL
    ) -> None:
        self.client = store.open_client(folder, patience)
        self._experiment = self._experiment_id(experiment, folder)

    def start(self, name: str, tags: Mapping[str, str], seconds_ago: float = 0) -> "Run":
        return self.client.create_run(
            self._experiment,
            start_time=int(1000 * (time.time() - seconds_ago)),
            run_name=masked(name)[:_LONGEST_NAME],
            tags={key: _text(value) for key, value in tags.items()},
        )

    def find(self, tag: str, identifier: str) -> Iterator["Run"]:
        """The runs with this tag that are not deleted, newest first. Never for a user's text."""
        query = f"tags.`{tag}` = '{identifier}'"
        token = None
        while True:
            page = self.client.search_runs([self._experiment], query, page_token=token)
            yield from page
            if not (token := page.token):
                return

    def describe(self, run: "Run", parameters: Mapping[str, Any], tags: Mapping[str, str]) -> None:
        """A parameter keeps its first value, since MLflow refuses another."""
        from mlflow.entities import Param, RunTag

        self.client.log_batch(
            run.info.run_id,
            params=[Param(k, _text(v)) for k, v in parameters.items() if k not in run.data.params],
            tags=[RunTag(k, _text(v)) for k, v in tags.items() if v != run.data.tags.get(k, "")],
            synchronous=True,
        )

    def append(self, run_id: str, metrics: Iterable[Metric], after: int = 0) -> None:
        from mlflow import entities

        now = max(int(1000 * time.time()), after + 1)
        points = [entities.Metric(key, value, now, step) for key, value, step in metrics]
        self.client.log_batch(run_id, metrics=points, synchronous=True)

    def measure(self, run: "Run", metrics: Iterable[Metric]) -> None:
        """Add the points that `run` lacks. Infinity is left out: MLflow would store 1.8e308."""
        series: dict[str, dict[int, float]] = {}
        for key, value, step in metrics:
            if math.isfinite(value):
                series.setdefault(key, {})[step] = value
        # A metric cannot be deleted, but a best that no longer holds can be voided.
        series = {k: {0: math.nan} for k in run.data.metrics if k.startswith("best_")} | series
        missing: list[Metric] = []
        newest = 0
        for key, points in series.items():
            known = key in run.data.metrics
            history = self.client.get_metric_history(run.info.run_id, key) if known else []
            missing += [(key, value, step) for step, value in _missing(points, history).items()]
            newest = max([newest, *(point.timestamp for point in history)])
        self.append(run.info.run_id, missing, after=newest)

    def end(self, run: "Run", status: str) -> None:
        if run.info.status != status:  # Logging again must not lengthen the run.
            self.client.set_terminated(run.info.run_id, status)

    def _experiment_id(self, name: str, folder: Path) -> str:
        """A deleted experiment's name stays taken, so its successor gets a number."""
        from mlflow.exceptions import MlflowException

        location = None
        tags = experiment_tags(name)
        if not store.chosen_uri():
            slug = "".join(c if c.isalnum() else "-" for c in name)[:100]
            location = (folder.resolve() / slug).as_uri()
            tags = {**tags, BESIDE_DATABASE: "true"}
        for candidate in itertools.chain([name], (f"{name} {number}" for number in range(2, 1000))):
            if (experiment := self.client.get_experiment_by_name(candidate)) is None:
                try:
                    return str(self.client.create_experiment(candidate, location, tags))
                except MlflowException as error:  # Another run may just have created it.
                    if error.error_code != "RESOURCE_ALREADY_EXISTS":
                        raise
                    experiment = self.client.get_experiment_by_name(candidate)
            if experiment and experiment.lifecycle_stage == "active":
                return str(experiment.experiment_id)
        raise RuntimeError(f"Every experiment named {name} is deleted: run `mlflow gc`")


def _missing(points: Mapping[int, float], history: list[Any]) -> dict[int, float]:
    """The new steps, and the last value wherever it must go to be shown as the latest."""
    steps = {point.step for point in history}
    missing = {step: value for step, value in points.items() if step not in steps}
    latest = max(history, key=lambda point: (point.step, point.timestamp), default=None)
    last = float(points[max(points)])
    if latest and latest.step >= max(points) and repr(float(latest.value)) != repr(last):
        missing[latest.step] = last
    return missing


def _text(value: Any) -> str:
    text = ", ".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
    return masked(text)[:_LONGEST_VALUE]
