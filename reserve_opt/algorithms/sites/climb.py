"""Finds the best sites and amounts where a margin is smooth, and its gradient is cheap.

Its scripts yield designs, and are sent their margins.
"""

from typing import NamedTuple, Self

import numpy as np

from reserve_opt.algorithms.sites import neighbours
from reserve_opt.algorithms.sites.neighbours import Scope
from reserve_opt.algorithms.sites.scripts import Script, relayed
from reserve_opt.algorithms.sites.thresholds import least_factors
from reserve_opt.arrays import Array, Floats, Ints
from reserve_opt.pareto import first_occurrences
from reserve_opt.problems.siting import Siting
from reserve_opt.spaces.allocations import Allocations, Outlay, Portions

_ALWAYS_SWEPT = 5000
_MOST_SWEPT = 30_000
_FIRST_STARTS = 8
_CLIMBS = 8  # From the best starts, and as many again from the best patches.
_KEPT = 4
_LATER_STARTS = 500
_LATER_SWEPT = 200
_MOST_PASSING = 100
_SWEEP_ALLOWANCE = 1.05  # Another site may need another mix, so it is tried with a little more.
_TOLERANCE = 3e-5
_ROUGH_TOLERANCE = 2e-3
_LEAST_GAIN = 1e-4
_MOST_ROUNDS = 80
_LEAST_SPAN = 2
_TOTALS_BELOW = 8
_CRUMB = 2e-3  # Of a design's total. A smaller amount stays only if it pays.


class Goal(NamedTuple):
    """The least outlay that succeeds or, if a `total` is given, the widest margin within that."""

    outlay: Outlay
    total: float | None = None


class Judged(NamedTuple):
    X: Array
    margins: Floats

    def take(self, rows: Ints | slice) -> Self:
        return type(self)(self.X[rows], self.margins[rows])

    def besides(self, other: Self) -> Self:
        return type(self)(np.vstack([self.X, other.X]), np.append(self.margins, other.margins))


