"""Divides the budget of `racing` among a survey, its goals, and rounds of ever longer races.

A question with one objective has one goal. A front has several, such as the cheapest designs for
a few shares of success, and the sizes in between come from those.
"""

import functools
import itertools
import math
from typing import Any

import numpy as np

from reserve_opt.algorithms.sites.outlays import outlays_to_try
from reserve_opt.algorithms.sites.races.finalists import along_front, around_threshold, in_haste
from reserve_opt.algorithms.sites.races.goal import Goal
from reserve_opt.algorithms.sites.races.moves import Moves, distinct
from reserve_opt.algorithms.sites.races.survey import Survey, screen_sites, survey
from reserve_opt.algorithms.sites.trials import OutOfEvaluations, TrialBudget
from reserve_opt.arrays import Array, Ints
from reserve_opt.numerics.coroutines import Coroutine
from reserve_opt.problems.siting import Siting
from reserve_opt.spaces.allocations import Allocation, WholeAllocations

# The usual work, in units of the replicates of a reported design.
_WORK_OF_ONE_GOAL = 12
_WORK_OF_A_FRONT = 25
_FEWEST_USUAL_EVALUATIONS = 120
# Shares of the budget.
_FIRST_SIZING = 0.04
_SURVEY = 0.2
_POINTS = 0.45  # Of what is left then, for the points of a front between its goals.
_FIRST_SHARE = 0.7  # Of successes. Sites differ most where designs sometimes fail.
_FRONT_SHARES = (0.75, 0.3, 0.95, 0.08, 0.55, 0.99)  # The most telling first.
_FRONT_SPAN = (0.3, 10)  # Of a front of sizes, in multiples of the first design.
_MOST_OUTLAYS = 9
_BLOCKS_FOR_A_GOAL = 40
_BLOCKS_FOR_A_ROUND = 20
_BLOCKS_FOR_POINTS = 300  # With fewer for an outlay, its points get no races.
_MOST_ROUNDS = 5
_GROWTH = 1.6  # Of a round's replicates over those of the one before.


def usual_evaluations(space: WholeAllocations, siting: Siting) -> int:
    """Those of a search without a budget. More sites and times leave more to decide."""
    assert siting.replication
    is_front = _is_front(siting)
    replicates = (
        _WORK_OF_A_FRONT if is_front else _WORK_OF_ONE_GOAL
    ) * siting.replication.replicates
    fewest = _FEWEST_USUAL_EVALUATIONS * (1 + is_front)
    breadth = 1 + math.log(space.slots * space.times) / 2
    return math.ceil(breadth * max(replicates / siting.replication.per_evaluation, fewest))


def _is_front(siting: Siting) -> bool:
    return len(siting.costs) + siting.has_benefit > 1


