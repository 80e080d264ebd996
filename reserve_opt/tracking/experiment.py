"""Writes entries to the runs of an MLflow experiment. Each step is idempotent."""

import itertools
import json
import math
import tempfile
import time
import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING, Any

from reserve_opt.results.records import Row
from reserve_opt.results.tables import columns_of
from reserve_opt.tracking import store
from reserve_opt.tracking.description import PREVIEW, describe, write_preview
from reserve_opt.tracking.entries import STOPPED, Entry, Metric, files_in
from reserve_opt.tracking.faults import LONG_TIMEOUTS, Timeouts, masked
from reserve_opt.tracking.ui import experiment_tags, outdated_tags

KEY = "reserve-opt.key"
PARENT = "mlflow.parentRunId"

_PART = "mlflow.reserve-opt.part"  # Which of its parent's children a run is.
_UPLOADED = "mlflow.reserve-opt.files"  # The UI hides tags that begin with "mlflow.".
_ENDINGS = {STOPPED: "KILLED", "failed": "FAILED"}
_LONGEST_NAME = 250
_LONGEST_VALUE = 5000

if TYPE_CHECKING:
    from mlflow import MlflowClient
    from mlflow.entities import Run


class Experiment:
    """An MLflow experiment, found or created by name. Use it within `faults.mlflow_settings`.

    With a `host`, which is a run of the user's, runs nest under that one and in its experiment.
    With `objectives`, the UI gets a saved view of them. MLflow's global state is never changed.
    """

    def __init__(
        self,
        experiment: str,
        folder: Path = store.FOLDER,
        timeouts: Timeouts = LONG_TIMEOUTS,
        host: store.Host | None = None,
        objectives: Sequence[str] | None = None,
    ) -> None:
        self.client = store.open_client(folder, timeouts, host)
        self._host = host
        self._id = (
            host.experiment_id if host else self._experiment_id(experiment, folder, objectives)
        )

    def start(self, name: str, tags: Mapping[str, str], seconds_ago: float = 0) -> "Run":
        if self._host:
            tags = {PARENT: self._host.run_id, **tags}
        return self.client.create_run(
            self._id,
            start_time=int(1000 * (time.time() - seconds_ago)),
            run_name=masked(name)[:_LONGEST_NAME],
            tags={key: _text(value) for key, value in tags.items()},
        )

    def rename(self, run: "Run", name: str) -> None:
        self.client.update_run(run.info.run_id, name=masked(name)[:_LONGEST_NAME])

    def find(self, tag: str, identifier: str) -> Iterator["Run"]:
        """Yield the live runs with this tag, newest first. `identifier` is not escaped."""
        query = f"tags.`{tag}` = '{identifier}'"
        token = None
        while True:
            page = self.client.search_runs([self._id], query, page_token=token)
            yield from page
            if not (token := page.token):
                return

    def write(self, run: "Run", entry: Entry) -> None:
        """Write an entry to a run. The status comes last, so a run that looks ended is whole."""
        tables = {name: rows for name, rows in entry.tables.items() if rows}
        with tempfile.TemporaryDirectory() as scratch:
            for name, rows in tables.items():
                _write_table(Path(scratch, name), rows)
            if entry.draw:
                entry.draw(Path(scratch))
            if picture := {**entry.files, **files_in(Path(scratch))}.get(entry.picture):
                write_preview(picture, Path(scratch))
            files = {**entry.files, **files_in(Path(scratch))}
            _upload(self.client, run, files)
        first_table = next(iter(tables.values()), ())
        description = describe(run.info.run_id, first_table, PREVIEW in files, entry.notes)
        logged = [{"path": name, "type": "table"} for name in tables]
        tags = {"mlflow.note.content": description, "mlflow.loggedArtifacts": json.dumps(logged)}
        self._log_new_metrics(run, entry.metrics)
        self.describe(run, entry.parameters, {**entry.tags, **tags, "status": entry.status})
        self.end(run, _ENDINGS.get(entry.status, "FINISHED"))

    def write_children(self, parent: str, children: Iterable[Entry]) -> None:
        known = {run.data.tags.get(_PART): run for run in self.find(PARENT, parent)}
        seen: dict[str, int] = {}
        for child in children:
            seen[child.part] = seen.get(child.part, 0) + 1  # A grid may hold a value twice.
            part = uuid.uuid5(uuid.NAMESPACE_OID, f"{seen[child.part]} {child.part}").hex
            tags = {PARENT: parent, _PART: part}
            self.write(known.get(part) or self.start(child.name, tags, child.seconds), child)

    def describe(self, run: "Run", parameters: Mapping[str, Any], tags: Mapping[str, str]) -> None:
        """Log parameters and tags. A parameter keeps its first value, as MLflow refuses another."""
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

    def _log_new_metrics(self, run: "Run", metrics: Iterable[Metric]) -> None:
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

    def _experiment_id(self, name: str, folder: Path, objectives: Sequence[str] | None) -> str:
        """Find or create the experiment. A deleted one keeps its name, so the next is numbered."""
        from mlflow.exceptions import MlflowException

        artifacts = None
        tags = experiment_tags(objectives)
        if not store.chosen_uri():
            slug = "".join(c if c.isalnum() else "-" for c in name)[:100]
            artifacts = (folder.resolve() / slug).as_uri()
            tags = {**tags, store.BESIDE_DATABASE: "true"}
        for candidate in itertools.chain([name], (f"{name} {number}" for number in range(2, 1000))):
            if (experiment := self.client.get_experiment_by_name(candidate)) is None:
                try:
                    return str(self.client.create_experiment(candidate, artifacts, tags))
                except MlflowException as error:  # Another run may just have created it.
                    if error.error_code != "RESOURCE_ALREADY_EXISTS":
                        raise
                    experiment = self.client.get_experiment_by_name(candidate)
            if experiment and experiment.lifecycle_stage == "active":
                for key, value in outdated_tags(experiment.tags, objectives).items():
                    self.client.set_experiment_tag(experiment.experiment_id, key, value)
                return str(experiment.experiment_id)
        raise RuntimeError(f"Every experiment named {name} is deleted: run `mlflow gc`")


