"""Finds the best sites and amounts on the whole map, from many starts of a local search.

Its scripts yield designs, and are sent their margins.
"""

import copy
from typing import Self

import numpy as np

from reserve_opt.algorithms.sites import neighbours
from reserve_opt.algorithms.sites.combinations import Combinations
from reserve_opt.algorithms.sites.descent import Descent, Goal, Judged
from reserve_opt.algorithms.sites.neighbours import Scope
from reserve_opt.algorithms.sites.pattern import screened, spent_on
from reserve_opt.algorithms.sites.survey import Survey, even_mixes
from reserve_opt.arrays import Array, Ints
from reserve_opt.numerics.coroutines import Coroutine
from reserve_opt.problems.siting import Siting
from reserve_opt.spaces.allocations import Allocation, Allocations

_ALWAYS_SWEPT = 5000
_MOST_SWEPT = 30_000
_FIRST_STARTS = 8
_CLIMBS = 8  # From the best starts, and as many again from the best patches.
_LATER_STARTS = 500
_LATER_SWEPT = 200
_SURVEYED = 200
_SWEEP_ALLOWANCE = 1.05  # Another site may need another mix, so it is tried with a little more.


class Climb:
    """The first goal is sought on the whole map. Later ones start from what that has shown.

    `starts` has one site for each patch in each block of the map, the best first.
    """

    def __init__(self, space: Allocations, siting: Siting) -> None:
        self._space = space
        self._siting = siting
        self._blocks, self.starts = best_in_blocks(space, siting, space.layout.stride)
        self._leaders: Array | None = None
        self._survey = Survey(space, siting, _sites_to_survey(space, siting))

    def within(self, space: Allocations, siting: Siting) -> Self:
        """One that starts from what this has shown, under other limits or with another gradient."""
        other = copy.copy(self)
        other._space = space
        other._siting = siting
        other._survey = Survey(space, siting, _sites_to_survey(space, siting))
        return other

    def best(self, goal: Goal) -> Coroutine[Judged]:
        """The leading designs, best first. More sites and times are allowed one by one, each from
        the best without them, so they never give a worse design.
        """
        space = self._space
        margins = yield space.nothing
        if goal.total is None and margins[0] >= 0:
            return Judged(space.nothing, margins)
        descent = Descent(space, self._siting, goal)
        fixed = yield from self._best_single(descent)
        free = fixed
        combinations = Combinations(descent, self._survey)
        for slots in range(1, space.slots + 1):
            if slots > 1:
                if len(X := (yield from combinations.proposals(fixed, slots))):
                    rivals = yield from descent.improved(space.unpack(X), Scope(slots))
                    fixed = descent.ranked(fixed.besides(rivals))
                if self._used(fixed) >= slots - 1:
                    fixed = yield from self._with_more_sites(fixed, descent, Scope(slots))
                free = descent.ranked(free.besides(fixed))
            if space.times > 1 and self._used(free) >= slots - 1:
                free = yield from self._with_any_times(free, descent, Scope(slots, True))
            if self._used(free) < slots and not combinations.may_gain:
                break
        return free

    def _best_single(self, descent: Descent) -> Coroutine[Judged]:
        space = self._space
        is_first = self._leaders is None
        leaders = yield from descent.improved(self._first_designs(), Scope(), 1)
        if not descent.goal.total and not self._is_usual(leaders):
            leaders = yield from self._with_surveyed(leaders, descent)

        starts = self.starts if is_first else self._shortlist()
        everywhere = neighbours.all_at(self._design(leaders), starts)
        tried, order = yield from self._tried(everywhere, leaders, descent)
        starts = starts[order]
        if is_first:
            self.starts = starts
        leaders = yield from self._climbed(leaders, tried, starts, descent, Scope())

        # One simulation tells whether a site beats the leader, so the best blocks are tried whole.
        place_of_block = np.full(len(self.starts), len(starts))
        place_of_block[self._blocks[starts]] = np.arange(len(starts))
        sites = np.argsort(place_of_block[self._blocks], kind="stable")
        sites = sites[: sites_to_sweep(space) if is_first else _LATER_SWEPT]
        everywhere = neighbours.all_at(self._design(leaders), sites)
        tried, _ = yield from self._tried(everywhere, leaders, descent, _SWEEP_ALLOWANCE)
        rivals = yield from descent.improved(space.unpack(tried.X[:_CLIMBS]), Scope(), _CLIMBS)
        leaders = yield from descent.finished(descent.ranked(leaders.besides(rivals)), Scope())
        self._leaders = leaders.X
        return leaders

    def _is_usual(self, leaders: Judged) -> bool:
        """Whether the leader succeeds, and not by a flood, which says little of other sites."""
        total = self._design(leaders).totals.sum()
        return bool(leaders.margins[0] >= 0 and total <= self._space.usual[1])

    def _with_surveyed(self, leaders: Judged, descent: Descent) -> Coroutine[Judged]:
        """The leaders, and the climbs from the best sites and totals of the survey."""
        most = descent.spent(leaders)[0] if leaders.margins[0] >= 0 else np.inf
        designs, _, gains = yield from self._survey.responses(descent.goal.outlay, most)
        if not len(gains):
            return leaders
        worst = ((yield from self._survey.baseline()) + gains).min(axis=1)
        surveyed = Judged(self._space.designs(designs), np.log(np.maximum(worst, 1e-30)))
        best = self._space.unpack(descent.ranked(surveyed, _FIRST_STARTS).X)
        return descent.ranked(leaders.besides((yield from descent.improved(best, Scope(), 2))))

    def _with_more_sites(
        self, leaders: Judged, descent: Descent, scope: Scope
    ) -> Coroutine[Judged]:
        """The gradient finds a further site near by, and the starts one that is far off."""
        leaders = yield from descent.polished(leaders.take(slice(2)), scope)
        starts = self._shortlist()
        if 0 < self._used(leaders) < scope.slots:
            wider = neighbours.widened(self._design(leaders), starts)
            tried, order = yield from self._tried(wider, leaders, descent)
            leaders = yield from self._climbed(leaders, tried, starts[order], descent, scope, 2)
        if len(self._space.places) <= _LATER_SWEPT:
            starts = np.arange(len(self._space.places))
        for slot in range(scope.slots):
            if max(slot, 1) < self._used(leaders):
                others = neighbours.moved(self._design(leaders), slot, starts)
                tried, order = yield from self._tried(others, leaders, descent, slot=slot)
                leaders = yield from self._climbed(leaders, tried, starts[order], descent, scope, 1)
        return (yield from descent.finished(leaders, scope))

    def _with_any_times(self, leaders: Judged, descent: Descent, scope: Scope) -> Coroutine[Judged]:
        rivals = yield from descent.settled(neighbours.at_each_time(self._design(leaders)))
        leaders = yield from descent.polished(leaders.besides(descent.ranked(rivals, 2)), scope)
        if scope.slots > 1:
            return (yield from self._with_more_sites(leaders, descent, scope))
        starts = self._shortlist()
        everywhere = neighbours.all_at(self._design(leaders), starts)
        tried, order = yield from self._tried(everywhere, leaders, descent)
        leaders = yield from self._climbed(leaders, tried, starts[order], descent, scope, 2)
        return (yield from descent.finished(leaders, scope))

    def _first_designs(self) -> Allocation:
        space = self._space
        if self._leaders is not None and space.unpack(self._leaders).is_used.any():
            return space.unpack(self._leaders)
        sites, amounts = even_mixes(space, self.starts[:_FIRST_STARTS])
        return Allocation(sites, np.sqrt(np.prod(space.usual)) * amounts)

    def _shortlist(self) -> Ints:
        best = np.arange(min(len(self.starts), _LATER_STARTS))
        firsts = _firsts_in_patches(self._siting, self.starts)
        return self.starts[np.union1d(best, firsts[:_LATER_STARTS])]

    def _design(self, judged: Judged) -> Allocation:
        return self._space.unpack(judged.X[:1])

    def _used(self, leaders: Judged) -> int:
        return int(self._design(leaders).is_used.sum())

    def _tried(
        self,
        designs: Allocation,
        leaders: Judged,
        descent: Descent,
        allowance: float = 1.0,
        slot: int | None = None,
    ) -> Coroutine[tuple[Judged, Ints]]:
        """The designs with what the leader spends, the best first, and where each stood before.

        Margins may level off, so those that succeed are told apart by how little they need.
        """
        space = self._space
        outlay, total = descent.goal
        if total:
            X = space.designs(space.spending(designs, outlay, descent.spent(leaders)[0] or total))
            tried = Judged(X, (yield X))
            order = np.argsort(-tried.margins, kind="stable")
            return tried.take(order), order
        part = np.full(space.slots, True) if slot is None else np.arange(space.slots) == slot
        most = allowance * spent_on(space, self._design(leaders), part, outlay)
        found = yield from screened(
            space, designs, part, outlay, most, _CLIMBS if slot is None else 1
        )
        return Judged(space.designs(found.designs), found.margins), found.rows

    def _climbed(
        self,
        leaders: Judged,
        tried: Judged,
        sites: Ints,
        descent: Descent,
        scope: Scope,
        count: int = _CLIMBS,
    ) -> Coroutine[Judged]:
        """The leaders, and the climbs from the best that were tried, and from the best patches."""
        firsts = _firsts_in_patches(self._siting, sites)
        chosen = tried.X[np.union1d(np.arange(min(count, len(sites))), firsts[: count + 1])]
        rivals = yield from descent.improved(self._space.unpack(chosen), scope, count + 2)
        return descent.ranked(leaders.besides(rivals))


