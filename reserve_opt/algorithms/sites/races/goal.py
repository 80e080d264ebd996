"""A local search in which races decide: of sites, of their number, of times and of mixes.

A race holds designs that spend the same, so the likeliest is also the one that can be cut most.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from reserve_opt.algorithms.sites.races.moves import Moves, distinct, in_turns
from reserve_opt.algorithms.sites.races.sizing import least_size
from reserve_opt.algorithms.sites.races.survey import Survey
from reserve_opt.algorithms.sites.trials import TrialBudget
from reserve_opt.arrays import Array, Floats, Ints
from reserve_opt.numerics.coroutines import Coroutine
from reserve_opt.numerics.halving import smoothed_successes
from reserve_opt.spaces.allocations import Allocation

Move = Callable[[Allocation], list[Allocation]]

_GUIDES_SHARE = 0.15  # Of a race's allowance.
_MOST_GUIDED = 200  # For one race.
_FEWEST_IN_A_GROUP = 6
_MOST_GUIDED_SWEEPS = 4
_BLOCKS_FOR_A_SLOT = 20  # With fewer, several slots share one race.
_RESIZINGS = (np.inf, 1.4, 0.7, 2.5, 0.4, 1.15, 0.85, 5)
_NEAREST_MIXES = 3
_RUNNERS_UP = 2
_FIRST_ERROR = 0.25


class Goal:
    """Seeks the least outlay that succeeds in a `share` or, without one, the best within a `total`.

    The best is the likeliest or, `by_size`, the one with the largest mean outcome. At any moment
    `design` is the best so far, `error` the relative error of its size, and `rivals` those that
    came near it in the latest races.
    """

    def __init__(
        self,
        budget: TrialBudget,
        moves: Moves,
        patches: Ints,
        design: Array,
        *,
        share: float | None = None,
        total: float = np.inf,
        by_size: bool = False,
    ) -> None:
        self._budget = budget
        self._patches = patches
        self._total = min(total, moves.most)
        self._by_size = by_size
        self._runners_up: dict[str, Array] = {}
        self.moves = moves
        self.share = share
        self.design = design
        self._found_share = 0.0
        self.error = _FIRST_ERROR

    @property
    def rivals(self) -> Array:
        return in_turns([*reversed(self._runners_up.values()), self.design[:0]])

    def resize(self, allowance: float) -> Coroutine[None]:
        moves = self.moves
        if self.share is not None:
            self.design, self._found_share, self.error = yield from least_size(
                self._budget, moves, self.design, self.share, allowance, 2 * self.error
            )
        elif self._is_slack():
            sizes = moves.size(self.design) * np.array([1, *_RESIZINGS])
            yield from self._race(
                "sizes", moves.at_sizes(self.design, sizes, self._total), allowance
            )

    def improve(self, survey: Survey, others: Array, allowance: float) -> Coroutine[None]:
        """One race of each kind. The designs of `others`, for other goals, may suit this one."""
        space = self.moves.space
        if not len(self._sites):
            return
        steps: list[tuple[float, Callable[[float], Coroutine[None]]]] = [
            (0.5 * bool(len(others)), partial(self._borrow, others)),
            (space.slots > 1, partial(self._divide, survey)),
            (
                space.slots * space.times > 1 and bool(self._budget.guide),
                partial(self._follow_guide, survey),
            ),
            (space.times > 1, partial(self._try, "schedules", self.moves.schedules)),
            (1.5, partial(self._move_sites, survey)),
            (1, self._mix),
            (self.share is not None or self._is_slack(), self.resize),
        ]
        weights, races = zip(*(step for step in steps if step[0]), strict=True)
        for race, part in zip(races, self._budget.divided(allowance, weights), strict=True):
            yield from race(part)

    def choose(self, X: Array, allowance: float) -> Coroutine[None]:
        """One race of these designs, and of the mixes nearest to the first."""
        portions = self.moves.space.unpack(X[:1])
        mixes = self._entrants(self.moves.mixes(portions))
        apart = np.abs(self.moves.space.unpack(mixes).totals - portions.totals).sum(axis=1)
        nearest = mixes[np.argsort(apart, kind="stable")[:_NEAREST_MIXES]]
        return self._race("mixes", np.vstack([X, nearest]), allowance)

    def _borrow(self, others: Array, allowance: float) -> Coroutine[None]:
        X = self._entrants(self.moves.space.unpack(others))
        return self._race("others", np.vstack([self.design, X]), allowance)

    def _divide(self, survey: Survey, allowance: float) -> Coroutine[None]:
        outcomes = yield from self._budget.outcomes(self.design, self._budget.block)
        additions = survey.complements(self._patches, self._sites, outcomes, self.moves.space.slots)
        move = partial(self.moves.divisions, additions=additions, ranking=survey.by_race)
        used = len(self._sites)
        yield from self._try("divisions", move, allowance)
        if len(self._sites) != used and self.share is not None:  # It may now need far less.
            self.error = _FIRST_ERROR
            yield from self.resize(allowance / 2)

    def _move_sites(self, survey: Survey, allowance: float) -> Coroutine[None]:
        rankings = [survey.by_race, survey.bargains, survey.by_guide[:_MOST_GUIDED]]
        used = len(self._sites)
        races = int(np.clip(allowance / self._budget.block / _BLOCKS_FOR_A_SLOT, 1, used))
        for slots in np.array_split(np.arange(used), races):
            move = partial(self.moves.other_sites, slots=slots, rankings=rankings)
            yield from self._try("sites", move, allowance / races)

    def _mix(self, allowance: float) -> Coroutine[None]:
        """The guide has no say: it underrates a good whose last unit may be lost by bad luck."""
        X = self._entrants(self.moves.mixes(self.moves.space.unpack(self.design)))
        return self._race("mixes", np.vstack([self.design, X]), allowance)

    @property
    def _sites(self) -> Ints:
        portions = self.moves.space.unpack(self.design)
        return np.asarray(portions.sites[portions.is_used])

    def _is_slack(self) -> bool:
        """Whether more outlay may not help, or the design has less than it may spend."""
        moves = self.moves
        if moves.has_run_out(self.design):
            return True
        if self.share is not None:
            return self._found_share < self.share
        return not 0 <= self._total - moves.spent(self.design) + 1e-9 < max(moves.outlay.cohorts)

    def _entrants(self, changed: Allocation) -> Array:
        """Each with the design's outlay. Where that is not what holds it back, also as it is."""
        moves = self.moves
        spent = moves.spent(self.design)
        is_slack = self._is_slack()
        total = spent if self.share is not None or is_slack else self._total
        X = moves.matching(changed, total, moves.size(self.design))
        if is_slack:
            has_share = self.share is not None and self._found_share >= self.share
            X = in_turns([moves.within(changed, spent if has_share else self._total), X])
        is_new = moves.space.unpack(X).is_used.any(axis=1) & (self.design != X).any(axis=1)
        return distinct(X[is_new])

    def _try(self, kind: str, move: Move, allowance: float) -> Coroutine[None]:
        """Half of the field is the guide's choice, and half comes first in the move's own order."""
        groups = self._moved(move, self.design, min(_GUIDES_SHARE * allowance, _MOST_GUIDED))
        if not self._budget.guide:
            yield from self._race(kind, np.vstack([self.design, in_turns(groups)]), allowance)
            return
        X = np.vstack([self.design, *groups])
        margins = yield from self._budget.margins(X)
        by_group = np.split(margins, np.cumsum([1, *map(len, groups)]))[1:-1]
        favourites = [
            group[np.argsort(-own, kind="stable")]
            for group, own in zip(groups, by_group, strict=True)
        ]
        field = np.vstack([self.design, in_turns([*favourites, *groups])])
        yield from self._race(kind, field, allowance - len(X))

    def _moved(self, move: Move, design: Array, count: float) -> list[Array]:
        """About so many entrants in all, in the move's groups."""
        groups = move(self.moves.space.unpack(design))
        each = max(int(count / max(len(groups), 1)), _FEWEST_IN_A_GROUP)
        return [
            self._entrants(Allocation(sites[:each], amounts[:each]))[:each]
            for sites, amounts in groups
        ]

    def _follow_guide(self, survey: Survey, allowance: float) -> Coroutine[None]:
        """A race makes one change, where a climb on the guide makes many. Its steps then race."""
        moves = self.moves
        ranking = survey.by_guide[:_MOST_GUIDED]
        steps: list[Move] = [
            partial(moves.other_sites, slots=[slot], rankings=[ranking])
            for slot in range(len(self._sites))
        ]
        if moves.space.slots > 1:
            steps.append(partial(moves.divisions, additions=ranking[:0], ranking=ranking))
        if moves.space.times > 1:
            steps.append(moves.schedules)
        each = min(allowance / 2 / _MOST_GUIDED_SWEEPS / len(steps), _MOST_GUIDED)
        floor = self._budget.left - allowance / 2
        path = [self.design]
        for _ in range(_MOST_GUIDED_SWEEPS):
            before = len(path)
            for step in steps:
                if self._budget.left > floor:
                    X = np.vstack([path[-1], *self._moved(step, path[-1], each)])
                    if best := (yield from self._budget.margins(X)).argmax():
                        path.append(X[[best]])
            if len(path) == before:
                break
        yield from self._race("guide", np.vstack([path[0], *path[:0:-1]]), allowance / 2)

    def _race(self, kind: str, X: Array, allowance: float) -> Coroutine[None]:
        """The first of the designs is the incumbent."""
        X = distinct(X)[: self._budget.field_size(allowance)]
        X = X[(yield from self._budget.raced(X, allowance, self._values))]
        self.design = X[:1]
        self._runners_up[kind] = X[1 : 1 + _RUNNERS_UP]

    def _values(self, X: Array, outcomes: Floats) -> Floats:
        """A design that reaches the share also gains by what it saves."""
        if self._by_size:
            return outcomes
        values = smoothed_successes(outcomes)
        if self.share is None:
            return values
        moves = self.moves
        spent = moves.space.spent(moves.space.unpack(X), moves.outlay)
        savings = np.maximum(1 - spent / max(moves.spent(self.design), moves.unit), 0)
        return values + (savings * ((outcomes >= 1).mean(axis=1) >= self.share))[:, None] / 2
