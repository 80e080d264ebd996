"""`racing`: chooses sites and whole amounts for a stochastic model, by races among designs.

A race is successive halving on common random numbers (`numerics/halving.py`). The search sizes a
first design, screens the sites with it, and then improves it in rounds of ever longer races. One
objective is one goal. A front has several, such as the cheapest designs for a few chances of
success, and the points between them are other sizes of those designs.
"""

import functools
import itertools
import math
import time
from typing import Any

import numpy as np

from reserve_opt.algorithms.sites.base import CoroutineSearch, scalarizations
from reserve_opt.algorithms.sites.neighbours import distinct
from reserve_opt.algorithms.sites.races.budget import OutOfEvaluations, ReplicateBudget
from reserve_opt.algorithms.sites.races.finalists import along_front, around_threshold, few_sizes
from reserve_opt.algorithms.sites.races.goal_search import GoalSearch
from reserve_opt.algorithms.sites.races.moves import Moves
from reserve_opt.algorithms.sites.races.screening import Screening, rank_sites, screen_sites
from reserve_opt.arrays import Array, Ints
from reserve_opt.errors import InputError
from reserve_opt.numerics.coroutines import Coroutine
from reserve_opt.problems.any_problem import require_own_score
from reserve_opt.problems.protocols import siting_of
from reserve_opt.problems.siting import Siting
from reserve_opt.spaces.allocations import Allocation, WholeAllocations

# The default budget, in multiples of a reported design's replicates. So the search is the more
# precise, the more precisely its result will be judged.
_WORK_OF_ONE_GOAL = 12
_WORK_OF_A_FRONT = 25
_FEWEST_USUAL_EVALUATIONS = 120
_MOST_USED = 10  # Times the default budget. Longer races would be more precise than the result.
# Shares of the budget. The first two steps only give a start, so the rounds get most of it.
_FIRST_SIZING = 0.04
_SCREENING = 0.2
_POINTS = 0.45  # Of what is left then, for the points of a front between its goals.
_FIRST_CHANCE = 0.7  # Sites differ most where designs sometimes fail.
_FRONT_CHANCES = (0.75, 0.3, 0.95, 0.08, 0.55, 0.99)  # A small budget takes only the first few.
_FRONT_SPAN = (0.3, 10)  # The limits of a front of mean outcomes, in sizes of the first design.
# The blocks of replicates that a goal or a round needs, since a shorter race would mostly pick by
# luck. So a small budget goes to fewer goals and rounds, and a large one to longer races.
_BLOCKS_FOR_A_GOAL = 40
_BLOCKS_FOR_A_ROUND = 20
_BLOCKS_FOR_POINTS = 300
_MOST_COSTS = 9
_MOST_ROUNDS = 5
_GROWTH = 1.6  # Of each round's replicates, since later rounds decide between closer designs.
_TIMED_REPLICATES = 25  # For the forecast of the time: as many as a race's first block.


