"""Optuna's samplers as pymoo algorithms, so that studies and comparisons treat all alike."""

import contextlib
import uuid
import warnings
from collections.abc import Iterator
from datetime import datetime
from typing import Any, ClassVar

import optuna
from optuna import samplers

from reserve_opt.algorithms.base import BudgetedSearch, require_continuous, require_objectives
from reserve_opt.arrays import Array
from reserve_opt.errors import InputError
from reserve_opt.optuna.objectives import Objective
from reserve_opt.pareto import Batch
from reserve_opt.validation import Count, checked

_PENALTY = 1e12


class OptunaSearch(BudgetedSearch):
    """Asks a sampler for `batch_size` trials at a time. `storage` is a database URL for them."""

    SAMPLER: ClassVar[Any]
    DEFAULT_EVALUATIONS = 500

    @checked
    def __init__(self, *, batch_size: Count = 4, storage: str | None = None) -> None:
        super().__init__()
        self.batch_size = batch_size
        self.storage = storage
        self.study: optuna.Study | None = None

    def _setup(self, problem: Any, **kwargs: Any) -> None:
        self._objective = Objective(problem)
        try:
            with _quiet():
                self._storage = optuna.storages.get_storage(self.storage)
        except Exception as error:  # Each database driver has its own kinds.
            raise InputError(
                f"storage cannot be opened: {str(error).splitlines()[0]}. "
                'Give a database URL, such as "sqlite:///optuna.db".'
            ) from None

    def _propose(self) -> Array:
        with _quiet():
            study = self.study = self.study or self._new_study()
            self._trials = [
                study.ask() for _ in range(min(self.batch_size, self._evaluations_left))
            ]
            return self._objective.variables([self._objective.suggest(t) for t in self._trials])

    def _learn(self, batch: Batch) -> None:
        with _quiet():
            for trial, x, F, G in zip(
                self._trials, batch.X, self._told(batch), batch.G, strict=True
            ):
                trial.study.tell(trial, self._objective.annotate(trial, x, F, G))

    def _told(self, batch: Batch) -> Array:
        return batch.F

    def _new_study(self) -> optuna.Study:
        what = f"{type(self.problem).__name__} {self.SAMPLER.__name__} seed {self.seed}"
        study = optuna.create_study(
            study_name=f"{what} {datetime.now():%Y-%m-%d %H:%M:%S} {uuid.uuid4().hex[:4]}",
            storage=self._storage,
            sampler=self.SAMPLER(seed=self.seed),
            directions=self._objective.directions,
        )
        study.set_metric_names(list(self.problem.objectives))
        return study


class OptunaTPE(OptunaSearch):
    SAMPLER = samplers.TPESampler


class OptunaNSGA2(OptunaSearch):
    SAMPLER = samplers.NSGAIISampler


class OptunaRandom(OptunaSearch):
    SAMPLER = samplers.RandomSampler


class OptunaCMAES(OptunaSearch):
    """Its sampler ignores constraints, so it is told a penalty in place of an infeasible value."""

    SAMPLER = samplers.CmaEsSampler

    def _setup(self, problem: Any, **kwargs: Any) -> None:
        require_continuous("CMA-ES", problem)
        require_objectives("CMA-ES", problem, several=False)
        super()._setup(problem, **kwargs)

    def _told(self, batch: Batch) -> Array:
        violation = batch.violation[:, None]
        return batch.F + (violation > 0) * _PENALTY * (1 + violation)


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """Optuna's notices are about choices that were made here, not by the user."""
    verbosity = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", optuna.exceptions.ExperimentalWarning)
            warnings.filterwarnings("ignore", "Constraints have been set")
            yield
    finally:
        optuna.logging.set_verbosity(verbosity)
