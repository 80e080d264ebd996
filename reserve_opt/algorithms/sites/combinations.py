"""Proposes designs whose sites lie in different regions, such as islands.

No small step leads from one island to two: the second gives nothing until it has enough. So each
region's response to a release is measured alone, and a knapsack chooses the regions and amounts.
Its scripts yield designs, and are sent their margins.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from reserve_opt.algorithms.sites import neighbours
from reserve_opt.algorithms.sites.descent import Descent, Goal, Judged
from reserve_opt.algorithms.sites.knapsack import Choices, Items, best_choices
from reserve_opt.algorithms.sites.neighbours import Scope
from reserve_opt.algorithms.sites.pattern import pattern_search, screened
from reserve_opt.algorithms.sites.survey import Responses, Survey
from reserve_opt.arrays import Array, Floats
from reserve_opt.numerics.coroutines import Coroutine, Found, delegate_coroutine
from reserve_opt.pareto import first_occurrences
from reserve_opt.spaces.allocations import Allocation, Allocations

_SURVEY_ALLOWANCE = 2  # The survey's sites and even mixes may need this many times too much.
_ALLOWANCE = 1.15  # The knapsack's amounts are coarse, so it may be this much too dear.
_LEAST_RATE = 0.2  # Of the leader's gain for its outlay.
_FEWEST_REGIONS = 8
_PROPOSALS = 4
_MOST_SWEPT = 200
_MOST_TIMES = 4
_OVERLAP = 0.5
_KNEE = 0.9  # A gain may level off, so a region is tuned for this share of it.
_USUAL_FACTOR = 2.5
_SCARCE_SHARES = (0.6, 0.3)
_FACTORS = np.array(
    [0.5, 0.7, 0.85, 0.93, 1, 1.05, 1.12, 1.22, 1.35, 1.55, 1.8, 2.2, 2.8, 4, 6, 10]
)


class Region(NamedTuple):
    """A design of one site, at which the members' gains, by these `weights`, add up to 1."""

    design: Allocation
    weights: Floats


