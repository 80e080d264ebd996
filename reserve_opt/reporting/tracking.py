"""Logs a run, a comparison or a sweep to MLflow, as often as need be and always to the same run."""

import contextlib
import itertools
import json
import re
import shlex
import tempfile
import uuid
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from reserve_opt.arrays import Floats
from reserve_opt.comparison import Comparison
from reserve_opt.reporting import artifacts, entries, faults, store
from reserve_opt.reporting.description import PREVIEW, describe, write_preview
from reserve_opt.reporting.entries import STOPPED, Entry, Tables
from reserve_opt.reporting.tracker import KEY, PARENT, Tracker
from reserve_opt.result import Result

if TYPE_CHECKING:
    from mlflow.entities import Run

_PART = "mlflow.reserve-opt.part"  # Which of its parent's children a run is.
_ENDINGS = {STOPPED: "KILLED", "failed": "FAILED"}


class Tracking:
    """The MLflow run of the results folder that `key` identifies. No fault of the store raises.

    `study` is the resolved study, and `folder` the store unless MLFLOW_TRACKING_URI is set.
    Each `log_` method returns the run's id or, after a warning, None.
    """

    def __init__(
        self,
        command: Literal["run", "compare", "sweep"],
        study: Mapping[str, Any],
        key: str,
        directory: Path,
        folder: Path = store.FOLDER,
        swept: Sequence[str] = (),
    ) -> None:
        self._command = command
        self._study = study
        self._key = key
        self._directory = directory
        self._folder = folder
        self._swept = list(swept)
        self._warned = False

    def begin(self) -> None:
        """Show the run as running. A fault is left for the final log to meet and report."""
        with contextlib.suppress(Exception), faults.contained(faults.BRIEF):
            tracker = self._tracker(faults.BRIEF)
            run = self._own_run(tracker, 0)
            if not _is_finished(run):
                tracker.client.update_run(run.info.run_id, "RUNNING")
                tags = {**entries.version_tags(), **self._tags(), "status": "running"}
                tracker.describe(run, self._parameters(), tags)

    def abort(self, status: Literal["FAILED", "KILLED"]) -> None:
        """End the run with nothing to report. As nothing is lost, a fault is not reported."""
        with contextlib.suppress(Exception), faults.contained(faults.BRIEF):
            tracker = self._tracker(faults.BRIEF)
            if (run := next(tracker.find(KEY, self._key), None)) and not _is_finished(run):
                tracker.describe(run, {}, {"status": "failed" if status == "FAILED" else STOPPED})
                tracker.end(run, status)

    def log_run(self, result: Result) -> str | None:
        return self._log(entries.of_result(self._name(), self._study, result, self._directory))

    def log_sweep(
        self,
        grid: Mapping[str, Sequence[Any]],
        points: Sequence[tuple[Tables, Tables, Result]],
        complete: bool,
    ) -> str | None:
        """Each point is its swept values, its resolved study and its result."""
        self._swept = list(grid)
        parent = Entry(
            self._name(),
            "complete" if complete else STOPPED,
            {**self._parameters(), **grid},
            tags=entries.version_tags(),
            seconds=sum(result.seconds for *_, result in points),
            files=artifacts.files_in(self._directory, lambda name: name.startswith("point-")),
            tables={"sweep_table.json": [entries.point_row(v, result) for v, _, result in points]},
            picture="sweep.png",
        )
        children = (
            entries.of_result(_point_name(values), study, result, result.directory)
            for values, study, result in points
        )
        return self._log(parent, children)

    def log_comparison(
        self,
        studies: Mapping[str, Tables],
        comparison: Comparison,
        series: Sequence[Sequence[tuple[int, float]]],
        complete: bool,
        fronts: Sequence[Floats] = (),
    ) -> str | None:
        """`studies` has each algorithm's resolved study.

        `series` has each run's best so far, and `fronts` its last front, in natural signs.
        """
        name = f"{comparison.name}, reference"
        reference = entries.front_of(name, self._study, comparison.reference_front)
        parent = Entry(
            self._name(),
            "complete" if complete else STOPPED,
            {**self._parameters(), "algorithms": list(studies)},
            tags={"backend": comparison.backend, **entries.version_tags()},
            seconds=sum(row["seconds"] for row in comparison.runs),
            files=artifacts.files_in(self._directory),
            tables={"summary_table.json": comparison.summary, **reference.get("tables", {})},
            picture="curves.png",
            notes=comparison.notes,
            draw=reference.get("draw"),
        )
        runs = itertools.zip_longest(comparison.runs, series, fronts)
        children = (
            entries.of_seed(studies[row["algorithm"]], comparison, row, points, front, complete)
            for row, points, front in runs
        )
        return self._log(parent, children)

    def _log(self, entry: Entry, children: Iterable[Entry] = ()) -> str | None:
        try:
            with faults.contained(faults.FULL):
                tracker = self._tracker(faults.FULL)
                run = self._own_run(tracker, entry.seconds)
                if entry.status != STOPPED or not _is_finished(run):
                    _write_children(tracker, run.info.run_id, children)
                    write_entry(tracker, run, replace(entry, tags={**entry.tags, **self._tags()}))
                return str(run.info.run_id)
        except Exception as error:  # Whatever is wrong with the store, the results must survive it.
            if not self._warned:
                self._warned = True
                command = f"reserve-opt log {shlex.quote(str(self._directory))}"
                faults.warn_not_logged(error, f"Its results are saved. Log them later: {command}")
            return None

    def _tracker(self, patience: faults.Patience) -> Tracker:
        return Tracker(self._study["problem"]["kind"], self._folder, patience)

    def _own_run(self, tracker: Tracker, seconds: float) -> "Run":
        found = next(tracker.find(KEY, self._key), None)
        return found or tracker.start(self._name(), {KEY: self._key}, seconds)

    def _name(self) -> str:
        algorithm = self._study["algorithm"]
        what = {
            "run": f"{algorithm['name']}, seed {algorithm['seed']}",
            "compare": "comparison",
            "sweep": f"sweep of {', '.join(map(_short, self._swept))}",
        }
        return f"{self._study['name']} ({what[self._command]})"

    def _tags(self) -> dict[str, str]:
        return {
            "study": self._study["name"],
            "directory": str(self._directory.resolve()),
            "mlflow.source.name": f"reserve-opt {self._command}",
            "mlflow.source.type": "LOCAL",
        }

    def _parameters(self) -> dict[str, Any]:
        """Without those that differ among the children."""
        varied = ["algorithm"] if self._command == "compare" else self._swept
        return {
            key: value
            for key, value in entries.parameters_of(self._study).items()
            if key not in varied and key.partition(".")[0] not in varied
        }


