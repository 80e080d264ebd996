"""Simulated annealing as an Optuna sampler.

The chains take the trials in turn. They are rebuilt by replaying the study's finished trials, so
the sampler needs no stored state of its own.
"""

import zlib
from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np
from optuna import Study
from optuna.distributions import BaseDistribution
from optuna.samplers import BaseSampler
from optuna.search_space import intersection_search_space
from optuna.study import StudyDirection
from optuna.trial import FrozenTrial, TrialState
from pydantic import Field

from reserve_opt.algorithms.annealing.chains import Chains, StartingTemperature
from reserve_opt.optuna.axes import Axis, CopyableLock
from reserve_opt.pareto import Archive, Batch
from reserve_opt.spaces.box import Box
from reserve_opt.validation import Count, Number, Positive, Seed, checked

REAL_VALUES = "real_values"  # The user attribute that keeps an infeasible trial's own values.

_RANDOM_TRIALS = 16  # Two for each of the eight chains that a front has by default.
_RISES_TO_MEASURE = 10  # Fewer than in `SimulatedAnnealing`, since studies have few trials.
_TRIALS_BETWEEN_RESTARTS = 50  # The worst chains thus restart ten times in a default cooling.
_PROPOSING, _ACCEPTING, _STARTING, _INDEPENDENT = range(4)  # A trial's random streams.


class AnnealingSampler(BaseSampler):
    """Simulated annealing as an Optuna sampler, for any objective and any number of values.

    It begins with 16 random trials, and then has the chains and moves of `SimulatedAnnealing`. It
    honours `trial.set_constraint`. Parameters that not all trials share are drawn at random. Its
    state follows from the seed and the finished trials alone, so a study that is loaded from a
    storage goes on as if it had never stopped.

    Args:
        seed: The seed of its random numbers. By default one is drawn.
        cooling_trials: The number of trials over which it cools, before it heats up again. By
            default it is 500.
        chains: The number of chains. By default it is 1 for one objective, and 8 for several.
        temperature: The starting temperature, in the units of the objective. By default it is
            measured from the first uphill moves.
        final_heat: The last temperature as a share of the first. By default it is 1e-5.

    Raises:
        InputError: If an argument is out of range.

    Examples:
        >>> import optuna
        >>> import reserve_opt.optuna as roo
        >>> study = optuna.create_study(sampler=roo.AnnealingSampler(seed=1, cooling_trials=150))
        >>> study.optimize(lambda trial: (trial.suggest_float("x", 0, 10) - 3) ** 2, n_trials=150)
        >>> round(study.best_params["x"], 1)
        3.0
    """

    @checked
    def __init__(
        self,
        *,
        seed: Seed | None = None,
        cooling_trials: Count = 500,
        chains: Count | None = None,
        temperature: Positive | None = None,
        final_heat: Annotated[Number, Field(gt=0, le=1)] = 1e-5,
    ) -> None:
        self.seed = int(np.random.default_rng().integers(2**32)) if seed is None else seed
        self.cooling_trials = cooling_trials
        self.chains = chains
        self.temperature = temperature
        self.final_heat = final_heat
        self._replay: _Replay | None = None
        self._lock = CopyableLock()

    def infer_relative_search_space(
        self, study: Study, trial: FrozenTrial
    ) -> dict[str, BaseDistribution]:
        shared = intersection_search_space(_completed(study))
        return {name: values for name, values in shared.items() if not values.single()}

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: dict[str, BaseDistribution]
    ) -> dict[str, Any]:
        if not search_space:
            return {}
        with self._lock:
            if self._replay is None or not self._replay.is_of(study, search_space, trial.number):
                self._replay = _Replay(self, study, search_space)
            self._replay.catch_up(_completed(study))
            return self._replay.propose(trial.number)

    def sample_independent(
        self,
        study: Study,
        trial: FrozenTrial,
        param_name: str,
        param_distribution: BaseDistribution,
    ) -> Any:
        random = self.random(trial.number, _INDEPENDENT, zlib.crc32(param_name.encode()))
        return Axis(param_distribution).value_at(random.random())

    def random(self, number: int, *purpose: int) -> np.random.Generator:
        """Each trial has its own streams, so that parallel workers need no reseeding."""
        return np.random.default_rng([self.seed, number, *purpose])

    def heat(self, number: int) -> float:
        return float(self.final_heat ** (number % self.cooling_trials / self.cooling_trials))


