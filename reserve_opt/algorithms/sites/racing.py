"""Chooses sites and whole amounts where success is a matter of luck.

A smooth guide proposes designs, and replicates on common random numbers decide among them. Every
part of the map also gets a few replicates, so no site is given up on the guide's word alone.
"""

import math
import time
from typing import Any

import numpy as np

from reserve_opt.algorithms.base import siting_of
from reserve_opt.algorithms.sites import neighbours
from reserve_opt.algorithms.sites.climb import Climb, Goal, best_in_blocks
from reserve_opt.algorithms.sites.outlays import most_outlay, outlays_to_try
from reserve_opt.algorithms.sites.race import race, successes
from reserve_opt.algorithms.sites.scripts import Script, ScriptedSearch, relayed
from reserve_opt.arrays import Array, Floats, Ints
from reserve_opt.errors import InputError
from reserve_opt.pareto import first_occurrences
from reserve_opt.problems.siting import Siting, Trials
from reserve_opt.spaces.allocations import Outlay, Portions, WholeAllocations

_POINTS = 12
_POINTS_ON_A_SURFACE = 4
_FRONT_ENDS = (0.08, 0.985)  # The shares of success between which a front is walked.
_SURVEY_SHARE = 0.75  # Sites differ most where designs sometimes fail.
_WIDEST_SPAN = 10
_FIRST_DESIGNS = 3
_MOST_SURVEYED = 400
_FEWEST_REPLICATES = 25
_ENTRANTS = 16  # From each of the guide's two rankings, and from the survey.
_MOST_CHANGES = 3
_LEAST_STEP = 0.015
_RESERVES = (1.15, 1.3, 1.6, 2)  # Dearer finalists, in case fresh replicates are less kind.
# The replicates of an estimate, as shares of the effort.
_GLANCE = 0.0125
_ROUGH = 0.025
_FAIR = 0.05
_GOOD = 0.1
_CLOSE = 0.3
_CAREFUL = 0.5
# In units of the replicates of a reported design.
_WORK_OF_ONE_POINT = 12
_WORK_OF_A_FRONT = 25


class Racing(ScriptedSearch):
    """Race the designs that a smooth guide favours, and those that did well in a survey.

    An evaluation stands for as many replicates as it does for any other algorithm, and a simulation
    of the guide for one replicate. Under a small budget, its races are shorter.
    """

    def _setup(self, problem: Any, **kwargs: Any) -> None:
        siting = siting_of(problem)
        if siting is None or siting.trials is None:
            raise InputError(
                "racing needs a question that chooses sites and is judged by replicates, which "
                f"this {type(problem).__name__} is not."
            )

    def forecast_seconds(self) -> float:
        siting = self.problem.siting()
        trials = siting.trials
        portions = self.space.portions(self.space.sample(8, np.random.default_rng(0)))
        portions.sites[:] = siting.promise.argmax()
        designs = self.space.designs(portions)
        trials.outcomes(designs[:1], 1)  # Compiles.
        started = time.perf_counter()
        timed = trials.outcomes(designs[1:], _FEWEST_REPLICATES).size
        seconds = (time.perf_counter() - started) / timed
        return float(seconds * self._work * self._effort(trials))

    @property
    def _work(self) -> int:
        return _WORK_OF_ONE_POINT if self.problem.n_obj == 1 else _WORK_OF_A_FRONT

    def _effort(self, trials: Trials) -> int:
        affordable = 0.6 * self._budget * trials.per_evaluation / self._work
        return int(min(trials.replicates, affordable))

    def _script(self) -> Script[Array]:
        siting = self.problem.siting()
        walk = _Walk(self.space, siting, self._effort(siting.trials), self.problem.n_obj > 1)
        count = _POINTS_ON_A_SURFACE if self.problem.n_obj > 2 else _POINTS // 2 - 1
        outlays = outlays_to_try(self.space, siting, count)
        yield self._first_designs(siting)
        finalists = []
        for outlay in outlays:
            points = _POINTS if len(outlays) == 1 else _POINTS_ON_A_SURFACE
            finalists += yield from walk.along(outlay, points)
        return np.vstack(finalists)

    def _first_designs(self, siting: Siting) -> Array:
        """Even mixes at the most promising site, so that a search that is cut short has some."""
        space = self.space
        amounts = np.zeros((_FIRST_DESIGNS, space.slots, space.times, len(space.goods)))
        amounts[:, 0, 0] = 1 / len(space.goods)
        even = Portions(np.full(amounts.shape[:2], siting.promise.argmax()), amounts)
        totals = np.geomspace(space.usual[0], space.usual[1], _FIRST_DESIGNS + 1)[1:]
        return np.asarray(space.designs(space.scaled(even, totals)))


