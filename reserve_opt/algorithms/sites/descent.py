"""The local search: scales designs to their thresholds, and improves them step by step.

Its scripts yield designs, and are sent their margins.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from reserve_opt.algorithms.sites import neighbours
from reserve_opt.algorithms.sites.neighbours import Scope
from reserve_opt.algorithms.sites.pattern import pattern_search
from reserve_opt.arrays import Array, Floats, Ints
from reserve_opt.numerics.coroutines import Coroutine, delegate_coroutine
from reserve_opt.numerics.roots import least_factors
from reserve_opt.pareto import first_occurrences
from reserve_opt.problems.siting import Siting
from reserve_opt.spaces.allocations import Allocation, Allocations, LinearCost

_KEPT = 4
_TOLERANCE = 3e-5
_ROUGH_TOLERANCE = 2e-3
_LEAST_GAIN = 1e-4
_MOST_ROUNDS = 80
_CRUMB = 2e-3  # Of a design's total. A smaller amount stays only if it pays.
# A margin that falls this far, with this share less, is too steep for its gradient to guide.
_STEEP_FALL = 0.3
_STEEP_SHARE = 0.01
_MOST_STEEP = 3


class Goal(NamedTuple):
    """The least outlay that succeeds or, if a `total` is given, the widest margin within that."""

    outlay: LinearCost
    total: float | None = None


class Judged(NamedTuple):
    X: Array
    margins: Floats

    def take(self, rows: Ints | slice) -> Self:
        return type(self)(self.X[rows], self.margins[rows])

    def besides(self, other: Self) -> Self:
        return type(self)(np.vstack([self.X, other.X]), np.append(self.margins, other.margins))


@dataclass(frozen=True, eq=False)
class Descent:
    """The steps towards one goal."""

    space: Allocations
    siting: Siting
    goal: Goal

    def spent(self, designs: Judged) -> Floats:
        return self.space.spent(self.space.unpack(designs.X), self.goal.outlay)

    def ranked(self, designs: Judged, count: int = _KEPT) -> Judged:
        """The best so many, of which no two have the same sites and times."""
        portions = self.space.unpack(designs.X)
        entries = (portions.amounts > 0).sum(axis=(1, 2, 3))
        spent = self.spent(designs) * (1 + _TOLERANCE * entries)  # The simpler wins a tie.
        shortfalls = -designs.margins if self.goal.total else np.maximum(-designs.margins, 0)
        order = np.lexsort((spent, shortfalls))
        layouts = np.hstack([portions.sites, portions.amounts.any(axis=(1, 3))])
        return designs.take(order[first_occurrences(layouts[order])][:count])

    def settled(
        self, designs: Allocation, tolerance: float = _ROUGH_TOLERANCE
    ) -> Coroutine[Judged]:
        """Each scaled to the goal's total, or to where it only just succeeds.

        More is not always better, so one that never succeeds is left where it came nearest.
        """
        space = self.space
        if self.goal.total:
            X = space.designs(space.spending(designs, self.goal.outlay, self.goal.total))
            return Judged(X, (yield X))
        nearest = np.ones(len(designs.sites))
        widest = np.full(len(nearest), -np.inf)

        def judged(question: tuple[Ints, Floats]) -> Coroutine[Floats]:
            rows, factors = question
            margins = yield space.designs(space.scaled(designs.take(rows), factors))
            is_nearer = margins > widest[rows]
            nearest[rows[is_nearer]] = factors[is_nearer]
            widest[rows[is_nearer]] = margins[is_nearer]
            return margins

        search = least_factors(space.largest_factors(designs), tolerance)
        factors, margins = yield from delegate_coroutine(search, judged)
        X = space.designs(space.scaled(designs, np.where(margins < 0, nearest, factors)))
        return Judged(X, np.where(margins < 0, widest, margins))

    def improved(self, designs: Allocation, scope: Scope, count: int = _KEPT) -> Coroutine[Judged]:
        """All are settled, and the best `count` of them polished."""
        settled = yield from self.settled(designs)
        return (yield from self.polished(self.ranked(settled, count), scope))

    def polished(self, designs: Judged, scope: Scope) -> Coroutine[Judged]:
        """The best few local optima, by the gradient or else by a pattern search."""
        is_steep = np.zeros(len(designs.X), dtype=bool)
        if not self.goal.total and (succeeds := designs.margins >= 0).any():
            portions = self.space.unpack(designs.X[succeeds])
            less = Allocation(portions.sites, (1 - _STEEP_SHARE) * portions.amounts)
            is_steep[succeeds] = (yield self.space.designs(less)) < -_STEEP_FALL
        ended = yield from self._by_gradient(designs.take(np.flatnonzero(~is_steep)), scope)
        for x in self.ranked(designs.take(np.flatnonzero(is_steep)), _MOST_STEEP).X:
            ended = ended.besides((yield from self._by_pattern(x, scope)))
        return self.ranked(ended) if self.goal.total else (yield from self._exact(ended))

    def finished(self, leaders: Judged, scope: Scope) -> Coroutine[Judged]:
        """A pattern search from the leader, since a gradient stalls where a margin has a kink."""
        if self.goal.total or leaders.margins[0] < 0:
            return leaders
        found = yield from self._by_pattern(leaders.X[0], scope)
        if self.spent(found)[0] >= self.spent(leaders)[0]:
            return leaders
        return self.ranked(leaders.besides((yield from self._exact(found))))

    def _by_pattern(self, x: Array, scope: Scope) -> Coroutine[Judged]:
        space = self.space
        found = yield from pattern_search(space, space.unpack(x[None]), self.goal.outlay, scope)
        X = space.designs(found)
        return Judged(X, (yield X))

    def _by_gradient(self, designs: Judged, scope: Scope) -> Coroutine[Judged]:
        """Each takes its best neighbour and is settled again, while that pays."""
        space = self.space
        ended = designs.take(slice(0))
        for _ in range(_MOST_ROUNDS):
            is_empty = ~space.unpack(designs.X).is_used.any(axis=1)
            ended = ended.besides(designs.take(np.flatnonzero(is_empty)))
            if not len((designs := designs.take(np.flatnonzero(~is_empty))).X):
                break
            yield designs.X  # A gradient counts as an evaluation.
            groups = [
                self._neighbours(x, margin, scope) for x, margin in zip(*designs, strict=True)
            ]
            tried = Judged(np.vstack(groups), (yield np.vstack(groups)))
            ends = np.cumsum([0, *map(len, groups)])
            parts = np.split(tried.margins, ends[1:-1])
            best = tried.take(ends[:-1] + list(map(np.argmax, parts)))
            gains = best.margins > designs.margins + _LEAST_GAIN
            ended = ended.besides(designs.take(np.flatnonzero(~gains)))
            designs = best.take(np.flatnonzero(gains))
            if gains.any() and not self.goal.total:
                designs = yield from self.settled(space.unpack(designs.X))
            designs = self.ranked(designs, len(designs.X))
        return ended.besides(designs)

    def _exact(self, designs: Judged) -> Coroutine[Judged]:
        """The best few at their exact thresholds, with and without their tiniest amounts."""
        space = self.space
        designs = self.ranked(designs)
        whole = space.unpack(designs.X)
        crumbs = whole.amounts < _CRUMB * whole.totals[:, None, None]
        both = np.vstack(
            [designs.X, space.designs(Allocation(whole.sites, whole.amounts * ~crumbs))]
        )
        exact = yield from self.settled(space.unpack(both[first_occurrences(both)]), _TOLERANCE)
        return self.ranked(designs.besides(exact))

    def _neighbours(self, x: Array, margin: float, scope: Scope) -> Array:
        space = self.space
        outlay, total = self.goal
        design = space.unpack(x[None])
        found = neighbours.uphill(space, design, self.siting.guide.gradient(x), outlay, scope)
        spent = space.spent(design, outlay)
        tried = space.spending(neighbours.joined(found), outlay, spent)
        if total or margin < 0:
            resized = neighbours.resized(space, design, outlay, total or 2 * spent[0])
            tried = neighbours.joined([tried, resized])
        X = space.designs(tried)
        return X[first_occurrences(X)]
