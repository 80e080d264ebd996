"""Logs a run, a sweep or a comparison to MLflow, and with `log_report` any folder of files.

A results folder has one MLflow run, found by a key in its tags. Logging again updates that run.
"""

import contextlib
import os
import shlex
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from reserve_opt.errors import InputError
from reserve_opt.problems.kinds import KINDS
from reserve_opt.results.comparisons import Comparison
from reserve_opt.results.records import Result
from reserve_opt.tracking import entries, faults, store
from reserve_opt.tracking.entries import STOPPED, Entry, Tables, files_in, version_tags
from reserve_opt.tracking.experiment import KEY, Experiment
from reserve_opt.tracking.faults import masked

if TYPE_CHECKING:
    from mlflow.entities import Run


class StudyLogger:
    """The MLflow run of the results folder that `key` identifies. No fault of the store raises.

    `study` is the resolved study, and `directory` is its results folder. `folder` holds MLflow's
    store, unless MLFLOW_TRACKING_URI is set or the user has an active run. `swept` names the keys
    that a sweep varies. Each `log_` method returns the run's id or, after a warning, None.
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
        self._host = store.enclosing_run()  # The user's active run, if any. Ours nests under it.
        self.is_folder_kept = True  # `solve` clears it if the results folder is temporary.

    def begin(self) -> None:
        """Show the run as running. A fault is left for the final log to meet and report."""
        with contextlib.suppress(Exception), faults.mlflow_settings(faults.SHORT_TIMEOUTS):
            experiment = self._experiment(faults.SHORT_TIMEOUTS)
            run = self._own_run(experiment, 0)
            if not _is_finished(run):
                experiment.client.update_run(run.info.run_id, "RUNNING")
                tags = {**version_tags(), **self._tags(), "status": "running"}
                experiment.describe(run, self._parameters(), tags)

    def abort(self, status: Literal["FAILED", "KILLED"]) -> None:
        """End the run with nothing to report. As nothing is lost, a fault is not reported."""
        with contextlib.suppress(Exception), faults.mlflow_settings(faults.SHORT_TIMEOUTS):
            experiment = self._experiment(faults.SHORT_TIMEOUTS)
            if (run := next(experiment.find(KEY, self._key), None)) and not _is_finished(run):
                tags = {"status": "failed" if status == "FAILED" else STOPPED}
                experiment.describe(run, {}, tags)
                experiment.end(run, status)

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
        parent, children = entries.of_sweep(self._parent(grid, complete), self._directory, points)
        return self._log(parent, children)

    def log_comparison(
        self,
        studies: Mapping[tuple[str, str], Tables],
        comparison: Comparison,
        series: Sequence[Sequence[tuple[int, float]]],
    ) -> str | None:
        """`studies` are by problem and algorithm. `series` has each run's indicator so far."""
        algorithms = list(dict.fromkeys(algorithm for _, algorithm in studies))
        problems = [row["problem"] for row in comparison.problems]
        varied = {"algorithms": algorithms} | ({"problems": problems} if problems[1:] else {})
        parent = self._parent(varied, not comparison.interrupted)
        parent = entries.of_comparison(parent, self._directory, comparison)
        return self._log(parent, entries.of_seeds(studies, comparison, series))

    def _parent(self, varied: Mapping[str, Any], complete: bool) -> Entry:
        status = "complete" if complete else STOPPED
        return Entry(self._name(), status, {**self._parameters(), **varied}, version_tags())

    def _log(self, entry: Entry, children: Iterable[Entry] = ()) -> str | None:
        """Write the run and its children. A stopped study does not overwrite a finished run."""
        try:
            with faults.mlflow_settings(faults.LONG_TIMEOUTS):
                experiment = self._experiment(faults.LONG_TIMEOUTS)
                run = self._own_run(experiment, entry.seconds)
                if entry.status != STOPPED or not _is_finished(run):
                    # Rename the run only if it still has its first name, so a user's rename stays.
                    # Names are stored `masked`, which means with any password hidden.
                    if run.info.run_name == masked(self._name()) != entry.name:
                        experiment.rename(run, entry.name)
                    experiment.write_children(run.info.run_id, children)
                    experiment.write(run, replace(entry, tags={**entry.tags, **self._tags()}))
                return str(run.info.run_id)
        except Exception as error:  # Whatever is wrong with the store, the results must survive it.
            if not self._warned:
                self._warned = True
                command = f"reserve-opt log {shlex.quote(str(self._directory))}"
                saved = f"Its results are saved. Log them later: {command}"
                remedy = saved if self.is_folder_kept else "Keep the result that is returned."
                faults.warn_not_logged(error, remedy)
            return None

    def _experiment(self, timeouts: faults.Timeouts) -> Experiment:
        problem = self._study["problem"]
        question = KINDS.find_or_plain(problem["kind"])  # `DesignProblem`, for an unknown kind.
        objectives = question.OBJECTIVES or problem.get("objectives", ())
        return Experiment(problem["kind"], self._folder, timeouts, self._host, list(objectives))

    def _own_run(self, experiment: Experiment, seconds: float) -> "Run":
        """Find the run by its key, or else start one that began `seconds` ago."""
        found = next(experiment.find(KEY, self._key), None)
        return found or experiment.start(self._name(), {KEY: self._key}, seconds)

    def _name(self) -> str:
        """Name the run. What differs within a study comes first, as the UI cuts a name off."""
        name = self._study["name"]
        if self._command == "compare":
            return f"comparison on {name}"
        if self._command == "sweep":
            return f"{', '.join(map(entries.short_key, self._swept))} swept in {name}"
        algorithm = self._study["algorithm"]
        return f"{algorithm['name']}, seed {algorithm['seed']}, on {name}"

    def _tags(self) -> dict[str, str]:
        return {
            "study": self._study["name"],
            "directory": str(self._directory.resolve()) if self.is_folder_kept else "",
            "mlflow.source.name": f"reserve-opt {self._command}",
            "mlflow.source.type": "LOCAL",
        }

    def _parameters(self) -> dict[str, Any]:
        """Return the study's parameters, without those that differ among the child runs."""
        varied = ["algorithm"] if self._command == "compare" else self._swept
        return {
            key: value
            for key, value in entries.parameters_of(self._study).items()
            if key not in varied and key.partition(".")[0] not in varied
        }


