"""Proposes designs whose sites lie in separate regions, such as islands.

No small step leads from one island to two, since the second gives nothing until it has enough. But
the gains of separate regions add up. So `ResponseSurvey` measures the dose-response curve of single
sites all over the map, and `RegionChooser` picks regions and amounts by a multiple-choice knapsack.
A *gain* is what a design adds to each member of the ensemble, where a member succeeds at 1.
The coroutines yield designs and are sent their margins.
"""

import math
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from reserve_opt.algorithms.sites import neighbours
from reserve_opt.algorithms.sites.knapsack import Choices, Items, best_choices
from reserve_opt.algorithms.sites.local_search import Goal, LocalSearch, Scored
from reserve_opt.algorithms.sites.neighbours import Scope
from reserve_opt.algorithms.sites.pattern_search import joint_bisection, pattern_search
from reserve_opt.arrays import Array, Floats, Ints
from reserve_opt.numerics.coroutines import Coroutine, Result, delegate_coroutine
from reserve_opt.pareto import first_occurrences
from reserve_opt.problems.siting import Siting
from reserve_opt.spaces.allocations import Allocation, Allocations, LinearCost

# A surveyed site takes a simulation for each of a dozen or so totals, so few are surveyed: about
# this many and one for each component, up to a cap.
_SURVEYED = 200
_MOST_SURVEYED = 500
_NEGLIGIBLE_GAIN = 0.01  # Of what is needed. A design would need a hundred such sites.
_MOST_HALVINGS = 20  # Below the least usual total. It is a safeguard, as gains vanish sooner.
_SURVEY_ALLOWANCE = 2  # The survey's sites and even mixes may need this many times too much.
_ALLOWANCE = 1.15  # The knapsack's amounts are coarse, so it may be this much too dear.
_LEAST_RATE = 0.2  # Of the leader's gain per cost. Tuning is unlikely to make up for less.
_FEWEST_REGIONS = 8  # The knapsack needs more regions to choose from than a design has sites.
# These cap steps whose work grows with them: the local searches from proposals, the sites of one
# component that are all tried, and the times at which a scarce cohort is tried.
_PROPOSALS = 4
_MOST_SWEPT = 200
_MOST_TIMES = 4
_OVERLAP = 0.5  # A region that adds under half its gain beside another is the same region.
_KNEE = 0.9  # A gain may level off, so a region is tuned for this share of it.
# A cohort is scarce if this multiple of a region's design, at each site, would pass its supply.
# Mixes with these shares of it are then offered too.
_USUAL_FACTOR = 2.5
_SCARCE_SHARES = (0.6, 0.3)
# The multiples of a region's design that the knapsack may take. They are densest at the knee.
_FACTORS = np.array(
    [0.5, 0.7, 0.85, 0.93, 1, 1.05, 1.12, 1.22, 1.35, 1.55, 1.8, 2.2, 2.8, 4, 6, 10]
)


class Responses(NamedTuple):
    """Designs of one site, from the largest total down. `gains` has a column for each member."""

    designs: Allocation
    costs: Floats
    gains: Floats

    def above(self, rate: float, enough: Floats) -> Self:
        """Keep those that gain at this rate per cost, where no member gains over `enough`."""
        useful = np.minimum(self.gains, enough)
        rows = np.flatnonzero(
            (useful.max(axis=1) > _NEGLIGIBLE_GAIN * min(enough.max(), 1))
            & (useful.mean(axis=1) >= rate * self.costs)
        )
        return type(self)(self.designs.take(rows), self.costs[rows], self.gains[rows])

    def may_combine(self) -> bool:
        """Return whether two sites may beat one: if returns diminish, or members need others."""
        rates = self.gains.mean(axis=1) / self.costs
        _, largest, site = np.unique(self.designs.sites[:, 0], True, True)
        return bool((rates > rates[largest[site]]).any() or len(set(self.gains.argmin(axis=1))) > 1)


