"""Chooses sites and whole amounts where success is a matter of luck."""

import time
from typing import Any

import numpy as np

from reserve_opt.algorithms.base import siting_of
from reserve_opt.algorithms.sites.outlays import outlays_to_try
from reserve_opt.algorithms.sites.scripts import Script, ScriptedSearch
from reserve_opt.algorithms.sites.trials import FEWEST_REPLICATES, TrialWalk
from reserve_opt.arrays import Array
from reserve_opt.errors import InputError
from reserve_opt.problems.siting import Siting, Trials
from reserve_opt.spaces.allocations import Portions

_POINTS = 12
_POINTS_ON_A_SURFACE = 4
_FIRST_DESIGNS = 3
# In units of the replicates of a reported design.
_WORK_OF_ONE_POINT = 12
_WORK_OF_A_FRONT = 25


class Racing(ScriptedSearch):
    """Race the designs that a smooth guide favours, and those that did well in a survey.

    An evaluation stands for as many replicates as it does for any other algorithm, and a simulation
    of the guide for one replicate. Under a small budget, its races are shorter.
    """

    def _setup(self, problem: Any, **kwargs: Any) -> None:
        siting = siting_of(problem)
        if siting is None or siting.trials is None:
            raise InputError(
                "racing needs a question that chooses sites and is judged by replicates, which "
                f"this {type(problem).__name__} is not."
            )

    def forecast_seconds(self) -> float:
        siting = self.problem.siting()
        trials = siting.trials
        portions = self.space.portions(self.space.sample(8, np.random.default_rng(0)))
        portions.sites[:] = siting.promise.argmax()
        designs = self.space.designs(portions)
        trials.outcomes(designs[:1], 1)  # Compiles.
        started = time.perf_counter()
        timed = trials.outcomes(designs[1:], FEWEST_REPLICATES).size
        seconds = (time.perf_counter() - started) / timed
        return float(seconds * self._work * self._effort(trials))

    @property
    def _work(self) -> int:
        return _WORK_OF_ONE_POINT if self.problem.n_obj == 1 else _WORK_OF_A_FRONT

    def _effort(self, trials: Trials) -> int:
        affordable = 0.6 * self._budget * trials.per_evaluation / self._work
        return int(min(trials.replicates, affordable))

    def _script(self) -> Script[Array]:
        siting = self.problem.siting()
        walk = TrialWalk(self.space, siting, self._effort(siting.trials), self.problem.n_obj > 1)
        count = _POINTS_ON_A_SURFACE if self.problem.n_obj > 2 else _POINTS // 2 - 1
        outlays = outlays_to_try(self.space, siting, count)
        yield self._first_designs(siting)
        finalists = []
        for outlay in outlays:
            points = _POINTS if len(outlays) == 1 else _POINTS_ON_A_SURFACE
            finalists += yield from walk.along(outlay, points)
        return np.vstack(finalists)

    def _first_designs(self, siting: Siting) -> Array:
        """Even mixes at the most promising site, so that a search that is cut short has some."""
        space = self.space
        amounts = np.zeros((_FIRST_DESIGNS, space.slots, space.times, len(space.goods)))
        amounts[:, 0, 0] = 1 / len(space.goods)
        even = Portions(np.full(amounts.shape[:2], siting.promise.argmax()), amounts)
        totals = np.geomspace(space.usual[0], space.usual[1], _FIRST_DESIGNS + 1)[1:]
        return np.asarray(space.designs(space.scaled(even, totals)))
