"""Chooses sites and amounts by the gradient of a smooth margin."""

import time
from dataclasses import replace
from typing import Any

import numpy as np

from reserve_opt.algorithms.sites.climb import Climb, best_in_blocks, sites_to_sweep
from reserve_opt.algorithms.sites.descent import Descent, Goal, Judged
from reserve_opt.algorithms.sites.neighbours import Scope
from reserve_opt.algorithms.sites.outlays import most_outlay, outlays_to_try
from reserve_opt.algorithms.sites.relaxation import Relaxation
from reserve_opt.algorithms.sites.scripts import ScriptedSearch
from reserve_opt.arrays import Array, Floats
from reserve_opt.errors import InputError
from reserve_opt.numerics.coroutines import Coroutine, delegate_coroutine
from reserve_opt.problems.any_problem import require_own_score
from reserve_opt.problems.protocols import siting_of
from reserve_opt.problems.siting import Siting
from reserve_opt.spaces.allocations import LinearCost

_POINTS = 13
_POINTS_ON_A_SURFACE = 4
_WIDEST_SPAN = 10  # Without a budget, a front ends at this many times its least outlay.
_EVALUATIONS_FOR_A_GOAL = 2000
_TIMED_DESIGNS = 32
_NEGLIGIBLE_BENEFIT = 1e-4
_WORTHWHILE_CUT = 0.01


class SiteSearch(ScriptedSearch):
    """Climb from every patch of a map by the gradient, and then try the leader at each site.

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
        siting = self._siting
        starts = best_in_blocks(self.space, siting, self.space.layout.stride)[1]
        goals = len(self._outlays(siting)) * (self._levels(siting) + 1)
        each = _EVALUATIONS_FOR_A_GOAL * self.space.slots * min(self.space.times, 3)
        evaluations = len(starts) + sites_to_sweep(self.space) + goals * each
        designs = self.space.sample(_TIMED_DESIGNS + 1, np.random.default_rng(0))
        siting.guide.margins(designs[:1])  # Compiles.
        started = time.perf_counter()
        siting.guide.margins(designs[1:])
        seconds = (time.perf_counter() - started) / _TIMED_DESIGNS
        return float(seconds * min(evaluations, self._budget))

    def _script(self) -> Coroutine[Array]:
        siting = self._siting
        space = self.space
        relaxation = Relaxation(space, siting)
        finalists = []
        for outlay in self._outlays(siting):
            cheapest = yield from delegate_coroutine(relaxation.best(outlay), self._margins)
            finalists.append(cheapest.X[0])
            if cheapest.margins[0] < 0:
                break  # Another outlay has the same limits.
            if self._levels(siting):
                richer = self._richer(relaxation.climb, cheapest, outlay)
                finalists += yield from delegate_coroutine(richer, self._benefits)
        return np.array(finalists)

    def _margins(self, X: Array) -> Coroutine[Floats]:
        """A design beyond the limits counts as an evaluation, and is never a result."""
        margins = np.empty(len(X))
        if (is_valid := self.space.keeps_limits(X)).any():
            margins[is_valid] = -(yield X[is_valid]).G[:, 0]
        if not is_valid.all():
            yield int((~is_valid).sum())
            margins[~is_valid] = self._siting.guide.margins(X[~is_valid])
        return margins

    def _benefits(self, X: Array) -> Coroutine[Floats]:
        """The margins. For a design that succeeds in all members, their mean may count instead."""
        margins = yield from self._margins(X)
        siting = self._siting
        if siting.guide.mean_gradient and (succeeds := margins >= 0).any():
            margins[succeeds] = np.log(siting.guide.by_member(X[succeeds]).mean(axis=1))
        return margins

    def _outlays(self, siting: Siting) -> list[LinearCost]:
        count = _POINTS_ON_A_SURFACE if self.problem.n_obj > 2 else _POINTS
        return outlays_to_try(self.space, siting, count)

    def _levels(self, siting: Siting) -> int:
        """How many totals above the least are tried."""
        if not siting.has_benefit:
            return 0
        return (
            1 if not siting.costs else _POINTS if len(siting.costs) == 1 else _POINTS_ON_A_SURFACE
        )

    def _richer(self, climb: Climb, cheapest: Judged, outlay: LinearCost) -> Coroutine[list[Array]]:
        """The designs with the most benefit, at some totals above that of the cheapest."""
        space = self.space
        siting = self._siting
        guide = siting.guide
        siting = replace(
            siting, guide=replace(guide, gradient=guide.mean_gradient or guide.gradient)
        )
        climb = climb.within(space, siting)
        least = space.spent(space.unpack(cheapest.X[:1]), outlay)[0]
        least = least or space.usual[0] * min(outlay.cohorts)
        most = most_outlay(space, outlay)
        if most <= 0:
            return []
        if siting.costs and np.isinf(space.budget):
            most = min(most, _WIDEST_SPAN * least)
        scope = Scope(space.slots, space.times > 1)
        best = Judged(cheapest.X[:1], (yield cheapest.X[:1]))
        designs = []
        for total in np.geomspace(least, most, self._levels(siting) + 1)[1:].tolist():
            descent = Descent(space, siting, Goal(outlay, total))
            found = yield from climb.best(descent.goal)
            grown = yield from descent.settled(space.unpack(best.X[:1]))
            if (before := descent.ranked(best.besides(grown), 1)).margins[0] > found.margins[0]:
                found = yield from descent.polished(before, scope)
            best = found.take(slice(1))
            if siting.costs:
                best = yield from _trimmed(replace(descent, goal=Goal(outlay)), best, scope)
            designs.append(best.X[0])
        return designs


def _trimmed(descent: Descent, best: Judged, scope: Scope) -> Coroutine[Judged]:
    """Where the benefit has levelled off, the cheapest design that has all but as much."""
    space = descent.space
    level = max(best.margins[0] - _NEGLIGIBLE_BENEFIT, 0)

    def surplus(X: Array) -> Coroutine[Floats]:
        return (yield X) - level

    design = space.unpack(best.X)
    if (yield space.designs(space.scaled(design, np.array([1 - _WORTHWHILE_CUT]))))[0] < level:
        return best
    found = yield from delegate_coroutine(
        descent.finished(best._replace(margins=best.margins - level), scope), surplus
    )
    return Judged(found.X[:1], found.margins[:1] + level)