class Climb:
    """The first goal is sought on the whole map. Later ones start from what that has shown.

    `starts` has one site for each patch in each block of the map, and `ranking` the sites that were
    tried for the last goal. Both have the best first.
    """

    def __init__(self, space: Allocations, siting: Siting) -> None:
        self._space = space
        self._siting = siting
        self._blocks, self.starts = best_in_blocks(space, siting, space.stride)
        self.ranking = self.starts
        self._leaders: Array | None = None

    def best(self, goal: Goal) -> Script[Judged]:
        """The leading designs, best first. More sites and times are allowed one by one, each from
        the best without them, so they never give a worse design.
        """
        nothing = np.zeros((1, len(self._space.lower)))
        nothing = self._space.repair(nothing)
        margins = yield nothing
        if goal.total is None and margins[0] >= 0:
            return Judged(nothing, margins)
        fixed = yield from self._best_single(goal)
        if not goal.total:
            fixed = yield from self._with_less(fixed, goal)
        free = fixed
        for slots in range(1, self._space.slots + 1):
            if slots > 1:
                fixed = yield from self._with_more_sites(fixed, goal, Scope(slots))
                free = self._ranked(free.besides(fixed), goal)
            if self._space.times > 1:
                free = yield from self._with_any_times(free, goal, Scope(slots, True))
            if self._design(free).is_used.sum() < slots:
                break
        return free

    def _best_single(self, goal: Goal) -> Script[Judged]:
        space = self._space
        is_first = self._leaders is None
        leaders = yield from self._settled(self._first_designs(), goal, _ROUGH_TOLERANCE)
        leaders = yield from self._polished(self._ranked(leaders, goal, 1), goal, Scope())

        starts = self.starts if is_first else self._shortlist()
        tried = yield from self._tried(
            neighbours.all_at(self._design(leaders), starts), leaders, goal
        )
        order = np.argsort(-tried.margins, kind="stable")
        if is_first:
            self.starts = starts[order]
        leaders = yield from self._climbed(leaders, tried, starts, goal, Scope())

        # One simulation tells whether a site beats the leader, so the best blocks are tried whole.
        place_of_block = np.full(len(self.starts), len(order))
        place_of_block[self._blocks[starts[order]]] = np.arange(len(order))
        sites = np.argsort(place_of_block[self._blocks], kind="stable")
        sites = sites[: sites_to_sweep(space) if is_first else _LATER_SWEPT]
        everywhere = neighbours.all_at(self._design(leaders), sites)
        tried = yield from self._tried(everywhere, leaders, goal, _SWEEP_ALLOWANCE)
        order = np.argsort(-tried.margins, kind="stable")
        self.ranking = sites[order]
        passing = int(np.clip((tried.margins >= 0).sum(), _CLIMBS, _MOST_PASSING))
        chosen = tried.X[order[: _CLIMBS if goal.total else passing]]
        rivals = yield from self._settled(space.portions(chosen), goal, _ROUGH_TOLERANCE)
        rivals = yield from self._polished(self._ranked(rivals, goal, _CLIMBS), goal, Scope())
        leaders = self._ranked(leaders.besides(rivals), goal)
        self._leaders = leaders.X
        return leaders

    def _with_less(self, leaders: Judged, goal: Goal) -> Script[Judged]:
        """Once one good has run out, more of the others may first help and then hinder. A scaled
        design can step over the totals that succeed, so those are tried from the lowest up.
        """
        space = self._space
        design = self._design(leaders)
        least = (design.totals * goal.outlay.goods)[space.run_out(design)].min(initial=np.inf)
        most = space.spent(design, goal.outlay)[0]
        if not 0 < least < most / _LEAST_SPAN:
            return leaders
        ranking = self.ranking
        for total in np.geomspace(least, most, _TOTALS_BELOW + 2)[1:-1].tolist():
            found = yield from self._best_single(Goal(goal.outlay, total))
            leaders = self._ranked(leaders.besides(found), goal)
            if found.margins[0] >= 0:
                return (yield from self._best_single(goal))
        self.ranking = ranking
        return leaders

    def _with_more_sites(self, leaders: Judged, goal: Goal, scope: Scope) -> Script[Judged]:
        """The gradient finds a further site near by, and the starts one that is far off."""
        leaders = yield from self._polished(leaders.take(slice(2)), goal, scope)
        starts = self._shortlist()
        if 0 < self._design(leaders).is_used.sum() < scope.slots:
            wider = neighbours.widened(self._design(leaders), starts)
            tried = yield from self._tried(wider, leaders, goal)
            leaders = yield from self._climbed(leaders, tried, starts, goal, scope, 2)
        for slot in range(scope.slots if self._design(leaders).is_used.sum() > 1 else 0):
            others = neighbours.moved(self._design(leaders), slot, starts)
            tried = yield from self._tried(others, leaders, goal)
            leaders = yield from self._climbed(leaders, tried, starts, goal, scope, 1)
        return leaders

    def _with_any_times(self, leaders: Judged, goal: Goal, scope: Scope) -> Script[Judged]:
        shifted = neighbours.at_each_time(self._design(leaders))
        rivals = yield from self._settled(shifted, goal, _ROUGH_TOLERANCE)
        both = leaders.besides(self._ranked(rivals, goal, 2))
        leaders = yield from self._polished(both, goal, scope)
        if scope.slots > 1:
            return (yield from self._with_more_sites(leaders, goal, scope))
        starts = self._shortlist()
        tried = yield from self._tried(
            neighbours.all_at(self._design(leaders), starts), leaders, goal
        )
        return (yield from self._climbed(leaders, tried, starts, goal, scope, 2))

    def _first_designs(self) -> Portions:
        space = self._space
        if self._leaders is not None and space.portions(self._leaders).is_used.any():
            return space.portions(self._leaders)
        amounts = np.zeros((1, space.slots, space.times, len(space.goods)))
        amounts[0, 0, 0] = np.sqrt(np.prod(space.usual)) / len(space.goods)
        even = Portions(np.zeros((1, space.slots), np.int64), amounts)
        return neighbours.all_at(even, self.starts[:_FIRST_STARTS])

    def _shortlist(self) -> Ints:
        firsts = np.sort(np.unique(self._siting.patches[self.starts], return_index=True)[1])
        best = np.arange(min(len(self.starts), _LATER_STARTS))
        return self.starts[np.union1d(best, firsts[:_LATER_STARTS])]

    def _design(self, judged: Judged) -> Portions:
        return self._space.portions(judged.X[:1])

    def _tried(
        self, designs: Portions, leaders: Judged, goal: Goal, allowance: float = 1.0
    ) -> Script[Judged]:
        """Each with what the leader spends."""
        space = self._space
        spent = space.spent(self._design(leaders), goal.outlay)[0]
        total = (spent or goal.total) if goal.total else allowance * spent
        X = space.designs(space.spending(designs, goal.outlay, total))
        return Judged(X, (yield X))

    def _climbed(
        self,
        leaders: Judged,
        tried: Judged,
        sites: Ints,
        goal: Goal,
        scope: Scope,
        count: int = _CLIMBS,
    ) -> Script[Judged]:
        """The leaders, and the climbs from the best that were tried, and from the best patches."""
        order = np.argsort(-tried.margins, kind="stable")
        firsts = np.sort(np.unique(self._siting.patches[sites[order]], return_index=True)[1])
        chosen = order[np.union1d(np.arange(min(count, len(order))), firsts[: count + 1])]
        rivals = yield from self._settled(
            self._space.portions(tried.X[chosen]), goal, _ROUGH_TOLERANCE
        )
        rivals = yield from self._polished(self._ranked(rivals, goal, count + 2), goal, scope)
        return self._ranked(leaders.besides(rivals), goal)

    def _settled(self, designs: Portions, goal: Goal, tolerance: float) -> Script[Judged]:
        """Each scaled to the goal's total, or to where it only just succeeds."""
        space = self._space
        if goal.total:
            X = space.designs(space.spending(designs, goal.outlay, goal.total))
            return Judged(X, (yield X))

        def scaled(rows: Ints, factors: Floats) -> Array:
            part = Portions(designs.sites[rows], designs.amounts[rows])
            return space.designs(space.scaled(part, factors))

        def judged(question: tuple[Ints, Floats]) -> Script[Floats]:
            return (yield scaled(*question))

        search = least_factors(space.largest_factors(designs), tolerance)
        factors, margins = yield from relayed(search, judged)
        return Judged(scaled(np.arange(len(factors)), factors), margins)

    def _polished(self, designs: Judged, goal: Goal, scope: Scope) -> Script[Judged]:
        """Each takes its best neighbour and is settled again, while that pays."""
        space = self._space
        ended = designs.take(slice(0))
        for _ in range(_MOST_ROUNDS):
            is_empty = ~space.portions(designs.X).is_used.any(axis=1)
            ended = ended.besides(designs.take(np.flatnonzero(is_empty)))
            if not len((designs := designs.take(np.flatnonzero(~is_empty))).X):
                break
            yield designs.X  # A gradient counts as an evaluation.
            groups = [self._neighbours(x, goal, scope) for x in designs.X]
            tried = Judged(np.vstack(groups), (yield np.vstack(groups)))
            ends = np.cumsum([0, *map(len, groups)])
            parts = np.split(tried.margins, ends[1:-1])
            best = tried.take(ends[:-1] + list(map(np.argmax, parts)))
            gains = best.margins > designs.margins + _LEAST_GAIN
            ended = ended.besides(designs.take(np.flatnonzero(~gains)))
            designs = best.take(np.flatnonzero(gains))
            if gains.any() and not goal.total:
                designs = yield from self._settled(
                    space.portions(designs.X), goal, _ROUGH_TOLERANCE
                )
            designs = self._ranked(designs, goal, len(designs.X))
        ended = self._ranked(ended.besides(designs), goal)
        if goal.total:
            return ended
        whole = space.portions(ended.X)
        crumbs = whole.amounts < _CRUMB * whole.totals[:, None, None]
        tidy = space.designs(Portions(whole.sites, whole.amounts * ~crumbs))
        both = np.vstack([ended.X, tidy])
        exact = yield from self._settled(
            space.portions(both[first_occurrences(both)]), goal, _TOLERANCE
        )
        return self._ranked(ended.besides(exact), goal)

    def _neighbours(self, x: Array, goal: Goal, scope: Scope) -> Array:
        space = self._space
        design = space.portions(x[None])
        found = neighbours.uphill(space, design, self._siting.worth(x), goal.outlay, scope)
        spent = space.spent(design, goal.outlay)
        tried = space.spending(neighbours.joined(found), goal.outlay, spent)
        if goal.total:
            tried = neighbours.joined(
                [tried, neighbours.resized(space, design, goal.outlay, goal.total)]
            )
        X = space.designs(tried)
        return X[first_occurrences(X)]

    def _ranked(self, designs: Judged, goal: Goal, count: int = _KEPT) -> Judged:
        """The best so many, of which no two have the same sites and times."""
        portions = self._space.portions(designs.X)
        spent = self._space.spent(portions, goal.outlay)
        spent *= 1 + _TOLERANCE * (portions.amounts > 0).sum(
            axis=(1, 2, 3)
        )  # The simpler wins a tie.
        shortfalls = -designs.margins if goal.total else np.maximum(-designs.margins, 0)
        order = np.lexsort((spent, shortfalls))
        layouts = np.hstack([portions.sites, portions.amounts.any(axis=(1, 3))])
        return designs.take(order[first_occurrences(layouts[order])][:count])


def best_in_blocks(space: Allocations, siting: Siting, size: int) -> tuple[Ints, Ints]:
    """The number of each site's block, and the most promising site of each, best first.

    A block is the part of a square of that size that lies in one patch.
    """
    rows, columns = (space.places // size).T
    squares = rows * (columns.max() + 1) + columns
    blocks = np.unique(squares * (siting.patches.max() + 1) + siting.patches, return_inverse=True)[
        1
    ]
    order = np.argsort(-siting.promise, kind="stable")
    return blocks, order[np.sort(np.unique(blocks[order], return_index=True)[1])]


def sites_to_sweep(space: Allocations) -> int:
    """On a wide map the best quarter will do, unless fees let a site differ from its block."""
    count = len(space.places)
    wanted = count if np.ptp(space.fees) else max(count // 4, min(count, _ALWAYS_SWEPT))
    return min(wanted, _MOST_SWEPT)
