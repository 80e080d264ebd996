"""MLflow tracking for those who call pymoo's `minimize` or Optuna's `optimize` themselves."""

import contextlib
import math
import tempfile
import threading
import time
import uuid
import weakref
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np

from reserve_opt.arrays import Floats
from reserve_opt.results.tables import write_csv
from reserve_opt.tracking import faults, store
from reserve_opt.tracking.entries import Metric, metric_key
from reserve_opt.tracking.experiment import Experiment

_SECONDS_BETWEEN_LOGS = 2
_RUN_ID_KEY = "mlflow_run_id"  # In an algorithm's `data`, where it marks a resumed copy.
_NOT_PICKLED = {"_runs": None, "_source": None}


class MLflowCallback:
    """Log a search that you run yourself, in pymoo or in Optuna, as a run in MLflow.

    It logs the best of each objective so far and, at the end, the front. These are the search's own
    values. Use it in a `with` block, as `minimize(..., callback=it)` or as
    `study.optimize(..., callbacks=[it])`. If the store fails, it warns once and the search goes on.

    A pymoo algorithm may be pickled with it. When that is resumed, it goes on in the same run.
    Inside your own `mlflow.start_run()`, the run nests under yours, in its store and experiment.

    Args:
        name: The name of the run. By default it is "search".
        experiment: The name of its experiment. By default it is "searches".
        objectives: Names for the objectives. By default they are the problem's or the study's own,
            or else f0, f1 and so on.

    Attributes:
        mlflow_run_id: The id of the last search's run, or None before one has begun.

    Examples:
        >>> import reserve_opt as ro
        >>> from pymoo.optimize import minimize
        >>> from pymoo.problems import get_problem
        >>> with ro.MLflowCallback("first try") as callback:
        ...     found = minimize(get_problem("bnh"), ro.NSGA2(), ("n_gen", 3), callback=callback)
        >>> len(callback.mlflow_run_id)
        32
    """

    def __init__(
        self, name: str = "search", *, experiment: str = "searches", objectives: Sequence[str] = ()
    ) -> None:
        self.name = name
        self.experiment = experiment
        self._names = list(objectives)
        self.mlflow_run_id: str | None = None
        self._runs: Experiment | None = None
        self._source: Any = None
        self._best: dict[str, float] = {}
        self._waiting: list[Metric] = []
        self._step = 0
        self._logged_at = 0.0
        self._broken = False
        self._lock = threading.Lock()
        self._host: store.Host | None = None  # The user's run, which Optuna's threads cannot see.
        self._token = uuid.uuid4().hex
        _INSTANCES[self._token] = self

    def __call__(self, source: Any, trial: Any = None) -> None:
        """`source` is pymoo's algorithm, or Optuna's study."""
        with self._lock:
            if self._source is not source and self._is_resumed(source):
                self._resume(source)
            elif self._source is not source:
                self.close()
                self._begin(source)
                for earlier in source.get_trials(deepcopy=False) if trial else ():
                    self._record_trial(earlier)
            if trial is None:
                self._record_best(source.evaluator.n_eval, _feasible_of(source.opt)[1])
            else:
                self._record_trial(trial)
            self._step = source.evaluator.n_eval if trial is None else trial.number + 1
            if time.monotonic() > self._logged_at + _SECONDS_BETWEEN_LOGS:
                self._flush()
        if trial is None and source.termination.has_terminated():
            self.close()

    def close(self, status: str = "FINISHED") -> None:
        """Log the front and end the run. Leaving the `with` block does this.

        Args:
            status: How MLflow shows the run: "FINISHED", which is the default, "FAILED" or
                "KILLED".
        """
        if self._runs is None or self.mlflow_run_id is None:
            return
        self._waiting += [(key, value, self._step) for key, value in self._best.items()]
        self._waiting.append(("evaluations", self._step, 0))
        self._flush()
        with self._warning_on_failure(), tempfile.TemporaryDirectory() as folder:
            write_csv(Path(folder, "front.csv"), self._front(), self.objectives)
            self._runs.client.log_artifact(self.mlflow_run_id, str(Path(folder, "front.csv")))
            self._runs.client.set_terminated(self.mlflow_run_id, status)
        self._runs = None
        self._source = None

    def __deepcopy__(self, _: object) -> Self:
        return self  # `minimize` copies the algorithm, and its callback with it.

    def __reduce__(self) -> tuple[Any, ...]:
        state = {key: value for key, value in vars(self).items() if key != "_lock"}
        return _revived, (type(self), state | _NOT_PICKLED)

    def __copy__(self) -> Self:
        twin = type(self).__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __enter__(self) -> Self:
        self._host = store.enclosing_run()
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self._host = None
        self.close(
            "FINISHED" if kind is None else "KILLED" if kind is KeyboardInterrupt else "FAILED"
        )

    def _is_resumed(self, source: Any) -> bool:
        stamp = getattr(source, "data", {}).get(_RUN_ID_KEY)
        return stamp is not None and stamp == self.mlflow_run_id

    def _resume(self, algorithm: Any) -> None:
        self._source = algorithm
        if algorithm.evaluator.n_eval <= self._step:  # The search resumes from an earlier step.
            self._best = {}
        if self._runs is None:
            with self._warning_on_failure():
                self._runs = Experiment(self.experiment, self._folder, host=self._run_host)
                self._runs.client.update_run(str(self.mlflow_run_id), "RUNNING")

    def _begin(self, source: Any) -> None:
        self._source = source
        self._best = {}
        self._waiting = []
        if hasattr(source, "sampler"):
            signs = [1 if way.name == "MINIMIZE" else -1 for way in source.directions]
            self._signs = np.array(signs)
            names = source.metric_names or source.user_attrs.get("objectives")
            parameters = {"study": source.study_name, "sampler": type(source.sampler).__name__}
        else:
            self._signs = getattr(source.problem, "signs", np.ones(source.problem.n_obj))
            names = getattr(source.problem, "objectives", None)
            parameters = {"problem": source.problem, "algorithm": type(source).__name__}
            parameters["seed"] = source.seed
        self.objectives = list(self._names or names or (f"f{i}" for i in range(len(self._signs))))
        self._folder = store.FOLDER.resolve()
        self._run_host = store.enclosing_run() or self._host
        with self._warning_on_failure():
            self._runs = Experiment(self.experiment, self._folder, host=self._run_host)
            run = self._runs.start(self.name, {})
            self.mlflow_run_id = run.info.run_id
            getattr(source, "data", {})[_RUN_ID_KEY] = self.mlflow_run_id
            self._runs.describe(run, parameters, {})

    def _record_trial(self, trial: Any) -> None:
        if trial.state.name == "COMPLETE" and all(g <= 0 for g in trial.constraints.values()):
            self._record_best(trial.number + 1, np.array([trial.values]) * self._signs)

    def _record_best(self, step: int, F: Floats) -> None:
        least = F.min(axis=0, initial=np.inf)
        for name, sign, value in zip(self.objectives, self._signs, least, strict=True):
            key = "search/best_" + metric_key(name)
            if value < sign * self._best.get(key, sign * np.inf):
                self._best[key] = float(sign * value)
                self._waiting.append((key, self._best[key], step))

    def _flush(self) -> None:
        waiting = self._waiting
        self._waiting = []
        self._logged_at = time.monotonic()
        if self._runs and self.mlflow_run_id and not self._broken:
            with self._warning_on_failure():
                finite = [metric for metric in waiting if math.isfinite(metric[1])]
                self._runs.append(self.mlflow_run_id, dict.fromkeys(finite))

    def _front(self) -> list[dict[str, Any]]:
        if hasattr(self._source, "sampler"):
            designs = [(trial.values, trial.params) for trial in self._source.best_trials]
        else:
            X, F = _feasible_of(self._source.opt)
            variables = [{f"x{i}": value for i, value in enumerate(x)} for x in X.tolist()]
            designs = list(zip((F * self._signs).tolist(), variables, strict=True))
        return [{**dict(zip(self.objectives, F, strict=True)), **x} for F, x in designs]

    @contextlib.contextmanager
    def _warning_on_failure(self) -> Iterator[None]:
        try:
            with faults.mlflow_settings(faults.LONG_TIMEOUTS):
                yield
        except Exception as error:  # No fault of the store is worth the user's search.
            if not self._broken:
                faults.warn_not_logged(error, "The search goes on: keep its result yourself.")
            self._broken = True


_INSTANCES: weakref.WeakValueDictionary[str, MLflowCallback] = weakref.WeakValueDictionary()


def _revived(kind: type[MLflowCallback], state: dict[str, Any]) -> MLflowCallback:
    """Unpickle a callback as the original, if that still exists in this process.

    A second object would end the run with a stale front. Stored pickles name this function.
    """
    if (callback := _INSTANCES.get(state["_token"])) is None:
        callback = _INSTANCES[state["_token"]] = kind.__new__(kind)
        vars(callback).update(state, _lock=threading.Lock())
    return callback


def _feasible_of(population: Any) -> tuple[Floats, Floats]:
    X, F, feasible = population.get("X", "F", "feas")
    return X[feasible], F[feasible]
