"""`site-search`: chooses sites and real amounts for a smooth model that has a gradient.

For each weighted sum of the costs it finds the cheapest design that succeeds (`relaxation.py`,
which calls `multistart.py`). If a benefit is an objective too, it then maximizes that under a
series of rising limits on the cost, which is the ε-constraint method.
"""

import time
from dataclasses import replace
from typing import Any

import numpy as np

from reserve_opt.algorithms.sites.base import CoroutineSearch, scalarizations
from reserve_opt.algorithms.sites.local_search import Goal, LocalSearch, Scored
from reserve_opt.algorithms.sites.multistart import sites_to_sweep
from reserve_opt.algorithms.sites.neighbours import Scope, best_in_blocks
from reserve_opt.algorithms.sites.relaxation import Relaxation
from reserve_opt.arrays import Array, Floats
from reserve_opt.errors import InputError
from reserve_opt.numerics.coroutines import Coroutine, delegate_coroutine
from reserve_opt.problems.any_problem import require_own_score
from reserve_opt.problems.protocols import siting_of
from reserve_opt.problems.siting import Guide
from reserve_opt.spaces.allocations import LinearCost

# Each point of a front takes a whole search, and with three objectives the counts multiply.
_POINTS = 13
_POINTS_ON_A_SURFACE = 4
_WIDEST_SPAN = 10  # Without a budget a front has no end, so it stops at this times its least cost.
# A design is trimmed if 1% less of it would lose under 0.01% of its benefit.
_WORTHWHILE_CUT = 0.01
_NEGLIGIBLE_BENEFIT = 1e-4
# These two serve only the forecast of the time.
_EVALUATIONS_FOR_A_GOAL = 2000
_TIMED_DESIGNS = 32


class SiteSearch(CoroutineSearch):
    """A multistart local search by the gradient, which then tries its best design at each site.

    Further sites come from the gradient if they are near, and from a knapsack if they are far
    apart. A front takes one such search for each of its points. Nothing in it is random.
    """

    def _setup(self, problem: Any, **kwargs: Any) -> None:
        require_own_score("site-search", problem)
        siting = siting_of(problem)
        if siting is None or siting.replication:
            raise InputError(
                "site-search needs a question that chooses sites and real amounts, which this "
                f"{type(problem).__name__} is not."
            )
        if siting.guide is None or siting.guide.gradient is None:
            raise InputError(
                "site-search follows the gradient of a smooth model, and this "
                f"{type(problem).__name__} gives none. Name an algorithm that goes by scores "
                "alone, such as annealing or nsga2."
            )

    def forecast_seconds(self) -> float:
        space = self.space
        margins = self._guide.margins
        starts = best_in_blocks(space, self._siting, space.layout.stride)[1]
        goals = len(self._costs()) * (self._limit_count() + 1)
        each = _EVALUATIONS_FOR_A_GOAL * space.slots * min(space.times, 3)
        evaluations = len(starts) + sites_to_sweep(space) + goals * each
        designs = space.sample(_TIMED_DESIGNS + 1, np.random.default_rng(0))
        margins(designs[:1])  # The first call may compile the simulator.
        started = time.perf_counter()
        margins(designs[1:])
        seconds = (time.perf_counter() - started) / _TIMED_DESIGNS
        return float(seconds * min(evaluations, self._budget))

    @property
    def _guide(self) -> Guide:
        guide = self._siting.guide
        assert guide
        return guide

    def _search(self) -> Coroutine[Array]:
        relaxation = Relaxation(self.space, self._siting)
        finalists = []
        for cost in self._costs():
            cheapest = yield from delegate_coroutine(relaxation.cheapest(cost), self._margins)
            finalists.append(cheapest.X[0])
            if cheapest.margins[0] < 0:
                break  # Nothing succeeds within the limits, whatever the cost's weights.
            if self._limit_count():
                front = self._best_by_limit(relaxation, cheapest.X[:1], cost)
                finalists += yield from delegate_coroutine(front, self._benefits)
        return np.array(finalists)

    def _margins(self, X: Array) -> Coroutine[Floats]:
        """Return the margins. A design beyond the limits is charged for, but never recorded."""
        margins = np.empty(len(X))
        if (is_valid := self.space.keeps_limits(X)).any():
            margins[is_valid] = -(yield X[is_valid]).G[:, 0]
        if not is_valid.all():
            yield int((~is_valid).sum())
            margins[~is_valid] = self._guide.margins(X[~is_valid])
        return margins

    def _benefits(self, X: Array) -> Coroutine[Floats]:
        """Return the margins, or ln(mean of the members) for successes if that is the benefit."""
        margins = yield from self._margins(X)
        guide = self._guide
        if guide.mean_gradient and guide.by_member and (succeeds := margins >= 0).any():
            margins[succeeds] = np.log(guide.by_member(X[succeeds]).mean(axis=1))
        return margins

    def _costs(self) -> list[LinearCost]:
        count = _POINTS_ON_A_SURFACE if self.problem.n_obj > 2 else _POINTS
        return scalarizations(self.space, self._siting, count)

    def _limit_count(self) -> int:
        """Return the number of limits, above the least cost, at which the benefit is maximized."""
        siting = self._siting
        if not siting.has_benefit:
            return 0
        return {0: 1, 1: _POINTS}.get(len(siting.costs), _POINTS_ON_A_SURFACE)

    def _best_by_limit(
        self, relaxation: Relaxation, cheapest: Array, cost: LinearCost
    ) -> Coroutine[list[Array]]:
        """Return the design with the most benefit under each of some rising limits on the cost."""
        space = self.space
        is_front = bool(self._siting.costs)
        gradient = self._guide.mean_gradient or relaxation.gradient
        multistart = relaxation.multistart.within(space, gradient)
        least = space.spent(space.unpack(cheapest), cost)[0] or space.usual[0] * min(cost.cohorts)
        most = space.max_cost(cost)
        if most <= 0:
            return []
        if is_front and np.isinf(space.budget):
            most = min(most, _WIDEST_SPAN * least)
        scope = Scope(space.slots, space.times > 1)
        best = Scored(cheapest, (yield cheapest))
        designs = []
        for limit in np.geomspace(least, most, self._limit_count() + 1)[1:].tolist():
            local = LocalSearch(space, gradient, Goal(cost, limit))
            found = yield from multistart.best(local.goal)
            # The last limit's design, as it is or scaled up, may beat what was found afresh.
            grown = yield from local.rescaled(space.unpack(best.X[:1]))
            if (before := local.ranked(best.plus(grown), 1)).margins[0] > found.margins[0]:
                found = yield from local.local_optima(before, scope)
            best = found.take(slice(1))
            if is_front:
                best = yield from _trimmed(replace(local, goal=Goal(cost)), best, scope)
            designs.append(best.X[0])
        return designs


def _trimmed(local: LocalSearch, best: Scored, scope: Scope) -> Coroutine[Scored]:
    """Where the benefit has levelled off, return the cheapest design that has nearly as much."""
    space = local.space
    level = max(best.margins[0] - _NEGLIGIBLE_BENEFIT, 0)

    def surplus(X: Array) -> Coroutine[Floats]:
        return (yield X) - level

    less = space.scaled(space.unpack(best.X), np.array([1 - _WORTHWHILE_CUT]))
    if (yield space.designs(less))[0] < level:
        return best
    search = local.polished(Scored(best.X, best.margins - level), scope)
    found = yield from delegate_coroutine(search, surplus)
    return Scored(found.X[:1], found.margins[:1] + level)