class RacePlan:
    """Its `run` returns the finalists. It `is_complete` once every goal has come to its races."""

    def __init__(self, space: WholeAllocations, siting: Siting, budget: TrialBudget) -> None:
        assert siting.replication
        self._space = space
        self._siting = siting
        self._trials = siting.replication
        self._budget = budget
        self._goals: list[list[Goal]] = []  # For each outlay.
        self._first = self._goal(self._outlays(1)[0], self._even_design(), share=_FIRST_SHARE)
        self._points: dict[int, Array] = {}  # By the number of the outlay, once they have raced.
        self._bargains: Ints = np.empty(0, np.int64)
        self.is_complete = False

    def run(self) -> Coroutine[Array]:
        budget = self._budget
        whole = budget.left
        yield from budget.submit(self._first.design, is_last=True)
        try:
            if not budget.guide:
                yield from self._move_to_a_good_site(_FIRST_SIZING * whole)
            yield from self._first.resize(_FIRST_SIZING * whole)
            seen = yield from survey(
                budget, self._first.moves, self._siting, self._first.design, _SURVEY * whole
            )
            if self._space.unpack(seen.design).is_used.any():
                self._first.design = seen.design
            self._bargains = seen.bargains
            self._goals = self._affordable_goals()
            for_points = _POINTS * budget.left * self._siting.has_benefit * bool(self._siting.costs)
            if for_points < _BLOCKS_FOR_POINTS * budget.block * len(self._goals):
                for_points = 0
            yield from self._rounds(seen, budget.left - for_points)
            if for_points:
                yield from self._race_points()
        except OutOfEvaluations:
            pass
        return self._finalists()

    def best_so_far(self) -> Array:
        goals = list(itertools.chain(*self._goals)) or [self._first]
        return distinct(np.vstack([in_haste(goal) for goal in goals]))

    def _move_to_a_good_site(self, allowance: float) -> Coroutine[None]:
        """A design that is sized at a poor site is so large that all good sites look alike."""
        first = self._first
        sites = yield from screen_sites(
            self._budget, first.moves, self._siting, first.design, allowance
        )
        design = first.moves.relocated(first.design, sites[:1])
        if self._space.unpack(design).is_used.any():
            first.design = design

    def _finalists(self) -> Array:
        is_alone = not _is_front(self._siting)
        parts = []
        for number, goals in enumerate(self._goals or [[self._first]]):
            if not self._siting.costs:
                parts += [np.vstack([goal.design, goal.rivals]) for goal in goals]
                continue
            if self._trials.min_chance:
                parts.append(around_threshold(goals[0], is_alone))
            if self._siting.has_benefit:
                parts.append(self._points.get(number, along_front(goals, self._bargains)))
        if self._siting.costs:  # What is there already may need no help.
            parts.append(self._space.repair(np.zeros_like(self._first.design)))
        return distinct(np.vstack(parts))

    def _rounds(self, seen: Survey, whole: float) -> Coroutine[None]:
        budget = self._budget
        goals = list(itertools.chain(*self._goals))
        blocks = whole / budget.block / len(goals)
        most = _MOST_ROUNDS + math.log2(self._space.slots * self._space.times)
        rounds = int(min(1 + math.log2(max(blocks / _BLOCKS_FOR_A_ROUND, 1)), most))
        weights = np.repeat(_GROWTH ** np.arange(rounds), len(goals)).tolist()
        for turn, allowance in enumerate(budget.divided(whole, weights)):
            goal = goals[turn % len(goals)]
            others = [each for each in goals[:turn] if each is not goal]
            others.sort(key=functools.partial(_distance, goal))
            parts = budget.divided(allowance, (1, 4) if turn < len(goals) else (1,))
            if turn < len(goals):
                goal.design = others[0].design if others else goal.design
                yield from goal.resize(next(parts))
            self.is_complete = turn >= len(goals) - 1
            designs = np.vstack([goal.design[:0], *(each.design for each in others)])
            yield from goal.improve(seen, designs, next(parts))
            if goal is goals[0]:
                yield from budget.submit(goal.design)

    def _race_points(self) -> Coroutine[None]:
        """Between the goals of a front, the designs that spend the same race for one place."""
        budget = self._budget
        for number, whole in enumerate(budget.divided(budget.left, [1] * len(self._goals))):
            goals = self._goals[number]
            moves = goals[0].moves
            X = distinct(along_front(goals, self._bargains))
            spent = self._space.spent(self._space.unpack(X), moves.outlay)
            own = [moves.spent(goal.design) for goal in goals]
            is_between = (spent >= min(own)) & (spent <= max(own))
            totals = np.unique(spent[is_between])
            points = [X[~is_between]]
            for total, part in zip(totals, budget.divided(whole, [1] * len(totals)), strict=True):
                alike = X[spent == total]
                point = self._goal(
                    moves, alike[:1], total=total, by_size=self._trials.maximizes_mean
                )
                if total > 0:
                    yield from point.choose(alike, part)
                points.append(point.design)
            self._points[number] = np.vstack(points)

    def _affordable_goals(self) -> list[list[Goal]]:
        siting = self._siting
        needed = self._trials.min_chance
        design = self._first.design
        by_size = self._trials.maximizes_mean
        count = max(int(self._budget.left / self._budget.block / _BLOCKS_FOR_A_GOAL), 1)
        if not siting.costs:
            moves = self._first.moves
            # The largest mean outcome may come with too few successes.
            safe = [self._goal(moves, design)] if by_size and needed else []
            return [[self._goal(moves, design, by_size=by_size), *safe]]

        outlays = self._outlays(min(count // (3 if siting.has_benefit else 1), _MOST_OUTLAYS))
        count = min(max(count // len(outlays), 1), len(_FRONT_SHARES))
        shares = [needed] if needed else []
        if siting.has_benefit and not by_size:
            shares += [share for share in _FRONT_SHARES if share > (needed or 0)]
        goals = []
        for moves in outlays:
            goals.append([self._goal(moves, design, share=share) for share in shares[:count]])
            if by_size:
                fees = moves.fees(design)
                totals = fees + moves.size(design) * np.geomspace(*_FRONT_SPAN, count + 1)
                totals[-1] = moves.most if np.isfinite(self._space.budget) else totals[-1]
                goals[-1] += [
                    self._goal(moves, design, total=total, by_size=True)
                    for total in np.unique(np.minimum(totals[1:], moves.most))
                ]
        return goals

    def _outlays(self, count: int) -> list[Moves]:
        """About so many weighted sums of the objectives to minimize, the most even first."""
        pairs = max(math.comb(len(self._siting.costs), 2), 1)
        along_an_edge = max(count // pairs, 3) | 1
        outlays = outlays_to_try(self._space, self._siting, along_an_edge)
        return [Moves(self._space, outlay) for outlay in outlays]

    def _goal(self, moves: Moves, design: Array, **aim: Any) -> Goal:
        return Goal(self._budget, moves, self._siting.components, design, **aim)

    def _even_design(self) -> Array:
        """An even mix at the most promising site that leaves room for it."""
        space = self._space
        is_affordable = space.fees <= max(space.budget / 2, space.fees.min())
        site = np.where(is_affordable, self._siting.suitability, -np.inf).argmax()
        cohorts = len(space.cohorts)
        each = math.ceil(math.sqrt(math.prod(space.usual)) / cohorts)
        # The limits may leave room for only one unit.
        mixes = np.vstack([np.full(cohorts, each), np.eye(cohorts)])
        amounts = np.zeros((len(mixes), space.slots, space.times, cohorts))
        amounts[:, 0, 0] = mixes
        X = space.designs(Allocation(np.full(amounts.shape[:2], site), amounts))
        return X[[space.unpack(X).is_used.any(axis=1).argmax()]]


def _distance(one: Goal, other: Goal) -> tuple[float, float]:
    """Between two goals: in their outlays, and then in their shares."""
    weights = [
        np.divide(each.moves.outlay.cohorts, sum(each.moves.outlay.cohorts))
        for each in (one, other)
    ]
    return float(np.abs(weights[0] - weights[1]).sum()), abs((one.share or 1) - (other.share or 1))