class _Replay:
    """The chains that a study's finished trials lead to, in one search space."""

    def __init__(self, sampler: AnnealingSampler, study: Study, space: dict[str, Any]) -> None:
        self._sampler = sampler
        self._name = study.study_name
        self._space = space
        self._axes = {name: Axis(distribution) for name, distribution in space.items()}
        self._box = Box(np.zeros(len(space)), np.ones(len(space)))
        self._signs = np.where(np.array(study.directions) == StudyDirection.MAXIMIZE, -1, 1)
        self._count = sampler.chains or (1 if len(self._signs) == 1 else 8)
        self._temperature = StartingTemperature(sampler.temperature, _RISES_TO_MEASURE)
        self._found = Archive(capacity=100)
        self._seen = set[int]()
        self._sample: Batch | None = None
        self._chains: Chains | None = None

    def is_of(self, study: Study, space: dict[str, Any], number: int) -> bool:
        return (self._name, self._space) == (study.study_name, space) and number not in self._seen

    def catch_up(self, trials: Sequence[FrozenTrial]) -> None:
        for trial in trials:
            if trial.number not in self._seen and self._axes.keys() <= trial.params.keys():
                self._seen.add(trial.number)
                self._learn(trial.number, self._batch(trial))

    def propose(self, number: int) -> dict[str, Any]:
        random = self._sampler.random(number, _PROPOSING)
        if self._chains is None:
            return {name: axis.value_at(random.random()) for name, axis in self._axes.items()}
        here = self._chains.X[[number % self._count]]
        there = self._box.move(here, random, self._sampler.heat(number))
        moves = zip(self._axes.items(), here[0], there[0], strict=True)
        return {name: _moved(axis, old, new, random) for (name, axis), old, new in moves}

    def _batch(self, trial: FrozenTrial) -> Batch:
        X = [axis.position(trial.params[name]) for name, axis in self._axes.items()]
        violation = sum(max(value, 0.0) for value in trial.constraints.values())
        F = np.array([trial.user_attrs.get(REAL_VALUES, trial.values)]) * self._signs
        return Batch(np.array([X]), F, np.array([[violation]], dtype=float))

    def _learn(self, number: int, batch: Batch) -> None:
        self._found.add(batch)
        if self._chains is None:
            self._sample = batch if self._sample is None else self._sample + batch
            if len(self._sample) >= max(_RANDOM_TRIALS, self._count):
                self._chains = Chains(self._sample, self._count, self._sampler.random(0, _STARTING))
            return
        chain = np.array([number % self._count])
        self._temperature.measure(self._chains.rise(chain, batch.F))
        random = self._sampler.random(number, _ACCEPTING)
        allowance = self._temperature.allowance(self._sampler.heat(number), random, 1)
        self._chains.advance(chain, batch, self._chains.thresholds(allowance))
        if len(self._seen) % _TRIALS_BETWEEN_RESTARTS == 0:
            self._chains.rescale(self._found.best.F)
            self._chains.restart_worst(self._found.best, share=0.25)


def _completed(study: Study) -> list[FrozenTrial]:
    return study.get_trials(deepcopy=False, states=[TrialState.COMPLETE])


def _moved(axis: Axis, old: float, new: float, random: np.random.Generator) -> Any:
    """Return the value after a step. However small the step, a discrete value changes."""
    value = axis.value_at(min(max(new, 0), 1))
    if axis.count is None or axis.count == 1 or new == old:
        return value
    index = axis.index(axis.value_at(old))
    if axis.is_categorical:
        return axis.value((index + int(random.integers(1, axis.count))) % axis.count)
    if axis.index(value) != index:
        return value
    step = 1 if new > old else -1
    return axis.value(index + step if 0 <= index + step < axis.count else index - step)