def _is_finished(run: "Run") -> bool:
    """An earlier copy of its folder shares the run, and must not take it back."""
    return bool(run.info.status == "FINISHED")


def _point_name(values: Tables) -> str:
    return ", ".join(f"{_short(key)} = {value}" for key, value in values.items())


def _short(key: str) -> str:
    """The UI's column of names is narrow."""
    return re.sub(r"^(model|problem)\.", "", key)


def _write_children(tracker: Tracker, parent: str, children: Iterable[Entry]) -> None:
    known = {run.data.tags.get(_PART): run for run in tracker.find(PARENT, parent)}
    seen: dict[str, int] = {}
    for child in children:
        seen[child.name] = seen.get(child.name, 0) + 1  # A grid may hold a value twice.
        part = uuid.uuid5(uuid.NAMESPACE_OID, f"{seen[child.name]} {child.name}").hex
        tags = {PARENT: parent, _PART: part}
        write_entry(
            tracker, known.get(part) or tracker.start(child.name, tags, child.seconds), child
        )


def write_entry(tracker: Tracker, run: "Run", entry: Entry) -> None:
    """The status comes last, so a run that looks ended is whole."""
    tables = {name: rows for name, rows in entry.tables.items() if rows}
    with tempfile.TemporaryDirectory() as scratch:
        for name, rows in tables.items():
            artifacts.write_table(Path(scratch, name), rows)
        if entry.draw:
            entry.draw(Path(scratch))
        if picture := {**entry.files, **artifacts.files_in(Path(scratch))}.get(entry.picture):
            write_preview(picture, Path(scratch))
        files = {**entry.files, **artifacts.files_in(Path(scratch))}
        artifacts.upload(tracker.client, run, files)
    first_table = next(iter(tables.values()), ())
    tags = {
        "mlflow.note.content": describe(
            run.info.run_id, first_table, PREVIEW in files, entry.notes
        ),
        "mlflow.loggedArtifacts": json.dumps([{"path": name, "type": "table"} for name in tables]),
    }
    tracker.measure(run, entry.metrics)
    tracker.describe(run, entry.parameters, {**entry.tags, **tags, "status": entry.status})
    tracker.end(run, _ENDINGS.get(entry.status, "FINISHED"))
