"""The global search of `site-search`: a multistart local search, which adds sites one by one.

It finds the best design with one site, from starts in every block of the map. Further sites and
times are then allowed in turn, each starting from the best without them, so allowing more never
gives a worse design. The coroutines yield designs and are sent their margins.

The *leaders* are the best few designs so far. A *sweep* simulates the best one at many other sites.
"""

import copy
from typing import Self

import numpy as np

from reserve_opt.algorithms.sites import neighbours
from reserve_opt.algorithms.sites.local_search import Goal, Gradient, LocalSearch, Scored
from reserve_opt.algorithms.sites.neighbours import Scope
from reserve_opt.algorithms.sites.pattern_search import cost_of_slots, joint_bisection
from reserve_opt.algorithms.sites.regions import RegionChooser, ResponseSurvey
from reserve_opt.arrays import Array, Ints
from reserve_opt.numerics.coroutines import Coroutine
from reserve_opt.problems.siting import Siting
from reserve_opt.spaces.allocations import Allocation, Allocations

# A sweep tries the leader at many sites, for one simulation each, and a local search takes
# hundreds. So thousands of sites are swept, and only a few start a local search. The first goal
# ranks the blocks, which lets later goals try far fewer.
_ALWAYS_SWEPT = 5000
_MOST_SWEPT = 30_000
_LOCAL_SEARCHES = 8
_LATER_STARTS = 500
_LATER_SWEPT = 200
_SWEEP_ALLOWANCE = 1.05  # Another site may need another mix, so it is tried with a little more.