class Racing(CoroutineSearch):
    """A local search by successive halving, on common random numbers.

    It fits its races to the budget, and has finalists whenever it is stopped. An evaluation stands
    for as many replicates as it does for any other algorithm, and a simulation of the smooth
    guide, if there is one, for one replicate.
    """

    def __init__(self) -> None:
        super().__init__()
        self._schedule: RaceSchedule | None = None
        self._chosen: Array | None = None
        self._is_complete = False

    def _setup(self, problem: Any, **kwargs: Any) -> None:
        require_own_score("racing", problem)
        siting = siting_of(problem)
        if siting is None or siting.replication is None:
            raise InputError(
                "racing needs a question that chooses sites and is judged by replicates, which "
                f"this {type(problem).__name__} is not."
            )

    @property
    def planned_evaluations(self) -> int:
        """The default budget grows with the sites and times that are to be decided."""
        replication = self._siting.replication
        assert replication
        is_front = _is_front(self._siting)
        replicates = (_WORK_OF_A_FRONT if is_front else _WORK_OF_ONE_GOAL) * replication.replicates
        fewest = _FEWEST_USUAL_EVALUATIONS * (1 + is_front)
        breadth = 1 + math.log(self.space.slots * self.space.times) / 2
        usual = math.ceil(breadth * max(replicates / replication.per_evaluation, fewest))
        return usual if math.isinf(self._budget) else int(min(self._budget, _MOST_USED * usual))

    @property
    def converged(self) -> bool:
        return self._is_complete

    def finalists(self) -> Array | None:
        if self._schedule and self._chosen is None:
            return self._schedule.best_so_far()
        return self._chosen

    def forecast_seconds(self) -> float:
        siting = self._siting
        replication = siting.replication
        assert replication
        batch = self.space.unpack(self.space.sample(8, np.random.default_rng(0)))
        batch.sites[:] = siting.suitability.argmax()
        designs = self.space.designs(batch)
        replication.outcomes(designs[:1], 1)  # The first call may compile the simulator.
        started = time.perf_counter()
        timed = replication.outcomes(designs[1:], _TIMED_REPLICATES).size
        seconds = (time.perf_counter() - started) / timed
        return float(seconds * self.planned_evaluations * replication.per_evaluation)

    def _search(self) -> Coroutine[Array]:
        budget = ReplicateBudget(self._siting, self.planned_evaluations)
        self._schedule = schedule = RaceSchedule(self.space, budget)
        # The last evaluation stops the generator, so the result is kept before that is made.
        self._chosen = yield from schedule.run()
        self._is_complete = schedule.is_complete
        yield from budget.submit(self._chosen, is_last=True)
        return self._chosen

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_schedule": None}


def _is_front(siting: Siting) -> bool:
    return len(siting.costs) + siting.has_benefit > 1


