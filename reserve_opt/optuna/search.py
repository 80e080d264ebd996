"""Optuna's samplers as pymoo algorithms, so that studies and comparisons treat all alike."""

import contextlib
import copy
import random
import threading
import uuid
import warnings
from collections.abc import Iterator
from datetime import datetime
from typing import Any, ClassVar

import numpy as np
import optuna
from optuna import samplers

from reserve_opt.algorithms.base import BudgetedSearch, require_continuous, require_objectives
from reserve_opt.arrays import Array
from reserve_opt.errors import InputError
from reserve_opt.optuna.axes import CopyableLock
from reserve_opt.optuna.exhaustive_sampler import ExhaustiveSampler
from reserve_opt.optuna.objectives import Objective, asks_to_stop
from reserve_opt.pareto import Batch
from reserve_opt.validation import Count, checked

_PENALTY = 1e12  # Puts every infeasible trial behind the feasible ones, and keeps it finite.
_LOCK = type(threading.Lock())


class OptunaSearch(BudgetedSearch):
    """Asks a sampler for `batch_size` trials at a time. `storage` is a database URL for them."""

    SAMPLER: ClassVar[Any]
    HEEDS_CONSTRAINTS: ClassVar[bool] = True  # If not, an infeasible value gets a penalty.
    DEFAULT_EVALUATIONS = 500  # Few, since TPE takes longer for each trial the more there are.

    @checked
    def __init__(self, *, batch_size: Count = 4, storage: str | None = None) -> None:
        super().__init__()
        self.batch_size = batch_size
        self.storage = storage
        self.study: optuna.Study | None = None

    def _setup(self, problem: Any, **kwargs: Any) -> None:
        # Stored trials are for optuna-dashboard. Our samplers rank infeasible ones by violation.
        self._objective = Objective(problem, bool(self.storage) and self.HEEDS_CONSTRAINTS)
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
            count = min(self.batch_size, self._evaluations_left)
            self._trials = [study.ask() for _ in range(count)]
            return self._objective.variables([self._objective.suggest(t) for t in self._trials])

    def _learn(self, batch: Batch) -> None:
        told = batch.F
        if not self.HEEDS_CONSTRAINTS:
            violation = batch.violation[:, None]
            told = told + (violation > 0) * _PENALTY * (1 + violation)
        with _quiet():
            for trial, x, F, G in zip(self._trials, batch.X, told, batch.G, strict=True):
                values = self._objective.annotate(trial, x, F, G)
                if np.isnan(F).any():
                    trial.study.tell(trial, state=optuna.trial.TrialState.FAIL)
                else:
                    trial.study.tell(trial, values)

    def _new_study(self) -> optuna.Study:
        sampler = self._sampler()
        what = f"{type(self.problem).__name__} {type(sampler).__name__} seed {self.seed}"
        study = optuna.create_study(
            study_name=f"{what} {datetime.now():%Y-%m-%d %H:%M:%S} {uuid.uuid4().hex[:4]}",
            storage=self._storage,
            sampler=sampler,
            directions=self._objective.directions,
        )
        study.set_metric_names(self._objective.objectives)
        if self.space.IMPOSES_FIRST_GUESS and (guess := self.space.first_guess) is not None:
            names = self._objective.search_space
            study.enqueue_trial(dict(zip(names, guess.tolist(), strict=True)))
        return study

    def _sampler(self) -> samplers.BaseSampler:
        return self.SAMPLER(seed=self.seed)


class SamplerSearch(OptunaSearch):
    """A user's sampler. It is asked for one trial at a time, as in `study.optimize`."""

    def __init__(self, sampler: samplers.BaseSampler) -> None:
        super().__init__(batch_size=1)
        self.sampler = copy_of_sampler(sampler)
        self._has_stopped = False

    @property
    def finished(self) -> bool:
        return super().finished or self._has_stopped

    def _sampler(self) -> samplers.BaseSampler:
        return self.sampler

    def _learn(self, batch: Batch) -> None:
        assert self.study
        self._has_stopped |= asks_to_stop(super()._learn, batch)
        if isinstance(self.sampler, ExhaustiveSampler):
            self._has_stopped = self.sampler.is_exhausted(self.study)


class OptunaTPE(OptunaSearch):
    SAMPLER = samplers.TPESampler


class OptunaNSGA2(OptunaSearch):
    SAMPLER = samplers.NSGAIISampler


class OptunaRandom(OptunaSearch):
    SAMPLER = samplers.RandomSampler


class OptunaCMAES(OptunaSearch):
    SAMPLER = samplers.CmaEsSampler
    HEEDS_CONSTRAINTS = False

    def _setup(self, problem: Any, **kwargs: Any) -> None:
        require_continuous("CMA-ES", problem)
        require_objectives("CMA-ES", problem, several=False)
        super()._setup(problem, **kwargs)


def copy_of_sampler(sampler: samplers.BaseSampler) -> samplers.BaseSampler:
    """Return a deep copy. The lock of Optuna's genetic samplers is replaced by one that copies."""
    locks = {
        id(value): CopyableLock()
        for part in _parts_of(sampler)
        for value in vars(part).values()
        if isinstance(value, _LOCK)
    }
    return copy.deepcopy(sampler, locks)


def reseeded(sampler: samplers.BaseSampler, seed: int) -> samplers.BaseSampler:
    """Return a copy whose generators all start from this seed. Optuna's `reseed_rng` takes none."""
    fresh = copy_of_sampler(sampler)
    for part in _parts_of(fresh):
        for name, value in vars(part).items():
            generator = value.rng if type(value).__name__ == "LazyRandomState" else value
            if isinstance(generator, np.random.RandomState | random.Random):
                generator.seed(seed)
            elif isinstance(generator, np.random.Generator):
                generator.bit_generator.state = type(generator.bit_generator)(seed).state
            elif name in ("seed", "_seed") and isinstance(value, int | np.integer | None):
                vars(part)[name] = seed
    return fresh


def _parts_of(sampler: samplers.BaseSampler) -> list[object]:
    """Return the sampler, with every sampler and object of Optuna's that is nested in it."""
    parts: list[object] = [sampler]
    for part in parts:
        for value in vars(part).values():
            is_optunas = type(value).__module__.startswith("optuna.") and hasattr(value, "__dict__")
            is_part = isinstance(value, samplers.BaseSampler) or is_optunas
            if is_part and not any(value is each for each in parts):
                parts.append(value)
    return parts


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """Hide Optuna's logs and warnings, which are about choices that the user did not make."""
    verbosity = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", optuna.exceptions.ExperimentalWarning)
            warnings.filterwarnings("ignore", "Constraints have been set")
            yield
    finally:
        optuna.logging.set_verbosity(verbosity)