class _Walk:
    """`effort` is a number of replicates, to which every race is sized."""

    def __init__(
        self, space: WholeAllocations, siting: Siting, effort: int, is_front: bool
    ) -> None:
        assert siting.trials
        self._space = space
        self._siting = siting
        self._trials = siting.trials
        self._effort = effort
        self._is_front = is_front
        self._climb = Climb(space.relaxed(), siting)
        self._outlay = space.expense
        self._surveyed: Ints | None = None
        self._by_threshold: Ints = np.empty(0, np.int64)
        self._replicates: dict[bytes, int] = {}
        self._credit = 0

    def along(self, outlay: Outlay, points: int) -> Script[list[Array]]:
        """The finalists under one outlay."""
        siting = self._siting
        needed = self._trials.needed
        self._outlay = outlay
        most = most_outlay(self._space, outlay)
        guess = yield from self._first_guess()
        if not siting.outlays:
            return [(yield from self._best_for(most, guess))[:_ENTRANTS]]
        nothing = self._space.repair(np.zeros_like(guess))
        finalists = []
        if needed:
            if (yield from self._share(nothing, self._count(_CLOSE))) >= needed:
                finalists.append(nothing)
            finalists.append((yield from self._cheapest(guess, needed)))
            guess = finalists[-1][:1]
        else:
            finalists.append(nothing)
        if siting.has_benefit:
            first = guess if needed else (yield from self._resized(guess, _FRONT_ENDS[0], _FAIR))
            least = self._spent(first) or self._unit
            if not self._trials.seeks_size:
                last = yield from self._resized(guess, _FRONT_ENDS[1], _GOOD)
                most = self._spent(last)
            if np.isinf(self._space.budget):
                most = min(most, _WIDEST_SPAN * max(least, self._spent(guess)))
            totals = np.geomspace(least, max(most, least), points)
            for total in np.unique(
                np.minimum(np.ceil(totals / self._unit) * self._unit, totals[-1])
            ):
                guess = (yield from self._best_for(float(total), guess))[:1]
                finalists.append(guess)
        return finalists

    def _first_guess(self) -> Script[Array]:
        """A design that mostly succeeds. The first call surveys the map with it."""
        space = self._space
        found = yield from relayed(self._climb.best(Goal(self._outlay)), self._guide)
        self._by_threshold = self._climb.ranking
        portions = space.portions(found.X[:1])
        if portions.totals.sum() < len(space.goods):
            portions.sites[0, 0] = self._climb.ranking[0]
            portions.amounts[0, 0, 0] = max(space.usual[0], 1)
        guess = space.designs(portions._replace(amounts=np.ceil(portions.amounts)))
        guess = yield from self._resized(guess, _SURVEY_SHARE, _ROUGH)
        if self._surveyed is None:
            size = 1
            most = min(_MOST_SURVEYED, max(self._effort // 10, _ENTRANTS))
            while len(sites := best_in_blocks(space, self._siting, size)[1]) > most:
                if (size := size + 1 + size // 4) > np.ptp(space.places) + 1:
                    break  # Each patch is one block.
            sites = sites[: 2 * most]
            X = self._whole(neighbours.all_at(space.portions(guess), sites), self._spent(guess))
            order = yield from self._raced(X, _FEWEST_REPLICATES, 2 * _FEWEST_REPLICATES)
            self._surveyed = sites[order]
        return guess

    def _cheapest(self, guess: Array, needed: float) -> Script[Array]:
        """The cheapest design that seems to do, followed by its rivals and by dearer ones."""
        guess = yield from self._resized(guess, needed, _FAIR)
        ranked = yield from self._best_for(self._spent(guess), guess)
        best = yield from self._resized(ranked[:1], needed, _CLOSE)
        for _ in range(0 if self._is_front else _MOST_CHANGES):
            # With one step less, another mix or site may still do.
            less = self._spent(best) - self._step(best)
            cheaper = yield from self._changed(self._whole(self._space.portions(best), less), less)
            if less <= 0 or (yield from self._share(cheaper[:1], self._count(_CAREFUL))) < needed:
                break
            best = yield from self._resized(cheaper[:1], needed, _CAREFUL)
        yield best
        total = self._spent(best)
        steps = total + self._step(best) * np.array([-1, 1, 2, 3])
        totals = np.append(steps, total * np.array(_RESERVES))
        ladder = self._whole(self._space.portions(best).repeated(len(totals)), totals)
        return np.vstack([best, self._whole(self._space.portions(ranked[:3]), total), ladder])

    def _best_for(self, total: float, guess: Array) -> Script[Array]:
        """Designs that spend this much, the best first."""
        space = self._space
        goal = Goal(self._outlay, total or self._unit)
        guided = yield from relayed(self._climb.best(goal), self._guide)
        assert self._surveyed is not None
        count = _ENTRANTS // 3 if self._is_front else _ENTRANTS
        rankings = (self._climb.ranking, self._by_threshold, self._surveyed)
        sites = np.concatenate([ranking[:count] for ranking in rankings])
        known = space.portions(np.vstack([guess, guided.X]))
        entrants = self._whole(
            neighbours.joined([known, neighbours.all_at(space.portions(guess), sites)]), total
        )
        entrants = entrants[first_occurrences(entrants)]
        ranked = entrants[
            (yield from self._raced(entrants, self._count(_GLANCE), self._count(_CLOSE)))
        ]
        for _ in range(1 if self._is_front else _MOST_CHANGES):
            changed = yield from self._changed(ranked[:1], total)
            if (changed[0] == ranked[0]).all():
                break
            ranked = np.vstack([changed[:1], ranked])
        yield ranked[:1]
        return ranked

    def _changed(self, design: Array, total: float) -> Script[Array]:
        """The design and its neighbours, the best first."""
        portions = self._space.portions(design)
        if not portions.is_used.any():
            return design
        around = neighbours.joined(neighbours.nearby(self._space, portions, self._outlay))
        X = np.vstack([design, self._whole(around, total)])
        X = X[first_occurrences(X)]
        return X[(yield from self._raced(X, self._count(_ROUGH), self._count(_CLOSE)))]

    def _resized(self, design: Array, share: float, care: float) -> Script[Array]:
        """The least multiple of a design that succeeds in this share, or else the most."""
        portions = self._space.portions(design)
        most = most_outlay(self._space, self._outlay)
        total = self._spent(design)
        low = 0.0
        high = np.inf
        best = design
        stride = _LEAST_STEP / care  # A careful estimate starts near its answer.
        while portions.is_used.any():
            X = self._whole(portions, total)
            step = self._step(X)
            if (yield from self._share(X, self._count(care))) >= share:
                high = total
                best = X if self._space.portions(X).is_used.any() else best
            else:
                low = total
                best = X if np.isinf(high) else best
            if high - low <= step * (1 + 1e-9) or low >= most:
                break
            if np.isinf(high):
                total = min(max(low * (1 + stride), low + step), most)
            elif not low:
                total = min(high / (1 + stride), high - step)
            else:
                total = (low + high) / 2
            stride = min(2 * stride, 1)
        yield best
        return best

    def _raced(self, X: Array, first: int, most: int) -> Script[Ints]:
        def values(question: tuple[Ints, int]) -> Script[Floats]:
            outcomes = yield from self._outcomes(X[question[0]], question[1])
            return (
                outcomes
                if self._trials.seeks_size and self._siting.has_benefit
                else successes(outcomes)
            )

        return relayed(race(len(X), first, most), values)

    def _share(self, design: Array, replicates: int) -> Script[float]:
        outcomes = yield from self._outcomes(design, replicates)
        return float((outcomes >= 1).mean())

    def _outcomes(self, X: Array, replicates: int) -> Script[Floats]:
        new = 0
        for key in map(np.ndarray.tobytes, X):
            known = self._replicates.get(key, 0)
            self._replicates[key] = max(known, replicates)
            new += max(replicates - known, 0)
        yield from self._pay(new)
        return self._trials.outcomes(X, replicates)

    def _guide(self, X: Array) -> Script[Floats]:
        yield from self._pay(len(X))
        return self._siting.margins(X)

    def _pay(self, replicates: int) -> Script[None]:
        self._credit -= replicates
        if self._credit < 0:
            evaluations = math.ceil(-self._credit / self._trials.per_evaluation)
            self._credit += evaluations * self._trials.per_evaluation
            yield evaluations

    def _count(self, care: float) -> int:
        """The replicates in that share of the effort."""
        return _FEWEST_REPLICATES * max(round(care * self._effort / _FEWEST_REPLICATES), 1)

    def _whole(self, portions: Portions, totals: Floats | float) -> Array:
        return self._space.rounded(
            self._space.spending(portions, self._outlay, totals), self._outlay
        )

    def _spent(self, design: Array) -> float:
        return float(self._space.spent(self._space.portions(design), self._outlay)[0])

    @property
    def _unit(self) -> float:
        """The weight of the cheapest good that matters."""
        weights = self._outlay.goods
        return min(weight for weight in weights if weight >= max(weights) / 10)

    def _step(self, design: Array) -> float:
        """The least change in outlay that is worth telling apart."""
        goods = float(self._space.portions(design).totals[0] @ self._outlay.goods)
        return self._unit * max(round(_LEAST_STEP * goods / self._unit), 1)