def best_in_blocks(space: Allocations, siting: Siting, size: int) -> tuple[Ints, Ints]:
    """The number of each site's block, and the most promising site of each, best first.

    A block is the part of a square of that size that lies in one patch.
    """
    squares = space.layout.blocks(size)
    blocks = np.unique(
        squares * (siting.components.max() + 1) + siting.components, return_inverse=True
    )[1]
    order = np.argsort(-siting.suitability, kind="stable")
    return blocks, order[np.sort(np.unique(blocks[order], return_index=True)[1])]


def sites_to_sweep(space: Allocations) -> int:
    """On a wide map the best quarter will do, unless fees let a site differ from its block."""
    count = len(space.places)
    wanted = count if np.ptp(space.fees) else max(count // 4, min(count, _ALWAYS_SWEPT))
    return min(wanted, _MOST_SWEPT)


def _sites_to_survey(space: Allocations, siting: Siting) -> Ints:
    """The best site of each block, where the blocks are large enough to be few."""
    size = space.layout.stride
    most = _SURVEYED + len(np.unique(siting.components))
    while len(sites := best_in_blocks(space, siting, size)[1]) > most:
        size += 1 + size // 4
    return sites[:_LATER_STARTS]


def _firsts_in_patches(siting: Siting, sites: Ints) -> Ints:
    return np.sort(np.unique(siting.components[sites], return_index=True)[1])
