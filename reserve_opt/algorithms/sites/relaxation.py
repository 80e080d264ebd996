"""Finds the cheapest design within the budget and the supplies, by Lagrangian relaxation.

Within a tight limit nearly every design fails, and a steep margin then tells nothing. So the budget
is left out at first, which also keeps the cheapest design from depending on it. A limit that binds
is replaced by a rising Lagrangian price, and the designs found so start a local search within the
limits. The coroutines yield designs and are sent their margins.
"""

from dataclasses import replace

import numpy as np

from reserve_opt.algorithms.sites.local_search import Goal, LocalSearch, Scored
from reserve_opt.algorithms.sites.multistart import MultiStart
from reserve_opt.algorithms.sites.neighbours import Scope
from reserve_opt.arrays import Array, Floats
from reserve_opt.numerics.coroutines import Coroutine
from reserve_opt.problems.siting import Siting
from reserve_opt.spaces.allocations import NEARLY_ALL, Allocations, LinearCost

# Each round raises the price of a broken limit so that the design's cost grows by this multiple.
# The last is so high that the search minimizes little but the use of that limit.
_PRICE_RISES = (0.3, 0.5, 1, 2, 30)


class Relaxation:
    """`multistart` searches the space without its budget, and is kept from one cost to the next."""

    def __init__(self, space: Allocations, siting: Siting) -> None:
        assert siting.guide
        assert siting.guide.gradient
        self._space = space
        self.gradient = siting.guide.gradient
        unlimited = siting.guide.unlimited or space
        plenty = np.maximum(unlimited.most, space.most)
        self._unlimited = replace(unlimited, most=tuple(plenty.tolist()))
        # A supply that only says what the budget could buy is lifted with the budget.
        is_supply = np.multiply(space.most, space.prices) < space.budget * (1 - 1e-9)
        most = np.where(is_supply, space.most, plenty)
        self._without_budget = replace(unlimited, most=tuple(most.tolist()))
        self.multistart = MultiStart(self._without_budget, siting, self.gradient)
        self._least_expense: Scored | None = None

    def cheapest(self, cost: LinearCost) -> Coroutine[Scored]:
        """Return designs within all limits, the best first."""
        space = self._space
        found = yield from self._within_supplies(cost)
        if space.keeps_limits(found.X[:1])[0] and found.margins[0] >= 0:
            return found.take(slice(1))
        starts = [found.X]
        is_expense = np.allclose(*(c.weights / c.weights.max() for c in (cost, space.expense)))
        if found.margins[0] >= 0 and not is_expense:
            # The design of least expense tells whether the budget can be met at all.
            if self._least_expense is None:
                expense = space.expense.without_free_cohorts()
                self._least_expense = yield from self._within_supplies(expense)
            starts.append(self._least_expense.X)
            if space.keeps_limits(self._least_expense.X[:1])[0]:
                starts += yield from self._repriced(found, cost, self._without_budget, space)
        return (yield from self._local_search(space, cost, starts))

    def _within_supplies(self, cost: LinearCost) -> Coroutine[Scored]:
        space = self._without_budget
        found = yield from self.multistart.best(Goal(cost))
        if not self._may_be_hindered(found, cost):
            return found
        free = yield from self.multistart.within(self._unlimited, self.gradient).best(Goal(cost))
        if free.margins[0] < 0:
            return found
        starts = yield from self._repriced(free, cost, self._unlimited, space)
        rivals = yield from self._local_search(space, cost, [free.X, *starts])
        return LocalSearch(space, self.gradient, Goal(cost)).ranked(found.plus(rivals))

    def _may_be_hindered(self, found: Scored, cost: LinearCost) -> bool:
        """Return whether a supply may have kept the search from a better design.

        It has not where one site succeeds, and spends most on the cohort that has run out.
        """
        space = self._without_budget
        is_capped = np.less(space.most, self._unlimited.most)
        if found.margins[0] < 0:
            return bool(is_capped.any())
        design = space.unpack(found.X[:1])
        is_used_up = is_capped & (_usage(space, found.X[:1])[:-1] >= NEARLY_ALL)
        spent = design.totals[0] * cost.cohorts
        is_plain = design.is_used.sum() == 1 and spent[is_used_up].sum() > spent.sum() / 2
        return bool(is_used_up.any() and not is_plain)

    def _repriced(
        self, found: Scored, cost: LinearCost, loose: Allocations, tight: Allocations
    ) -> Coroutine[list[Array]]:
        """Return the `loose` space's best designs as the `tight` one's limits get dearer."""
        cohorts = len(tight.cohorts)
        limits = np.vstack([np.eye(cohorts, cohorts + 1), tight.expense.weights])
        designs = []
        for rise in _PRICE_RISES:
            if not (is_broken := _usage(tight, found.X[:1]) > 1).any():
                break
            design = loose.unpack(found.X[:1])
            spent = loose.spent(design, cost)[0]
            for limit in limits[is_broken]:
                use = loose.spent(design, LinearCost.from_weights(limit))[0]
                cost = LinearCost.from_weights(cost.weights + rise * spent / use * limit)
            found = yield from self._local_search(loose, cost, [found.X[:1]])
            if rise == _PRICE_RISES[-1]:  # Other sites may suit so different a mix.
                rivals = yield from self.multistart.within(loose, self.gradient).best(Goal(cost))
                designs.append(rivals.X[:1])
            designs.append(found.X[:1])
        return designs

    def _local_search(
        self, space: Allocations, cost: LinearCost, starts: list[Array]
    ) -> Coroutine[Scored]:
        local = LocalSearch(space, self.gradient, Goal(cost))
        scope = Scope(space.slots, space.times > 1)
        found = yield from local.from_starts(space.unpack(np.vstack(starts)), scope)
        return (yield from local.polished(found, scope))


def _usage(space: Allocations, X: Array) -> Floats:
    """Return the largest share that one design takes of each supply, and then of the budget."""
    design = space.unpack(X)
    used = np.append(design.amounts[0].sum(axis=0).max(axis=0), space.spent(design, space.expense))
    return np.asarray(used / np.maximum([*space.most, space.budget], 1e-300))