class Combinations:
    """The regions that one goal may use. More of them are sought as more sites are allowed."""

    def __init__(self, descent: Descent, survey: Survey) -> None:
        self._descent = descent
        self._space = space = descent.space
        self._boundless = replace(space, most=(np.inf,) * len(space.cohorts), budget=np.inf)
        self._survey = survey
        self._regions: list[Region] = []
        self._covered: Floats | float = 0.0
        self._responses: Responses | None = None
        self._is_open = np.empty(0, dtype=bool)
        self.may_gain = True  # From more sites than were last asked for.

    def proposals(self, leaders: Judged, size: int) -> Coroutine[Array]:
        """Designs with this many sites that may beat the leader. There may be none."""
        goal = self._descent.goal
        baseline = yield from self._survey.baseline()
        enough = np.full_like(baseline, np.inf) if goal.total else np.maximum(1 - baseline, 0)
        most = goal.total or (
            self._descent.spent(leaders)[0] if leaders.margins[0] >= 0 else np.inf
        )
        gain = np.minimum((yield from self._survey.gains(leaders.X[:1])), enough).mean()
        rate = gain / most if most else np.inf
        self.may_gain = False
        if self._responses is None:
            responses = yield from self._survey.responses(goal.outlay, _SURVEY_ALLOWANCE * most)
            self._responses = responses = responses.above(_LEAST_RATE * rate, enough)
            self._is_open = np.full(len(responses.costs), responses.may_combine() or not rate)
        yield from self._find_regions(max(_FEWEST_REGIONS, 2 * size + 2), enough)
        if len(self._regions) < size:
            return leaders.X[:0]

        options = []
        for region in self._regions:
            options.append((yield from self._options(region, size)))
        designs, groups = zip(*options, strict=True)
        choices = best_choices(groups, size, most * (1 if goal.total else _ALLOWANCE), enough)
        self.may_gain = bool((_ALLOWANCE * choices.gains.mean(axis=1) > rate * choices.costs).any())
        picks = choices.picks[self._best(choices, baseline, enough, leaders.margins[0])]
        found = self._space.unpack(np.zeros((len(picks), len(self._space.lower))))
        for row, chosen in enumerate(picks):
            for slot, group in enumerate(np.flatnonzero(chosen >= 0)):
                found.sites[row, slot] = designs[group].sites[chosen[group], 0]
                found.amounts[row, slot] = designs[group].amounts[chosen[group], 0]
        return self._space.designs(found)

    def _best(self, choices: Choices, baseline: Floats, enough: Floats, to_beat: float) -> Array:
        """The rows of the best few choices, of which no two have the same regions."""
        shortfalls = (enough - choices.gains).max(axis=1)
        values = -shortfalls
        if self._descent.goal.total:
            values = self._survey.values(baseline + choices.gains)
            is_rival = _ALLOWANCE * values > np.exp(to_beat)
        elif (shortfalls <= 0).any():
            is_rival = (shortfalls <= 0) & (
                choices.costs <= _ALLOWANCE * choices.costs[shortfalls <= 0].min()
            )
        else:  # The gains may not add up exactly, and a failure needs a nearest miss.
            is_rival = _ALLOWANCE * (1 - shortfalls) > np.exp(min(to_beat, 0))
        order = np.lexsort((choices.costs, -values))
        order = order[is_rival[order]]
        return order[first_occurrences(choices.picks[order] >= 0)][:_PROPOSALS]

    def _find_regions(self, count: int, enough: Floats) -> Coroutine[None]:
        """By turns the best gain for its outlay and a large gain, for the members served least."""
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
            region = Region(designs.take(slice(best, best + 1)), weights)
            if (yield from self._overlaps(region)):
                continue
            region = yield from self._refined(region)
            if not (yield from self._overlaps(region)):
                self._regions.append(region)
                self._covered = self._covered + useful[best]

    def _overlaps(self, region: Region) -> Coroutine[bool]:
        """Whether it gains much less beside one of the regions so far than it does alone."""
        patches = self._descent.siting.components
        site = region.design.sites[0, 0]
        near = [each.design for each in self._regions]
        if not (near := [each for each in near if patches[each.sites[0, 0]] == patches[site]]):
            return False
        others = neighbours.joined(near)
        if site in others.sites[:, 0]:
            return True
        pairs = others.repeated(1)
        pairs.sites[:, 1] = site
        pairs.amounts[:, 1] = region.design.amounts[0, 0]
        X = self._boundless.designs(neighbours.joined([pairs, others]))
        with_it, without = np.split((yield from self._survey.gains(X)), 2)
        return bool(((with_it - without) @ region.weights < _OVERLAP).any())

    def _refined(self, region: Region) -> Coroutine[Region]:
        """With the site and the mix at which it reaches its gain for least."""
        space = self._space
        outlay = self._descent.goal.outlay
        patches = self._descent.siting.components
        patch = np.flatnonzero(patches == patches[region.design.sites[0, 0]])

        def cheapest() -> Coroutine[Allocation]:
            design = yield from pattern_search(space, region.design, outlay, Scope())
            if len(patch) > _MOST_SWEPT:
                return design
            everywhere = neighbours.moved(design, 0, patch)
            spent = space.spent(design, outlay)[0]
            found = yield from screened(space, everywhere, design.is_used[0], outlay, spent, 1)
            if found.margins[0] < 0 or found.designs.sites[0, 0] == design.sites[0, 0]:
                return design
            return (yield from pattern_search(space, found.designs.take(slice(1)), outlay, Scope()))

        return region._replace(design=(yield from self._within(region, cheapest())))

    def _options(self, region: Region, size: int) -> Coroutine[tuple[Allocation, Items]]:
        """Multiples of its design, and of other mixes and times if `size` such would run short."""
        space = self._space
        designs = region.design
        is_scarce = _USUAL_FACTOR * size * designs.totals[0] > space.most
        if is_scarce.any():
            variants = neighbours.joined(_variants(space, designs, is_scarce))
            settling = replace(self._descent, goal=Goal(self._descent.goal.outlay))
            found = yield from self._within(region, settling.settled(variants))
            designs = neighbours.joined([designs, space.unpack(found.X)])
        factors = np.tile(_FACTORS, len(designs.sites))
        X = space.designs(space.scaled(designs.repeated(len(_FACTORS)), factors))
        X = X[first_occurrences(X)]
        gains = yield from self._survey.gains(X)
        designs = space.unpack(X)
        uses = designs.amounts[:, 0] / np.maximum(space.most, 1e-300)
        costs = space.spent(designs, self._descent.goal.outlay)
        return designs, Items(costs, gains, uses.reshape(len(X), -1))

    def _within(self, region: Region, script: Coroutine[Found]) -> Coroutine[Found]:
        """Run a script for which success is the region's gain, from a site in the same patch."""
        patches = self._descent.siting.components

        def margins(X: Array) -> Coroutine[Floats]:
            gains = yield from self._survey.gains(X)
            is_there = (
                patches[self._space.unpack(X).sites[:, 0]] == patches[region.design.sites[0, 0]]
            )
            return np.log(np.maximum(is_there * (gains @ region.weights), 1e-30))

        return delegate_coroutine(script, margins)


def _variants(space: Allocations, design: Allocation, is_scarce: Array) -> list[Allocation]:
    """With less of each scarce good, and at each of the first times or spread over all."""
    cuts = [
        np.where(np.arange(len(is_scarce)) == good, share, 1)
        for good in np.flatnonzero(is_scarce)
        for share in _SCARCE_SHARES
    ]
    timings = [
        *np.eye(space.times)[:_MOST_TIMES],
        *[np.ones(space.times) / space.times] * (space.times > 1),
    ]
    totals = design.amounts.sum(axis=2, keepdims=True)
    return [
        Allocation(design.sites, totals * np.outer(timing, cut))
        for timing in timings
        for cut in [np.ones(len(is_scarce)), *cuts]
    ]