class ResponseSurvey:
    """Tries even mixes at a stratified sample of sites, and remembers every design's gains."""

    def __init__(self, space: Allocations, siting: Siting) -> None:
        assert siting.guide
        self._space = space
        self._guide = siting.guide
        most = _SURVEYED + len(np.unique(siting.components))
        self._sites = neighbours.stratified_sites(space, siting, most)[:_MOST_SURVEYED]
        self._known: dict[bytes, Floats] = {}

    def baseline(self) -> Coroutine[Floats]:
        """Return what each member achieves without any release."""
        return (yield from self._achieved(self._space.empty_design))[0]

    def gains(self, X: Array) -> Coroutine[Floats]:
        baseline = yield from self.baseline()
        return (yield from self._achieved(X)) - baseline

    def values(self, by_member: Floats) -> Floats:
        """Return the benefit: the worst member or, if that is asked, the mean once all succeed."""
        worst = by_member.min(axis=1)
        takes_mean = (worst >= 1) & bool(self._guide.mean_gradient)
        return np.where(takes_mean, by_member.mean(axis=1), worst)

    def responses(self, cost: LinearCost, most: float) -> Coroutine[Responses]:
        """Return the gains at totals that halve from the largest, for a cost of at `most` this.

        Crowding can ruin a large release, so a site is given up only where a usual one is useless.
        """
        space = self._space
        least, large = space.usual
        needed = min((1 - (yield from self.baseline())).max(), 1)
        negligible = _NEGLIGIBLE_GAIN * (needed if needed > 0 else 1)
        top = math.ceil(math.log2(max(space.times * sum(space.most) / least, 1)))
        sites = self._sites
        found = []
        for level in range(top, -_MOST_HALVINGS, -1):
            total = least * 2.0**level
            if total > large and level % 2:
                continue
            mixes = neighbours.even_mixes(space, sites)
            X = space.designs(space.scaled(mixes, np.full(len(sites), total)))
            costs = space.spent(space.unpack(X), cost)
            rows = np.flatnonzero((costs > 0) & (costs <= most))
            gains = yield from self.gains(X[rows])
            found.append((X[rows], costs[rows], gains))
            if total <= math.sqrt(least * large):
                sites = np.delete(sites, rows[gains.max(axis=1) < negligible])
            if not len(sites):
                break
        X, costs, gains = map(np.concatenate, zip(*found, strict=True))
        return Responses(space.unpack(X), costs, gains)

    def _achieved(self, X: Array) -> Coroutine[Floats]:
        keys = [x.tobytes() for x in X]
        if new := [row for row, key in enumerate(keys) if key not in self._known]:
            margins = yield X[new]
            by_member = self._guide.by_member
            found = by_member(X[new]) if by_member else np.exp(margins)[:, None]
            self._known.update(zip((keys[row] for row in new), found, strict=True))
        members = len(next(iter(self._known.values())))
        return np.reshape([self._known[key] for key in keys], (len(keys), members))


class Region(NamedTuple):
    """A design of one site, at which the members' gains, by these `weights`, add up to 1."""

    design: Allocation
    component: int
    weights: Floats


