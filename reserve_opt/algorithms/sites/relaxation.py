"""Finds the least outlay within the limits, by way of designs that break them.

Within a tight limit nearly every design fails, and a steep margin then tells nothing. So the budget
is left out at first, which also keeps the cheapest design from depending on it. A limit that binds
is replaced by a price on what it limits, as in Lagrangian relaxation. These scripts yield designs,
and are sent their margins.
"""

from dataclasses import replace

import numpy as np

from reserve_opt.algorithms.sites.climb import Climb
from reserve_opt.algorithms.sites.descent import Descent, Goal, Judged
from reserve_opt.algorithms.sites.neighbours import Scope
from reserve_opt.algorithms.sites.outlays import without_free_goods
from reserve_opt.arrays import Array, Floats
from reserve_opt.numerics.coroutines import Coroutine
from reserve_opt.problems.siting import Siting
from reserve_opt.spaces.allocations import Allocations, LinearCost

_NEARLY_ALL = 0.98
# Times the outlay, the price that each round adds to a limit that is still broken.
_SURCHARGES = (0.3, 0.5, 1, 2, 30)


class Relaxation:
    """`climb` searches the space without its budget."""

    def __init__(self, space: Allocations, siting: Siting) -> None:
        self._space = space
        self._siting = siting
        unlimited = siting.guide.unlimited or space
        plenty = np.maximum(unlimited.most, space.most)
        self._unlimited = replace(unlimited, most=tuple(plenty.tolist()))
        is_supply = np.multiply(space.most, space.prices) < space.budget * (1 - 1e-9)
        most = np.where(is_supply, space.most, plenty)
        self._without_budget = replace(unlimited, most=tuple(most.tolist()))
        self.climb = Climb(self._without_budget, siting)
        self._cheapest: Judged | None = None

    def best(self, outlay: LinearCost) -> Coroutine[Judged]:
        """Valid designs, best first."""
        space = self._space
        found = yield from self._within_supplies(outlay)
        if self._is_affordable(found) and found.margins[0] >= 0:
            return found.take(slice(1))
        seeds = [found.X]
        is_like_expense = np.allclose(_direction(outlay), _direction(space.expense))
        if found.margins[0] >= 0 and not is_like_expense:
            if self._cheapest is None:
                self._cheapest = yield from self._within_supplies(without_free_goods(space.expense))
            seeds.append(self._cheapest.X)
            if self._is_affordable(self._cheapest):
                seeds += yield from self._repriced(found, outlay, self._without_budget, space)
        return (yield from self._from_seeds(space, outlay, seeds))

    def _within_supplies(self, outlay: LinearCost) -> Coroutine[Judged]:
        space = self._without_budget
        found = yield from self.climb.best(Goal(outlay))
        if not self._may_be_hindered(found, outlay):
            return found
        free = yield from self.climb.within(self._unlimited, self._siting).best(Goal(outlay))
        if free.margins[0] < 0:
            return found
        seeds = yield from self._repriced(free, outlay, self._unlimited, space)
        rivals = yield from self._from_seeds(space, outlay, [free.X, *seeds])
        return Descent(space, self._siting, Goal(outlay)).ranked(found.besides(rivals))

    def _may_be_hindered(self, found: Judged, outlay: LinearCost) -> bool:
        """Whether a supply may have kept the search from a better design.

        It has not where one site succeeds, and spends most on the good that has run out.
        """
        space = self._without_budget
        is_capped = np.less(space.most, self._unlimited.most)
        if found.margins[0] < 0:
            return bool(is_capped.any())
        design = space.unpack(found.X[:1])
        is_used_up = is_capped & (_uses(space, found.X[0])[:-1] >= _NEARLY_ALL)
        spent = design.totals[0] * outlay.cohorts
        is_plain = design.is_used.sum() == 1 and spent[is_used_up].sum() > spent.sum() / 2
        return bool(is_used_up.any() and not is_plain)

    def _repriced(
        self, found: Judged, outlay: LinearCost, loose: Allocations, tight: Allocations
    ) -> Coroutine[list[Array]]:
        """The best designs of the `loose` space, as the limits of the `tight` one get dearer."""
        weights = np.vstack(
            [np.eye(len(tight.cohorts), len(tight.cohorts) + 1), [*tight.prices, 1]]
        )
        seeds = []
        for surcharge in _SURCHARGES:
            if not (is_broken := _uses(tight, found.X[0]) > 1).any():
                break
            design = loose.unpack(found.X[:1])
            spent = loose.spent(design, outlay)[0]
            prices = np.array([*outlay.cohorts, outlay.fees])
            for *cohorts, fees in weights[is_broken].tolist():
                use = loose.spent(design, LinearCost(tuple(cohorts), fees))[0]
                prices = prices + surcharge * spent / use * np.array([*cohorts, fees])
            outlay = LinearCost(tuple(prices[:-1].tolist()), float(prices[-1]))
            found = yield from self._from_seeds(loose, outlay, [found.X[:1]])
            if surcharge == _SURCHARGES[-1]:  # Other sites may suit so different a mix.
                rivals = yield from self.climb.within(loose, self._siting).best(Goal(outlay))
                seeds.append(rivals.X[:1])
            seeds.append(found.X[:1])
        return seeds

    def _from_seeds(
        self, space: Allocations, outlay: LinearCost, seeds: list[Array]
    ) -> Coroutine[Judged]:
        descent = Descent(space, self._siting, Goal(outlay))
        scope = Scope(space.slots, space.times > 1)
        found = yield from descent.improved(space.unpack(np.vstack(seeds)), scope)
        return (yield from descent.finished(found, scope))

    def _is_affordable(self, found: Judged) -> bool:
        return bool(self._space.keeps_limits(found.X[:1])[0])


def _uses(space: Allocations, x: Array) -> Floats:
    """The largest share that a design takes of each supply, and then its share of the budget."""
    design = space.unpack(x[None])
    used = np.append(design.amounts[0].sum(axis=0).max(axis=0), space.spent(design, space.expense))
    return np.asarray(used / np.maximum([*space.most, space.budget], 1e-300))


def _direction(outlay: LinearCost) -> Floats:
    weights = np.array([*outlay.cohorts, outlay.fees])
    return np.asarray(weights / weights.max())
