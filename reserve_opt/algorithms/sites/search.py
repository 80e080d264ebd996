"""Chooses sites and amounts by the gradient of a smooth margin."""

import time
from typing import Any

import numpy as np

from reserve_opt.algorithms.base import siting_of
from reserve_opt.algorithms.sites.climb import Climb, Goal, best_in_blocks, sites_to_sweep
from reserve_opt.algorithms.sites.outlays import most_outlay, outlays_to_try
from reserve_opt.algorithms.sites.scripts import Script, ScriptedSearch, relayed
from reserve_opt.arrays import Array, Floats
from reserve_opt.errors import InputError
from reserve_opt.problems.siting import Siting
from reserve_opt.spaces.allocations import Outlay

_POINTS = 13
_POINTS_ON_A_SURFACE = 4
_WIDEST_SPAN = 10  # Without a budget, a front ends at this many times its least outlay.
_EVALUATIONS_FOR_A_GOAL = 2000
_TIMED_DESIGNS = 32


class SiteSearch(ScriptedSearch):
    """Climb from every patch of a map by the gradient, and then try the leader at each site.

    A front takes one such search for each of its points. Nothing in it is random.
    """

    def _setup(self, problem: Any, **kwargs: Any) -> None:
        siting = siting_of(problem)
        if siting is None or siting.trials:
            raise InputError(
                "site-search needs a question that chooses sites and real amounts, which this "
                f"{type(problem).__name__} is not."
            )

    def forecast_seconds(self) -> float:
        siting = self.problem.siting()
        starts = best_in_blocks(self.space, siting, self.space.stride)[1]
        goals = len(self._outlays(siting)) * (self._levels(siting) + 1)
        each = _EVALUATIONS_FOR_A_GOAL * self.space.slots * min(self.space.times, 3)
        evaluations = len(starts) + sites_to_sweep(self.space) + goals * each
        designs = self.space.sample(_TIMED_DESIGNS + 1, np.random.default_rng(0))
        siting.margins(designs[:1])  # Compiles.
        started = time.perf_counter()
        siting.margins(designs[1:])
        seconds = (time.perf_counter() - started) / _TIMED_DESIGNS
        return float(seconds * min(evaluations, self._budget))

    def _script(self) -> Script[Array]:
        return relayed(self._front(), self._margins)

    def _margins(self, X: Array) -> Script[Floats]:
        batch = yield X
        return np.asarray(-batch.G[:, 0])

    def _outlays(self, siting: Siting) -> list[Outlay]:
        count = _POINTS_ON_A_SURFACE if self.problem.n_obj > 2 else _POINTS
        return outlays_to_try(self.space, siting, count)

    def _levels(self, siting: Siting) -> int:
        """How many totals above the least are tried."""
        if not siting.has_benefit:
            return 0
        return (
            1
            if not siting.outlays
            else _POINTS
            if len(siting.outlays) == 1
            else _POINTS_ON_A_SURFACE
        )

    def _front(self) -> Script[Array]:
        space = self.space
        siting = self.problem.siting()
        climb = Climb(space, siting)
        finalists = []
        for outlay in self._outlays(siting):
            cheapest = yield from climb.best(Goal(outlay))
            finalists.append(cheapest.X[0])
            if not (levels := self._levels(siting)) or cheapest.margins[0] < 0:
                continue
            least = space.spent(space.portions(cheapest.X[:1]), outlay)[0]
            least = least or space.usual[0] * min(outlay.goods)
            most = most_outlay(space, outlay)
            if siting.outlays and np.isinf(space.budget):
                most = min(most, _WIDEST_SPAN * least)
            for total in np.geomspace(least, most, levels + 1)[1:].tolist():
                richest = yield from climb.best(Goal(outlay, total))
                finalists.append(richest.X[0])
        return np.array(finalists)