def _missing(points: Mapping[int, float], history: list[Any]) -> dict[int, float]:
    """Return the points to log: the new steps, and a changed last value at the latest step."""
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


def _write_table(path: Path, rows: Sequence[Row]) -> None:
    """Write a table in the UI's format. MLflow's `log_table` would append to an earlier one."""
    columns = columns_of(rows)
    data = [[_readable(row.get(column)) for column in columns] for row in rows]
    path.write_text(json.dumps({"columns": columns, "data": data}), encoding="utf-8")


def _upload(client: "MlflowClient", run: "Run", files: Mapping[str, Path]) -> None:
    """Replace what was uploaded before. Whatever the user has added to the run stays."""
    from mlflow.store.artifact.artifact_repository_registry import get_artifact_repository

    repository = get_artifact_repository(run.info.artifact_uri, tracking_uri=client.tracking_uri)
    for name in set(run.data.tags.get(_UPLOADED, "").splitlines()) - set(files):
        _delete(repository, name)
    if files or _UPLOADED in run.data.tags:
        client.set_tag(run.info.run_id, _UPLOADED, "\n".join(n for n in files if "/" not in n))
    for name, path in files.items():
        repository.log_artifact(str(path), name.rpartition("/")[0] or None)


def _delete(repository: Any, name: str) -> None:
    if name != PurePosixPath(name).name or name.startswith("."):
        return  # The tag was edited: only a plain file name is ours.
    if folder := getattr(repository, "artifact_dir", None):
        Path(folder, name).unlink(missing_ok=True)  # MLflow would decode a % in the path twice.
    elif name in [artifact.path for artifact in repository.list_artifacts()]:
        repository.delete_artifacts(name)


def _readable(value: Any) -> Any:
    """Round a number to six digits for the UI. The CSV files keep full precision."""
    if isinstance(value, float):
        return float(f"{value:.6g}") if math.isfinite(value) else None
    return value