def _is_finished(run: "Run") -> bool:
    """A finished run stays so, even if an unfinished copy of its folder is logged later."""
    return bool(run.info.status == "FINISHED")


def log_report(
    directory: str | os.PathLike[str],
    *,
    name: str | None = None,
    experiment: str = "reports",
    table: Sequence[Mapping[str, Any]] = (),
    parameters: Mapping[str, Any] | None = None,
    metrics: Mapping[str, float] | None = None,
) -> str | None:
    """Log a folder of your own figures and tables as one new run in MLflow.

    Args:
        directory: The folder. Its files become the run's artifacts.
        name: The name of the run. By default it is the folder's.
        experiment: The name of its experiment. By default it is "reports".
        table: Rows, as dictionaries, to show on the run's first page. By default there are none.
        parameters: The run's parameters, by name. By default there are none.
        metrics: The run's metrics, by name. By default there are none.

    Returns:
        The id of the run. If the store fails, it warns and returns None.

    Raises:
        InputError: If `directory` is no folder.

    Examples:
        >>> from pathlib import Path
        >>> import reserve_opt as ro
        >>> Path("report").mkdir()
        >>> _ = Path("report/notes.txt").write_text("Skewed births")
        >>> len(ro.log_report("report", table=[{"site": "north"}], metrics={"cases": 1}))
        32
    """
    folder = Path(directory)
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder: name the one that holds the report's files.")
    entry = Entry(
        name or folder.resolve().name,
        "complete",
        parameters or {},
        tags={"directory": str(folder.resolve()), **version_tags()},
        metrics=[(key, float(value), 0) for key, value in (metrics or {}).items()],
        files=files_in(folder),
        tables={"report_table.json": [dict(row) for row in table]},
    )
    try:
        with faults.mlflow_settings(faults.LONG_TIMEOUTS):
            chosen = Experiment(experiment, host=store.enclosing_run())
            run = chosen.start(entry.name, {})
            chosen.write(run, entry)
            return str(run.info.run_id)
    except Exception as error:  # The report is on disk, whatever is wrong with the store.
        faults.warn_not_logged(error, f"Its files stay in {folder}.")
        return None