class RegionChooser:
    """Finds the regions that one goal may use, and more of them as more sites are allowed."""

    def __init__(self, local: LocalSearch, survey: ResponseSurvey, components: Ints) -> None:
        self._components = components
        self._local = local
        self._space = space = local.space
        self._unlimited = replace(space, most=(np.inf,) * len(space.cohorts), budget=np.inf)
        self._survey = survey
        self._regions: list[Region] = []
        self._covered: Floats | float = 0.0
        self._responses: Responses | None = None
        self._is_open = np.empty(0, dtype=bool)  # The responses that may yet become regions.
        self.may_gain_from_more = True

    def proposals(self, leaders: Scored, size: int) -> Coroutine[Array]:
        """Return designs with this many sites that may beat the leader. There may be none.

        A goal with a `limit` on the cost seeks the widest margin within it. Any other seeks the
        cheapest success, so a member gains nothing beyond what is `enough` for it to succeed.
        """
        goal = self._local.goal
        baseline = yield from self._survey.baseline()
        enough = np.full_like(baseline, np.inf) if goal.limit else np.maximum(1 - baseline, 0)
        leader_cost = self._local.costs(leaders)[0] if leaders.margins[0] >= 0 else np.inf
        budget = goal.limit or leader_cost
        gain = np.minimum((yield from self._survey.gains(leaders.X[:1])), enough).mean()
        rate = gain / budget if budget else np.inf
        self.may_gain_from_more = False
        if self._responses is None:
            responses = yield from self._survey.responses(goal.cost, _SURVEY_ALLOWANCE * budget)
            self._responses = responses = responses.above(_LEAST_RATE * rate, enough)
            self._is_open = np.full(len(responses.costs), responses.may_combine() or not rate)
        yield from self._find_regions(max(_FEWEST_REGIONS, 2 * size + 2), enough)
        if len(self._regions) < size:
            return leaders.X[:0]

        options = []
        for region in self._regions:
            options.append((yield from self._items(region, size)))
        designs, groups = zip(*options, strict=True)
        choices = best_choices(groups, size, budget * (1 if goal.limit else _ALLOWANCE), enough)
        gains = _ALLOWANCE * choices.gains.mean(axis=1)
        self.may_gain_from_more = bool((gains > rate * choices.costs).any())
        picks = choices.picks[self._best(choices, baseline, enough, leaders.margins[0])]
        found = self._space.unpack(np.zeros((len(picks), len(self._space.lower))))
        for row, chosen in enumerate(picks):
            for slot, group in enumerate(np.flatnonzero(chosen >= 0)):
                found.sites[row, slot] = designs[group].sites[chosen[group], 0]
                found.amounts[row, slot] = designs[group].amounts[chosen[group], 0]
        return self._space.designs(found)

    def _best(self, choices: Choices, baseline: Floats, enough: Floats, margin: float) -> Array:
        """Return the rows of the best few choices, of which no two have the same regions.

        `margin` is the leader's: the logarithm of the value that a choice must come near.
        """
        shortfalls = (enough - choices.gains).max(axis=1)
        values = -shortfalls
        if self._local.goal.limit:
            values = self._survey.values(baseline + choices.gains)
            is_rival = _ALLOWANCE * values > np.exp(margin)
        elif (shortfalls <= 0).any():
            least = choices.costs[shortfalls <= 0].min()
            is_rival = (shortfalls <= 0) & (choices.costs <= _ALLOWANCE * least)
        else:  # The gains may not add up exactly, and a failure needs a nearest miss.
            is_rival = _ALLOWANCE * (1 - shortfalls) > np.exp(min(margin, 0))
        order = np.lexsort((choices.costs, -values))
        order = order[is_rival[order]]
        return order[first_occurrences(choices.picks[order] >= 0)][:_PROPOSALS]

    def _find_regions(self, count: int, enough: Floats) -> Coroutine[None]:
        """Add regions greedily until there are `count`, favouring the members served least so far.

        It takes by turns the response with the best gain per cost, and one with a large gain.
        """
        assert self._responses is not None
        designs, costs, gains = self._responses
        useful = np.clip(gains, 0, enough)
        sites = designs.sites[:, 0]
        while len(self._regions) < count and self._is_open.any():
            covered = np.where(enough > 0, self._covered, np.inf)
            weights = 1 / (1 + 10 * (covered - covered.min())) ** 2
            scores = useful @ weights / costs ** (0.25 if len(self._regions) % 2 else 1)
            best = int(np.where(self._is_open, scores, -np.inf).argmax())
            self._is_open &= sites != sites[best]
            weights = weights * useful[best]
            weights /= _KNEE * weights @ useful[best]
            region = Region(
                designs.take(slice(best, best + 1)), self._components[sites[best]], weights
            )
            if (yield from self._overlaps(region)):
                continue
            region = yield from self._refined(region)
            if not (yield from self._overlaps(region)):
                self._regions.append(region)
                self._covered = self._covered + useful[best]

    def _overlaps(self, region: Region) -> Coroutine[bool]:
        """Return whether it gains much less beside one of the regions so far than it does alone."""
        site = region.design.sites[0, 0]
        near = [each.design for each in self._regions if each.component == region.component]
        if not near:
            return False
        others = neighbours.joined(near)
        if site in others.sites[:, 0]:
            return True
        pairs = others.repeated(1)
        pairs.sites[:, 1] = site
        pairs.amounts[:, 1] = region.design.amounts[0, 0]
        X = self._unlimited.designs(neighbours.joined([pairs, others]))
        with_it, without = np.split((yield from self._survey.gains(X)), 2)
        return bool(((with_it - without) @ region.weights < _OVERLAP).any())

    def _refined(self, region: Region) -> Coroutine[Region]:
        """Return the region with the site and the mix that reach its gain at the least cost."""
        space = self._space
        cost = self._local.goal.cost
        component = np.flatnonzero(self._components == region.component)

        def cheapest() -> Coroutine[Allocation]:
            design = yield from pattern_search(space, region.design, cost, Scope())
            if len(component) > _MOST_SWEPT:
                return design
            everywhere = neighbours.moved(design, 0, component)
            spent = space.spent(design, cost)[0]
            found = yield from joint_bisection(space, everywhere, design.is_used[0], cost, spent, 1)
            if found.margins[0] < 0 or found.designs.sites[0, 0] == design.sites[0, 0]:
                return design
            return (yield from pattern_search(space, found.designs.take(slice(1)), cost, Scope()))

        return region._replace(design=(yield from self._within(region, cheapest())))

    def _items(self, region: Region, size: int) -> Coroutine[tuple[Allocation, Items]]:
        """Return the region's items: multiples of its design, and of variants under a cap."""
        space = self._space
        designs = region.design
        is_scarce = _USUAL_FACTOR * size * designs.totals[0] > space.most
        if is_scarce.any():
            variants = neighbours.joined(_variants(space, designs, is_scarce))
            to_threshold = replace(self._local, goal=Goal(self._local.goal.cost))
            found = yield from self._within(region, to_threshold.rescaled(variants))
            designs = neighbours.joined([designs, space.unpack(found.X)])
        factors = np.tile(_FACTORS, len(designs.sites))
        X = space.designs(space.scaled(designs.repeated(len(_FACTORS)), factors))
        X = neighbours.distinct(X)
        gains = yield from self._survey.gains(X)
        designs = space.unpack(X)
        uses = designs.amounts[:, 0] / np.maximum(space.most, 1e-300)
        costs = space.spent(designs, self._local.goal.cost)
        return designs, Items(costs, gains, uses.reshape(len(X), -1))

    def _within(self, region: Region, search: Coroutine[Result]) -> Coroutine[Result]:
        """Run a search in which to succeed is to reach the region's gain in its component."""

        def margins(X: Array) -> Coroutine[Floats]:
            gains = yield from self._survey.gains(X)
            is_there = self._components[self._space.unpack(X).sites[:, 0]] == region.component
            return np.log(np.maximum(is_there * (gains @ region.weights), 1e-30))

        return delegate_coroutine(search, margins)


def _variants(space: Allocations, design: Allocation, is_scarce: Array) -> list[Allocation]:
    """Return the design with less of each scarce cohort, at each early time or at all times."""
    cuts = [
        np.where(np.arange(len(is_scarce)) == cohort, share, 1)
        for cohort in np.flatnonzero(is_scarce)
        for share in _SCARCE_SHARES
    ]
    timings = list(np.eye(space.times)[:_MOST_TIMES])
    if space.times > 1:
        timings.append(np.ones(space.times) / space.times)
    totals = design.amounts.sum(axis=2, keepdims=True)
    return [
        Allocation(design.sites, totals * np.outer(timing, cut))
        for timing in timings
        for cut in [np.ones(len(is_scarce)), *cuts]
    ]