class MultiStart:
    """Solves one goal after another. Later goals start from the designs and blocks of earlier."""

    def __init__(self, space: Allocations, siting: Siting, gradient: Gradient) -> None:
        self._space = space
        self._siting = siting
        self._gradient = gradient
        self._blocks, self._starts = neighbours.best_in_blocks(space, siting, space.layout.stride)
        self._leaders: Array | None = None
        self._survey = ResponseSurvey(space, siting)

    def within(self, space: Allocations, gradient: Gradient) -> Self:
        """Return a search that starts from this one's findings, with these limits and gradient."""
        other = copy.copy(self)
        other._space = space
        other._gradient = gradient
        other._survey = ResponseSurvey(space, self._siting)
        return other

    def best(self, goal: Goal) -> Coroutine[Scored]:
        """Return the leading designs, the best first."""
        space = self._space
        margins = yield space.empty_design
        if goal.limit is None and margins[0] >= 0:
            return Scored(space.empty_design, margins)
        local = LocalSearch(space, self._gradient, goal)
        # `fixed` has the leaders that keep to the times they have, and `free` those that use any.
        fixed = free = yield from self._best_single_site(local)
        chooser = RegionChooser(local, self._survey, self._siting.components)
        for slots in range(1, space.slots + 1):
            if slots > 1:
                if len(X := (yield from chooser.proposals(fixed, slots))):
                    rivals = yield from local.from_starts(space.unpack(X), Scope(slots))
                    fixed = local.ranked(fixed.plus(rivals))
                if self._sites_used(fixed) >= slots - 1:
                    fixed = yield from self._with_more_sites(fixed, local, Scope(slots))
                free = local.ranked(free.plus(fixed))
            if space.times > 1 and self._sites_used(free) >= slots - 1:
                free = yield from self._with_any_times(free, local, Scope(slots, True))
            if self._sites_used(free) < slots and not chooser.may_gain_from_more:
                break
        return free

    def _best_single_site(self, local: LocalSearch) -> Coroutine[Scored]:
        space = self._space
        is_first = self._leaders is None
        leaders = yield from local.from_starts(self._first_designs(), Scope(), count=1)
        # A leader that fails, or that needs a huge total, is a poor design to try at other sites.
        is_usual = leaders.margins[0] >= 0 and self._leader(leaders).totals.sum() <= space.usual[1]
        if not local.goal.limit and not is_usual:
            leaders = yield from self._from_survey(leaders, local)

        starts = self._starts if is_first else self._shortlist()
        everywhere = neighbours.all_at(self._leader(leaders), starts)
        leaders, starts = yield from self._restart(leaders, everywhere, starts, local, Scope())
        if is_first:
            self._starts = starts

        # One simulation tells whether a site beats the leader, so the best blocks are swept whole.
        rank_of_block = np.full(len(self._starts), len(starts))
        rank_of_block[self._blocks[starts]] = np.arange(len(starts))
        sites = np.argsort(rank_of_block[self._blocks], kind="stable")
        sites = sites[: sites_to_sweep(space) if is_first else _LATER_SWEPT]
        everywhere = neighbours.all_at(self._leader(leaders), sites)
        X, _ = yield from self._sweep(everywhere, leaders, local, _SWEEP_ALLOWANCE)
        best = space.unpack(X[:_LOCAL_SEARCHES])
        rivals = yield from local.from_starts(best, Scope(), _LOCAL_SEARCHES)
        leaders = yield from local.polished(local.ranked(leaders.plus(rivals)), Scope())
        self._leaders = leaders.X
        return leaders

    def _from_survey(self, leaders: Scored, local: LocalSearch) -> Coroutine[Scored]:
        """Add to the leaders the local optima from the survey's best sites and totals."""
        most = local.costs(leaders)[0] if leaders.margins[0] >= 0 else np.inf
        designs, _, gains = yield from self._survey.responses(local.goal.cost, most)
        if not len(gains):
            return leaders
        worst = ((yield from self._survey.baseline()) + gains).min(axis=1)
        surveyed = Scored(self._space.designs(designs), np.log(np.maximum(worst, 1e-30)))
        best = self._space.unpack(local.ranked(surveyed, _LOCAL_SEARCHES).X)
        return local.ranked(leaders.plus((yield from local.from_starts(best, Scope(), 2))))

    def _with_more_sites(
        self, leaders: Scored, local: LocalSearch, scope: Scope
    ) -> Coroutine[Scored]:
        """Add a site, by the gradient or else from the starts. Then try each site elsewhere."""
        leaders = yield from local.local_optima(leaders.take(slice(2)), scope)
        starts = self._shortlist()
        if 0 < self._sites_used(leaders) < scope.slots:
            wider = neighbours.with_extra_site(self._leader(leaders), starts)
            leaders, _ = yield from self._restart(leaders, wider, starts, local, scope, count=2)
        if len(self._space.layout) <= _LATER_SWEPT:
            starts = np.arange(len(self._space.layout))
        for slot in range(scope.slots):
            if max(slot, 1) < self._sites_used(leaders):
                moved = neighbours.moved(self._leader(leaders), slot, starts)
                leaders, _ = yield from self._restart(leaders, moved, starts, local, scope, 1, slot)
        return (yield from local.polished(leaders, scope))

    def _with_any_times(
        self, leaders: Scored, local: LocalSearch, scope: Scope
    ) -> Coroutine[Scored]:
        """Try the leader at each time, and then at other sites, which may suit its new timing."""
        rivals = yield from local.rescaled(neighbours.at_each_time(self._leader(leaders)))
        leaders = yield from local.local_optima(leaders.plus(local.ranked(rivals, 2)), scope)
        if scope.slots > 1:
            return (yield from self._with_more_sites(leaders, local, scope))
        starts = self._shortlist()
        everywhere = neighbours.all_at(self._leader(leaders), starts)
        leaders, _ = yield from self._restart(leaders, everywhere, starts, local, scope, count=2)
        return (yield from local.polished(leaders, scope))

    def _restart(
        self,
        leaders: Scored,
        designs: Allocation,
        sites: Ints,
        local: LocalSearch,
        scope: Scope,
        count: int = _LOCAL_SEARCHES,
        slot: int | None = None,
    ) -> Coroutine[tuple[Scored, Ints]]:
        """Sweep designs that each try one of the `sites`, and search locally from the best.

        Those are the best `count`, and the best in each of the leading components.
        It returns the new leaders, and the sites from the best down.
        """
        X, order = yield from self._sweep(designs, leaders, local, slot=slot)
        best = X[self._best_rows(sites[order], count, count + 1)]
        rivals = yield from local.from_starts(self._space.unpack(best), scope, count + 2)
        return local.ranked(leaders.plus(rivals)), sites[order]

    def _sweep(
        self,
        designs: Allocation,
        leaders: Scored,
        local: LocalSearch,
        allowance: float = 1.0,
        slot: int | None = None,
    ) -> Coroutine[tuple[Array, Ints]]:
        """Simulate designs at the leader's cost, and return them best first, with their indices.

        Margins may level off, so those that succeed are ranked by how little they need. If a `slot`
        is given, only that one is scaled.
        """
        space = self._space
        cost, limit = local.goal
        if limit:
            X = space.designs(space.scaled_to_cost(designs, cost, local.costs(leaders)[0] or limit))
            order = np.argsort(-(yield X), kind="stable")
            return X[order], order
        slots = np.full(space.slots, True) if slot is None else np.arange(space.slots) == slot
        most = allowance * cost_of_slots(space, self._leader(leaders), slots, cost)
        keep = _LOCAL_SEARCHES if slot is None else 1
        found = yield from joint_bisection(space, designs, slots, cost, most, keep)
        return space.designs(found.designs), found.rows

    def _first_designs(self) -> Allocation:
        space = self._space
        if self._leaders is not None and space.unpack(self._leaders).is_used.any():
            return space.unpack(self._leaders)
        sites, amounts = neighbours.even_mixes(space, self._starts[:_LOCAL_SEARCHES])
        return Allocation(sites, np.sqrt(np.prod(space.usual)) * amounts)

    def _shortlist(self) -> Ints:
        return self._starts[self._best_rows(self._starts, _LATER_STARTS, _LATER_STARTS)]

    def _best_rows(self, sites: Ints, count: int, components: int) -> Ints:
        """Return the indices of the first `count` sites, and of the first in so many components."""
        firsts = np.sort(np.unique(self._siting.components[sites], return_index=True)[1])
        return np.union1d(np.arange(min(count, len(sites))), firsts[:components])

    def _leader(self, leaders: Scored) -> Allocation:
        return self._space.unpack(leaders.X[:1])

    def _sites_used(self, leaders: Scored) -> int:
        return int(self._leader(leaders).is_used.sum())


def sites_to_sweep(space: Allocations) -> int:
    """Return how many sites to sweep: a quarter of a large map, or more if their fees differ."""
    count = len(space.layout)
    wanted = count if np.ptp(space.fees) else max(count // 4, min(count, _ALWAYS_SWEPT))
    return min(wanted, _MOST_SWEPT)