class RaceSchedule:
    """Divides the budget among the steps. It `is_complete` once every goal has begun to race."""

    def __init__(self, space: WholeAllocations, budget: ReplicateBudget) -> None:
        self._space = space
        self._siting = budget.siting
        self._replication = budget.replication
        self._budget = budget
        self._goal = functools.partial(GoalSearch, budget)
        self._goals: list[list[GoalSearch]] = []  # For each cost.
        moves = self._scalarized_moves(1)[0]
        self._first = self._goal(moves, self._even_design(), chance=_FIRST_CHANCE)
        self._points: dict[int, Array] = {}  # By the number of the cost, once they have raced.
        self._cheap_sites: Ints = np.empty(0, np.int64)
        self.is_complete = False

    def run(self) -> Coroutine[Array]:
        """Return the finalists, also if the budget runs out on the way."""
        budget = self._budget
        first = self._first
        for_sizing, for_screening = _FIRST_SIZING * budget.left, _SCREENING * budget.left
        # Even a budget of one evaluation then leaves a design on the record.
        yield from budget.submit(first.design, is_last=True)
        try:
            if not budget.guide:
                # At a poor site, sizing would grow the design until all sites look alike.
                sites = yield from rank_sites(budget, first.moves, first.design, for_sizing)
                self._start_from(first.moves.relocated(first.design, sites[:1]))
            yield from first.resize(for_sizing)
            screening = yield from screen_sites(budget, first.moves, first.design, for_screening)
            self._start_from(screening.design)
            self._cheap_sites = screening.by_fee
            self._goals = self._affordable_goals()
            has_points = self._siting.has_benefit and self._siting.costs
            for_points = _POINTS * budget.left if has_points else 0
            if for_points < _BLOCKS_FOR_POINTS * budget.block * len(self._goals):
                for_points = 0
            yield from self._rounds(screening, budget.left - for_points)
            if for_points:
                yield from self._race_points()
        except OutOfEvaluations:
            pass
        return self._finalists()

    def best_so_far(self) -> Array:
        """Return a few finalists, for a search that is stopped before its end."""
        goals = list(itertools.chain(*self._goals)) or [self._first]
        return distinct(np.vstack([few_sizes(goal) for goal in goals]))

    def _start_from(self, design: Array) -> None:
        if self._space.unpack(design).is_used.any():
            self._first.design = design

    def _finalists(self) -> Array:
        """Return each goal's winner with its runners-up, or in the sizes that its goal needs."""
        is_alone = not _is_front(self._siting)
        parts = []
        for number, goals in enumerate(self._goals or [[self._first]]):
            if not self._siting.costs:
                parts += [np.vstack([goal.design, goal.rivals]) for goal in goals]
                continue
            if self._replication.min_chance:
                parts.append(around_threshold(goals[0], is_alone))
            if self._siting.has_benefit:
                parts.append(self._points.get(number, along_front(goals, self._cheap_sites)))
        if self._siting.costs:  # A resident population may succeed with no release.
            parts.append(self._space.empty_design)
        return distinct(np.vstack(parts))

    def _rounds(self, screening: Screening, whole: float) -> Coroutine[None]:
        """Improve each goal in turn. At first it starts from the nearest goal's design."""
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
            yield from goal.improve(screening, designs, next(parts))
            if goal is goals[0]:
                yield from budget.submit(goal.design)

    def _race_points(self) -> Coroutine[None]:
        """Race the designs of equal cost between the goals of a front, and keep one for each."""
        budget = self._budget
        by_mean = self._replication.maximizes_mean
        for number, whole in enumerate(budget.divided(budget.left, [1] * len(self._goals))):
            goals = self._goals[number]
            moves = goals[0].moves
            X = distinct(along_front(goals, self._cheap_sites))
            spent = self._space.spent(self._space.unpack(X), moves.cost)
            own = [moves.spent(goal.design) for goal in goals]
            is_between = (spent >= min(own)) & (spent <= max(own))
            totals = np.unique(spent[is_between])
            points = [X[~is_between]]
            for total, part in zip(totals, budget.divided(whole, [1] * len(totals)), strict=True):
                alike = X[spent == total]
                point = self._goal(moves, alike[:1], limit=total, by_mean=by_mean)
                if total > 0:
                    yield from point.choose(alike, part)
                points.append(point.design)
            self._points[number] = np.vstack(points)

    def _affordable_goals(self) -> list[list[GoalSearch]]:
        """Return, for each weighted sum of the costs, as many goals as the budget can pay for."""
        siting = self._siting
        needed = self._replication.min_chance
        design = self._first.design
        by_mean = self._replication.maximizes_mean
        count = max(int(self._budget.left / self._budget.block / _BLOCKS_FOR_A_GOAL), 1)
        if not siting.costs:
            moves = self._first.moves
            # The largest mean outcome may come with too few successes.
            safe = [self._goal(moves, design)] if by_mean and needed else []
            return [[self._goal(moves, design, by_mean=by_mean), *safe]]

        costs = self._scalarized_moves(min(count // (3 if siting.has_benefit else 1), _MOST_COSTS))
        count = min(max(count // len(costs), 1), len(_FRONT_CHANCES))
        chances = [needed] if needed else []
        if siting.has_benefit and not by_mean:
            chances += [chance for chance in _FRONT_CHANCES if chance > (needed or 0)]
        goals = []
        for moves in costs:
            goals.append([self._goal(moves, design, chance=chance) for chance in chances[:count]])
            if by_mean:
                fees = moves.fees(design)
                totals = fees + moves.size(design) * np.geomspace(*_FRONT_SPAN, count + 1)
                totals[-1] = moves.most if np.isfinite(self._space.budget) else totals[-1]
                goals[-1] += [
                    self._goal(moves, design, limit=total, by_mean=True)
                    for total in np.unique(np.minimum(totals[1:], moves.most))
                ]
        return goals

    def _scalarized_moves(self, count: int) -> list[Moves]:
        """Return the moves for about so many weighted sums of the costs, the most even first."""
        pairs = max(math.comb(len(self._siting.costs), 2), 1)
        along_an_edge = max(count // pairs, 3) | 1  # An odd number includes the even weights.
        costs = scalarizations(self._space, self._siting, along_an_edge)
        return [Moves(self._space, cost) for cost in costs]

    def _even_design(self) -> Array:
        """Return an even mix at the most suitable site whose fee leaves room for it."""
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


def _distance(one: GoalSearch, other: GoalSearch) -> tuple[float, float]:
    """Return how far two goals are apart in the weights of their costs, and in their chances."""
    first, second = (np.array(each.moves.cost.cohorts) for each in (one, other))
    in_weights = float(np.abs(first / first.sum() - second / second.sum()).sum())
    return in_weights, abs((one.chance or 1) - (other.chance or 1))
