"""The local search of `site-search`: steepest ascent over neighbours that the gradient picks.

Each round simulates a design's most promising neighbours at equal cost, takes the one with the
widest margin, and scales that down to its threshold by a root search. Where the margin is too steep
for a gradient, a pattern search takes over. The coroutines yield designs and are sent margins.

A design's *threshold* is the least multiple of its amounts that succeeds. `amounts` has the axes
(designs, slots, times, cohorts), and a gradient has (times, cohorts, sites).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from reserve_opt.algorithms.sites import neighbours
from reserve_opt.algorithms.sites.neighbours import Scope, distinct
from reserve_opt.algorithms.sites.pattern_search import pattern_search
from reserve_opt.arrays import Array, Floats, Ints
from reserve_opt.numerics.coroutines import Coroutine, delegate_coroutine
from reserve_opt.numerics.roots import least_factors
from reserve_opt.pareto import first_occurrences
from reserve_opt.spaces.allocations import Allocation, Allocations, LinearCost

_KEPT = 4  # Runners-up are kept, since more sites or times may let one overtake the leader.
# Relative errors of a threshold: a rough one to rank designs, and a fine one for those returned.
_ROUGH_TOLERANCE = 2e-3
_TOLERANCE = 3e-5
_LEAST_GAIN = 1e-4  # In margin. A smaller gain saves about as little as the fine tolerance.
_MOST_ROUNDS = 80  # A safeguard against endless tiny gains.
_TINY_SHARE = 2e-3  # An amount below this fraction of its cohort's total may be a useless remnant.
# A design is *steep* if amounts 1% smaller give a margin below −0.3. A gradient says little of such
# a step, so the best few steep designs get a pattern search, which takes many more simulations.
_STEEP_FALL = 0.3
_STEEP_SHARE = 0.01
_MOST_STEEP = 3
# The gradient ranks moves but does not give their length. So the few best of each kind are
# simulated, each at lengths that rise about geometrically, as in a line search.
_SITES_TRIED = 5
_TRANSFERS_TRIED = 3
_TRANSFER_SHARES = (1, 0.5, 0.2, 0.08, 0.03, 0.01)
_STEP_SIZES = (0.3, 1, 3)
_COHORT_FACTORS = (0.3, 0.6, 0.9, 1.1, 1.6)

Gradient = Callable[[Array], Floats]  # As in a `Guide`.


class Goal(NamedTuple):
    """The least `cost` that succeeds or, given a `limit` on that cost, the widest margin."""

    cost: LinearCost
    limit: float | None = None


class Scored(NamedTuple):
    """Valid designs with their margins."""

    X: Array
    margins: Floats

    def take(self, rows: Array | slice) -> Self:
        return type(self)(self.X[rows], self.margins[rows])

    def plus(self, other: Self) -> Self:
        return type(self)(np.vstack([self.X, other.X]), np.append(self.margins, other.margins))


@dataclass(frozen=True, eq=False)
class LocalSearch:
    """The steps towards one goal."""

    space: Allocations
    gradient: Gradient
    goal: Goal

    def costs(self, designs: Scored) -> Floats:
        return self.space.spent(self.space.unpack(designs.X), self.goal.cost)

    def ranked(self, designs: Scored, count: int = _KEPT) -> Scored:
        """Return the best so many, of which no two have the same sites and times."""
        batch = self.space.unpack(designs.X)
        entries = (batch.amounts > 0).sum(axis=(1, 2, 3))
        costs = self.costs(designs) * (1 + _TOLERANCE * entries)  # The simpler wins a tie.
        shortfalls = -designs.margins if self.goal.limit else np.maximum(-designs.margins, 0)
        order = np.lexsort((costs, shortfalls))
        layouts = np.hstack([batch.sites, batch.amounts.any(axis=(1, 3))])
        return designs.take(order[first_occurrences(layouts[order])][:count])

    def rescaled(
        self, designs: Allocation, tolerance: float = _ROUGH_TOLERANCE
    ) -> Coroutine[Scored]:
        """Scale each design to the goal's limit or, without one, to its threshold.

        More is not always better, so one that never succeeds is left where its margin was widest.
        """
        space = self.space
        if self.goal.limit:
            X = space.designs(space.scaled_to_cost(designs, self.goal.cost, self.goal.limit))
            return Scored(X, (yield X))
        nearest = np.ones(len(designs.sites))
        widest = np.full(len(nearest), -np.inf)

        def margins_at(request: tuple[Ints, Floats]) -> Coroutine[Floats]:
            rows, factors = request
            margins = yield space.designs(space.scaled(designs.take(rows), factors))
            is_nearer = margins > widest[rows]
            nearest[rows[is_nearer]] = factors[is_nearer]
            widest[rows[is_nearer]] = margins[is_nearer]
            return margins

        search = least_factors(space.largest_factors(designs), tolerance)
        factors, margins = yield from delegate_coroutine(search, margins_at)
        X = space.designs(space.scaled(designs, np.where(margins < 0, nearest, factors)))
        return Scored(X, np.where(margins < 0, widest, margins))

    def from_starts(
        self, starts: Allocation, scope: Scope, count: int = _KEPT
    ) -> Coroutine[Scored]:
        """Rescale all the starts, and return the `local_optima` of the best `count` of them."""
        rescaled = yield from self.rescaled(starts)
        return (yield from self.local_optima(self.ranked(rescaled, count), scope))

    def local_optima(self, designs: Scored, scope: Scope) -> Coroutine[Scored]:
        """Improve each design until no neighbour is better, and return the best few."""
        is_steep = np.zeros(len(designs.X), dtype=bool)
        if not self.goal.limit and (succeeds := designs.margins >= 0).any():
            sites, amounts = self.space.unpack(designs.X[succeeds])
            less = Allocation(sites, (1 - _STEEP_SHARE) * amounts)
            is_steep[succeeds] = (yield self.space.designs(less)) < -_STEEP_FALL
        ended = yield from self._by_gradient(designs.take(~is_steep), scope)
        for x in self.ranked(designs.take(is_steep), _MOST_STEEP).X:
            ended = ended.plus((yield from self._by_pattern(x, scope)))
        return self.ranked(ended) if self.goal.limit else (yield from self._at_thresholds(ended))

    def polished(self, leaders: Scored, scope: Scope) -> Coroutine[Scored]:
        """Add a pattern search from the first, since a gradient stalls at a kink of the margin."""
        if self.goal.limit or leaders.margins[0] < 0:
            return leaders
        found = yield from self._by_pattern(leaders.X[0], scope)
        if self.costs(found)[0] >= self.costs(leaders)[0]:
            return leaders
        return self.ranked(leaders.plus((yield from self._at_thresholds(found))))

    def _by_pattern(self, x: Array, scope: Scope) -> Coroutine[Scored]:
        space = self.space
        found = yield from pattern_search(space, space.unpack(x[None]), self.goal.cost, scope)
        X = space.designs(found)
        return Scored(X, (yield X))

    def _by_gradient(self, designs: Scored, scope: Scope) -> Coroutine[Scored]:
        """Move each design to its best neighbour and rescale it, for as long as that gains."""
        space = self.space
        ended = designs.take(slice(0))
        for _ in range(_MOST_ROUNDS):
            is_empty = np.asarray(~space.unpack(designs.X).is_used.any(axis=1))
            ended = ended.plus(designs.take(is_empty))
            designs = designs.take(~is_empty)
            if not len(designs.X):
                break
            yield designs.X  # A gradient counts as an evaluation.
            groups = [
                self._neighbours(x, margin, scope) for x, margin in zip(*designs, strict=True)
            ]
            tried = Scored(np.vstack(groups), (yield np.vstack(groups)))
            ends = np.cumsum([0, *map(len, groups)])
            parts = np.split(tried.margins, ends[1:-1])
            best = tried.take(ends[:-1] + list(map(np.argmax, parts)))
            gains = best.margins > designs.margins + _LEAST_GAIN
            ended = ended.plus(designs.take(~gains))
            designs = best.take(gains)
            if gains.any() and not self.goal.limit:
                designs = yield from self.rescaled(space.unpack(designs.X))
            designs = self.ranked(designs, len(designs.X))
        return ended.plus(designs)

    def _at_thresholds(self, designs: Scored) -> Coroutine[Scored]:
        """Return the best few at the fine tolerance, tried with and without their tiny amounts."""
        space = self.space
        designs = self.ranked(designs)
        batch = space.unpack(designs.X)
        is_tiny = batch.amounts < _TINY_SHARE * batch.totals[:, None, None]
        without = space.designs(Allocation(batch.sites, batch.amounts * ~is_tiny))
        both = space.unpack(distinct(np.vstack([designs.X, without])))
        return self.ranked(designs.plus((yield from self.rescaled(both, _TOLERANCE))))

    def _neighbours(self, x: Array, margin: float, scope: Scope) -> Array:
        space = self.space
        cost, limit = self.goal
        design = space.unpack(x[None])
        spent = space.spent(design, cost)
        uphill = neighbours.joined(self._uphill(design, self.gradient(x), scope))
        tried = [space.scaled_to_cost(uphill, cost, spent)]
        if limit or margin < 0:
            # Too much of one cohort can do harm, so each is also varied without the others.
            max_cost = limit or 2 * spent[0]
            changes = np.multiply.outer(np.subtract(_COHORT_FACTORS, 1), np.eye(len(space.cohorts)))
            factors = 1 + changes.reshape(-1, len(space.cohorts))
            copies = design.repeated(len(factors))
            copies.amounts[:] *= factors[:, None, None]
            tried += [
                space.scaled_to_cost(copies, cost, np.minimum(space.spent(copies, cost), max_cost)),
                space.scaled_to_cost(design, cost, max_cost),
            ]
        return distinct(space.designs(neighbours.joined(tried)))

    def _uphill(self, design: Allocation, gradient: Floats, scope: Scope) -> Iterator[Allocation]:
        """Yield the design with a site moved or dropped, and with its amounts changed."""
        (sites,), (amounts,) = design
        weights = self.goal.cost.cohorts
        used = int(design.is_used.sum())
        for slot in range(used):
            by_site = np.tensordot(amounts[slot], gradient, 2)
            by_site[sites[:used]] = -np.inf
            around = self.space.layout.neighbours(sites[slot])
            best = around[np.argsort(-by_site[around])[:_SITES_TRIED]]
            yield neighbours.moved(design, slot, np.union1d(best, [by_site.argmax()]))
            if used > 1:
                without = design.repeated(1)
                without.amounts[0, slot] = 0
                yield without

        # Exponentiated-gradient steps: an amount grows if it gains more for its cost than the mean.
        rates = gradient[..., sites].transpose(2, 0, 1) / weights
        if (mean := np.average(np.abs(rates), weights=amounts * weights)) > 0:
            steps = np.reshape(_STEP_SIZES, (-1, 1, 1, 1)) * np.clip(rates / mean - 1, -2, 2)
            yield Allocation(design.sites.repeat(len(steps), 0), amounts * np.exp(steps))
        if used < min(scope.slots, len(self.space.layout)):  # A transfer may open the best site.
            elsewhere = np.tensordot(amounts.sum(axis=0), gradient, 2)
            elsewhere[sites[:used]] = -np.inf
            design = neighbours.moved(design, used, np.array([elsewhere.argmax()]))
            used += 1
        yield from self._transfers(design, gradient, Scope(used, scope.is_timing_free))

    def _transfers(
        self, design: Allocation, gradient: Floats, scope: Scope
    ) -> Iterator[Allocation]:
        """Yield steps of pairwise coordinate ascent, which move cost from one amount to another."""
        (sites,), (amounts,) = design
        slot, time, cohort = np.indices((scope.slots, *amounts.shape[1:])).reshape(3, -1)
        weights = np.array(self.goal.cost.cohorts)[cohort]
        rates = gradient[time, cohort, sites[slot]] / weights
        held = amounts[slot, time, cohort] * weights
        room = (self.space.most - amounts.sum(axis=0))[time, cohort] * weights
        if not scope.is_timing_free:
            room *= amounts.any(axis=(0, 2))[time]
        givers = np.flatnonzero(held)[:, None]
        shares_supply = (time[givers] == time) & (cohort[givers] == cohort)
        movable = np.minimum(held[givers], np.where(shares_supply, np.inf, room))
        gains = movable * (rates - rates[givers])
        for best in np.argsort(-gains, axis=None)[: min(_TRANSFERS_TRIED, (gains > 0).sum())]:
            row, taker = np.unravel_index(best, gains.shape)
            moved = movable[row, taker] * np.array(_TRANSFER_SHARES)
            copies = design.repeated(len(moved))
            for end, sign in ((givers[row, 0], -1), (taker, 1)):
                copies.amounts[:, slot[end], time[end], cohort[end]] += sign * moved / weights[end]
            copies.amounts[copies.amounts < 1e-9 * amounts.max()] = 0
            yield copies
