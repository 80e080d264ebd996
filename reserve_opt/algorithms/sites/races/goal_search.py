"""The local search of `racing` towards one goal, in which a race decides every step.

It changes one thing at a time, as coordinate descent does: the sites, their number, the times, the
mix of cohorts and the size. The designs of a race all cost the same, so the one with the best
chance is also the one that can be cut most. A guide, if there is one, only proposes candidates.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from reserve_opt.algorithms.sites.neighbours import distinct, interleaved
from reserve_opt.algorithms.sites.races.budget import ReplicateBudget
from reserve_opt.algorithms.sites.races.moves import Moves
from reserve_opt.algorithms.sites.races.screening import Screening
from reserve_opt.algorithms.sites.races.sizing import least_size
from reserve_opt.arrays import Array, Floats, Ints
from reserve_opt.numerics.coroutines import Coroutine
from reserve_opt.numerics.halving import smoothed_successes
from reserve_opt.spaces.allocations import Allocation

Move = Callable[[Allocation], list[Allocation]]

# The guide only shortlists the candidates of a race, so it gets a small share of the allowance.
_GUIDES_SHARE = 0.15
_MOST_GUIDED = 200
_MOST_GUIDED_SWEEPS = 4
_FEWEST_IN_A_GROUP = 6  # Scaling and rounding make some changes equal, so a few more are made.
_BLOCKS_FOR_A_SLOT = 20  # With fewer, several slots share one race.
# Factors on the size. A short race takes only the first few, so the telling ones come first.
_RESIZINGS = (np.inf, 1.4, 0.7, 2.5, 0.4, 1.15, 0.85, 5)
_NEAREST_MIXES = 3  # Each point of a front gets a short race, which has room for few candidates.
_RUNNERS_UP = 2  # Of each kind of race. Fresh replicates may prefer one of them to the winner.
_FIRST_ERROR = 0.25  # Of a size that is still to be tested. It sets the bisection's first step.


@dataclass(eq=False)
class GoalSearch:
    """Seeks the least cost that has a `chance` of success or else the best within a `limit`.

    The best has the highest chance or, if `by_mean`, the largest mean outcome. At any moment
    `design` is the incumbent, `error` the relative error of its size, and `rivals` the runners-up
    of the latest races.
    """

    budget: ReplicateBudget
    moves: Moves
    design: Array
    chance: float | None = None
    limit: float = np.inf
    by_mean: bool = False
    error: float = _FIRST_ERROR
    _found_chance: float = 0.0
    _runners_up: dict[str, Array] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.limit = min(self.limit, self.moves.most)

    @property
    def rivals(self) -> Array:
        return interleaved([*reversed(self._runners_up.values()), self.design[:0]])

    def resize(self, allowance: float) -> Coroutine[None]:
        """Scale the design to the goal's chance, or race some sizes of it within the limit."""
        moves = self.moves
        if self.chance is not None:
            self.design, self._found_chance, self.error = yield from least_size(
                self.budget, moves, self.design, self.chance, allowance, 2 * self.error
            )
        elif self._is_slack():
            sizes = moves.size(self.design) * np.array([1, *_RESIZINGS])
            X = moves.at_sizes(self.design, sizes, self.limit)
            yield from self._race("sizes", X, allowance)

    def improve(self, screening: Screening, others: Array, allowance: float) -> Coroutine[None]:
        """Run one race of each kind. `others` are the designs of other goals, which may suit."""
        space = self.moves.space
        if not len(self._sites):
            return
        follows_guide = space.slots * space.times > 1 and bool(self.budget.guide)
        # Each step with its weight in the allowance. One that does not apply has the weight 0.
        steps: list[tuple[float, Callable[[float], Coroutine[None]]]] = [
            (0.5 * bool(len(others)), partial(self._race_changes, "others", space.unpack(others))),
            (space.slots > 1, partial(self._race_divisions, screening)),
            (follows_guide, partial(self._follow_guide, screening)),
            (space.times > 1, partial(self._race_move, "schedules", self.moves.schedules)),
            (1.5, partial(self._race_sites, screening)),
            (1, self._race_mixes),
            (self.chance is not None or self._is_slack(), self.resize),
        ]
        weights, races = zip(*(step for step in steps if step[0]), strict=True)
        for race, part in zip(races, self.budget.divided(allowance, weights), strict=True):
            yield from race(part)

    def choose(self, X: Array, allowance: float) -> Coroutine[None]:
        """Race these designs, and the mixes nearest to the first."""
        batch = self.moves.space.unpack(X[:1])
        mixes = self._candidates(self.moves.mixes(batch))
        apart = np.abs(self.moves.space.unpack(mixes).totals - batch.totals).sum(axis=1)
        nearest = mixes[np.argsort(apart, kind="stable")[:_NEAREST_MIXES]]
        return self._race("mixes", np.vstack([X, nearest]), allowance)

    def _race_changes(self, kind: str, changed: Allocation, allowance: float) -> Coroutine[None]:
        return self._race(kind, np.vstack([self.design, self._candidates(changed)]), allowance)

    def _race_mixes(self, allowance: float) -> Coroutine[None]:
        """Race other mixes. A guide would underrate a cohort that bad luck can wipe out."""
        mixes = self.moves.mixes(self.moves.space.unpack(self.design))
        return self._race_changes("mixes", mixes, allowance)

    def _race_divisions(self, screening: Screening, allowance: float) -> Coroutine[None]:
        """Race designs with more or fewer sites."""
        outcomes = yield from self.budget.outcomes(self.design, self.budget.block)
        components = self.budget.siting.components
        additions = screening.complements(components, self._sites, outcomes, self.moves.space.slots)
        move = partial(self.moves.divisions, additions=additions, ranking=screening.by_race)
        used = len(self._sites)
        yield from self._race_move("divisions", move, allowance)
        if len(self._sites) != used and self.chance is not None:  # It may now need far less.
            self.error = _FIRST_ERROR
            yield from self.resize(allowance / 2)

    def _race_sites(self, screening: Screening, allowance: float) -> Coroutine[None]:
        rankings = [screening.by_race, screening.by_fee, screening.by_first_stage[:_MOST_GUIDED]]
        used = len(self._sites)
        races = int(np.clip(allowance / self.budget.block / _BLOCKS_FOR_A_SLOT, 1, used))
        for slots in np.array_split(np.arange(used), races):
            move = partial(self.moves.other_sites, slots=slots, rankings=rankings)
            yield from self._race_move("sites", move, allowance / races)

    @property
    def _sites(self) -> Ints:
        batch = self.moves.space.unpack(self.design)
        return np.asarray(batch.sites[batch.is_used])

    def _is_slack(self) -> bool:
        """Return whether cost is not what holds the design back, or it is not at its limit."""
        moves = self.moves
        if moves.has_run_out(self.design):
            return True
        if self.chance is not None:
            return self._found_chance < self.chance
        return not 0 <= self.limit - moves.spent(self.design) + 1e-9 < max(moves.cost.cohorts)

    def _candidates(self, changed: Allocation) -> Array:
        """Return the changed designs, valid and distinct, at the cost of the incumbent.

        Where that cost is slack, they are also returned without being scaled up to it.
        """
        moves = self.moves
        spent = moves.spent(self.design)
        is_slack = self._is_slack()
        total = spent if self.chance is not None or is_slack else self.limit
        X = moves.matching(changed, total, moves.size(self.design))
        if is_slack:
            has_chance = self.chance is not None and self._found_chance >= self.chance
            X = interleaved([moves.within(changed, spent if has_chance else self.limit), X])
        is_new = moves.space.unpack(X).is_used.any(axis=1) & (self.design != X).any(axis=1)
        return distinct(X[is_new])

    def _race_move(self, kind: str, move: Move, allowance: float) -> Coroutine[None]:
        """Race a move's changes: by turns the guide's favourites and the first of each group."""
        groups = self._moved(move, self.design, min(_GUIDES_SHARE * allowance, _MOST_GUIDED))
        if not self.budget.guide:
            yield from self._race(kind, np.vstack([self.design, interleaved(groups)]), allowance)
            return
        X = np.vstack([self.design, *groups])
        margins = yield from self.budget.margins(X)
        by_group = np.split(margins, np.cumsum([1, *map(len, groups)]))[1:-1]
        orders = [np.argsort(-own, kind="stable") for own in by_group]
        favourites = [group[order] for group, order in zip(groups, orders, strict=True)]
        candidates = np.vstack([self.design, interleaved([*favourites, *groups])])
        yield from self._race(kind, candidates, allowance - len(X))

    def _moved(self, move: Move, design: Array, count: float) -> list[Array]:
        """Return about so many candidates in all, in the move's groups."""
        groups = move(self.moves.space.unpack(design))
        each = max(int(count / max(len(groups), 1)), _FEWEST_IN_A_GROUP)
        return [self._candidates(group.take(slice(each)))[:each] for group in groups]

    def _follow_guide(self, screening: Screening, allowance: float) -> Coroutine[None]:
        """Climb on the guide, where changes are cheap, and race the designs along its path."""
        moves = self.moves
        ranking = screening.by_first_stage[:_MOST_GUIDED]
        steps: list[Move] = [
            partial(moves.other_sites, slots=[slot], rankings=[ranking])
            for slot in range(len(self._sites))
        ]
        if moves.space.slots > 1:
            steps.append(partial(moves.divisions, additions=ranking[:0], ranking=ranking))
        if moves.space.times > 1:
            steps.append(moves.schedules)
        each = min(allowance / 2 / _MOST_GUIDED_SWEEPS / len(steps), _MOST_GUIDED)
        floor = self.budget.left - allowance / 2
        path = [self.design]
        for _ in range(_MOST_GUIDED_SWEEPS):
            before = len(path)
            for step in steps:
                if self.budget.left > floor:
                    X = np.vstack([path[-1], *self._moved(step, path[-1], each)])
                    if best := (yield from self.budget.margins(X)).argmax():
                        path.append(X[[best]])
            if len(path) == before:
                break
        yield from self._race("guide", np.vstack([path[0], *path[:0:-1]]), allowance / 2)

    def _race(self, kind: str, X: Array, allowance: float) -> Coroutine[None]:
        """Make the winner of these designs the incumbent. The first of them has a head start."""
        X = distinct(X)[: self.budget.race_size(allowance)]
        X = X[(yield from self.budget.race(X, allowance, self._values))]
        self.design = X[:1]
        self._runners_up[kind] = X[1 : 1 + _RUNNERS_UP]

    def _values(self, X: Array, outcomes: Floats) -> Floats:
        """Score each replicate. A design that has the goal's chance also gains by what it saves."""
        if self.by_mean:
            return outcomes
        values = smoothed_successes(outcomes)
        if self.chance is None:
            return values
        moves = self.moves
        spent = moves.space.spent(moves.space.unpack(X), moves.cost)
        savings = np.maximum(1 - spent / max(moves.spent(self.design), moves.unit), 0)
        return values + (savings * ((outcomes >= 1).mean(axis=1) >= self.chance))[:, None] / 2
