"""The steps of a search in which replicates decide.

A smooth guide proposes designs, and replicates on common random numbers decide among them. Every
part of the map also gets a few replicates, so no site is given up on the guide's word alone.
"""

import math

import numpy as np

from reserve_opt.algorithms.sites import neighbours
from reserve_opt.algorithms.sites.climb import Climb, Goal, best_in_blocks
from reserve_opt.algorithms.sites.outlays import most_outlay
from reserve_opt.algorithms.sites.race import race, successes
from reserve_opt.algorithms.sites.scripts import Script, relayed
from reserve_opt.arrays import Array, Floats, Ints
from reserve_opt.pareto import first_occurrences
from reserve_opt.problems.siting import Siting
from reserve_opt.spaces.allocations import Outlay, Portions, WholeAllocations

_FRONT_ENDS = (0.08, 0.985)  # The shares of success between which a front is walked.
_SURVEY_SHARE = 0.75  # Sites differ most where designs sometimes fail.
_WIDEST_SPAN = 10
_MOST_SURVEYED = 400
FEWEST_REPLICATES = 25
_ENTRANTS = 16  # From each of the guide's two rankings, and from the survey.
_MOST_CHANGES = 3
_LEAST_STEP = 0.015
_LONGEST_STRIDE = 0.6
_LARGE_CHANGE = 1.25
_CLEAR_FALL = 0.08  # In the share that succeeds.
_RESERVES = (1.15, 1.3, 1.6, 2)  # Dearer finalists, in case fresh replicates are less kind.
# The replicates of an estimate, as shares of the effort.
_GLANCE = 0.0125
_ROUGH = 0.025
_FAIR = 0.05
_GOOD = 0.1
_CLOSE = 0.3
_CAREFUL = 0.5


class TrialWalk:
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
        guess = yield from self._first_guess()
        if not siting.outlays:
            if self._has_run_out(guess):
                guess = yield from self._resized(guess, np.inf, _GOOD)
            ranked = yield from self._best_for(most_outlay(self._space, outlay), guess)
            return [ranked[:_ENTRANTS]]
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
            first = guess if needed else (yield from self._least(guess, _FRONT_ENDS[0]))
            finalists += yield from self._front(first, guess, points)
        return finalists

    def _front(self, first: Array, guess: Array, points: int) -> Script[list[Array]]:
        """From the first design upwards. The guess, scaled, tells roughly where the front ends."""
        least = self._spent(first) or self._unit
        most = most_outlay(self._space, self._outlay)
        if np.isinf(self._space.budget):
            most = min(most, _WIDEST_SPAN * max(least, self._spent(guess)))
        top = most
        if not self._trials.seeks_size:
            last = yield from self._resized(guess, _FRONT_ENDS[1], _GOOD)
            if self._has_run_out(last):  # Another site may then make use of far more.
                last = (yield from self._best_for(most, last))[:1]
            top = min(self._spent(last), most)
        totals = np.geomspace(least, max(top, least), points)
        front = [first]
        for total in np.unique(np.minimum(np.ceil(totals / self._unit) * self._unit, totals[-1])):
            front.append((yield from self._best_for(float(total), front[-1]))[:1])
        if self._trials.seeks_size:
            return front

        # Better sites and mixes may have moved its ends.
        for end, factor in ((-1, _LARGE_CHANGE**2), (1, 1 / _LARGE_CHANGE)):
            design = front[end]
            before = 0.0
            for _ in range(_MOST_CHANGES):
                share = yield from self._share(design, self._count(_CLOSE))
                if factor > 1:
                    is_open = before < share < _FRONT_ENDS[1] - _CLEAR_FALL / 4
                else:
                    is_open = share > 2 * _FRONT_ENDS[0] and not self._trials.needed
                total = min(factor * self._spent(design), most)
                if not is_open or abs(total - self._spent(design)) < self._unit:
                    break
                design = (yield from self._best_for(total, design))[:1]
                front.append(design)
                before = share
        return front

    def _first_guess(self) -> Script[Array]:
        """A design that mostly succeeds. The first call surveys the map with it."""
        space = self._space
        found = yield from relayed(self._climb.best(Goal(self._outlay)), self._guide)
        self._by_threshold = self._climb.ranking
        portions = space.portions(found.X[:1])
        if portions.totals.sum() < len(space.goods):
            portions.sites[0, 0] = self._climb.ranking[0]
            portions.amounts[0, 0, 0] = max(space.usual[0], 1)
        # The guide may have needed a flood of the other goods, where luck needs far less.
        scarcest = portions.totals[space.run_out(portions)].min(initial=np.inf) or np.inf
        is_plentiful = portions.totals[0] > scarcest
        portions.amounts[..., is_plentiful] *= scarcest / 2 / portions.totals[0, is_plentiful]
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
            order = yield from self._raced(X, FEWEST_REPLICATES, 2 * FEWEST_REPLICATES)
            self._surveyed = sites[order]
        return guess

    def _least(self, guess: Array, share: float) -> Script[Array]:
        """Roughly the cheapest that succeeds in this share. A limit may have skewed the guess."""
        least = yield from self._resized(guess, share, _FAIR)
        for _ in range(_MOST_CHANGES if self._has_run_out(guess) else 0):
            total = self._spent(least)
            better = yield from self._best_for(total, least)
            least = yield from self._resized(better[:1], share, _FAIR)
            if self._spent(least) > total / _LARGE_CHANGE:
                break
        return least

    def _cheapest(self, guess: Array, needed: float) -> Script[Array]:
        """The cheapest design that seems to do, followed by its rivals and by dearer ones."""
        guess = yield from self._least(guess, needed)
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
        """Designs that spend at most this much, the best first."""
        space = self._space
        goal = Goal(self._outlay, total or self._unit)
        guided = yield from relayed(self._climb.best(goal), self._guide)
        assert self._surveyed is not None
        count = _ENTRANTS // 3 if self._is_front else _ENTRANTS
        rankings = (self._climb.ranking, self._by_threshold, self._surveyed)
        sites = np.concatenate([ranking[:count] for ranking in rankings])
        # More is not always better, so each known design is also tried as it is.
        known = space.portions(np.vstack([guess, guided.X]))
        as_they_are = self._whole(known, np.minimum(space.spent(known, self._outlay), total))
        patterns = [self._whole(space.portions(guess), total)]
        if self._has_run_out(patterns[0]):
            patterns.append(as_they_are[1:2])
        elsewhere = [
            self._whole(neighbours.all_at(space.portions(each), sites), self._spent(each))
            for each in patterns
        ]
        entrants = np.vstack([self._whole(known, total), as_they_are, *elsewhere])
        entrants = entrants[first_occurrences(entrants)]
        ranked = entrants[
            (yield from self._raced(entrants, self._count(_GLANCE), self._count(_CLOSE)))
        ]
        for _ in range(_MOST_CHANGES):
            changed = yield from self._changed(ranked[:1], total)
            if (changed[0] == ranked[0]).all():
                break
            ranked = np.vstack([changed[:1], ranked])
            sizes = space.portions(ranked[:2]).totals.sum(axis=1)
            if self._is_front and sizes.max() < _LARGE_CHANGE * sizes.min():
                break  # The next point of the front goes on from this one.
        yield ranked[:1]
        return ranked

    def _changed(self, design: Array, total: float) -> Script[Array]:
        """The design and its neighbours, the best first."""
        portions = self._space.portions(design)
        if not portions.is_used.any():
            return design
        around = neighbours.joined(neighbours.nearby(self._space, portions, self._outlay))
        X = np.vstack([design, self._whole(around, self._spent(design))])
        is_any_free = min(self._outlay.goods) < self._unit
        if is_any_free or self._has_run_out(design) or self._spent(design) + self._unit <= total:
            sized = neighbours.resized(self._space, portions, self._outlay, total)
            X = np.vstack([X, self._space.rounded(sized, self._outlay)])
        X = X[first_occurrences(X)]
        return X[(yield from self._raced(X, self._count(_ROUGH), self._count(_CLOSE)))]

    def _resized(self, design: Array, share: float, care: float) -> Script[Array]:
        """The least multiple of a design that succeeds in this share, or else the likeliest."""
        portions = self._space.portions(design)
        most = most_outlay(self._space, self._outlay)
        total = self._spent(design)
        low = 0.0
        high = np.inf
        best = design
        best_share = 0.0
        stride = min(
            _LEAST_STEP / care, _LONGEST_STRIDE
        )  # A careful estimate starts near its answer.
        while portions.is_used.any():
            X = self._whole(portions, total)
            step = self._step(X)
            found = yield from self._share(X, self._count(care))
            if found >= share:
                high = total
                best = X if self._space.portions(X).is_used.any() else best
            else:
                low = total
            if np.isinf(high) and found >= best_share:
                best = X
                best_share = found
            is_past_the_peak = np.isinf(high) and found < best_share - _CLEAR_FALL
            if high - low <= step * (1 + 1e-9) or low >= most or is_past_the_peak:
                break
            if np.isinf(high):
                total = min(max(low * (1 + stride), low + step), most)
            elif not low:
                total = min(high / (1 + stride), high - step)
            else:
                total = (low + high) / 2
            stride = min(2 * stride, _LONGEST_STRIDE)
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
        return FEWEST_REPLICATES * max(round(care * self._effort / FEWEST_REPLICATES), 1)

    def _whole(self, portions: Portions, totals: Floats | float) -> Array:
        return self._space.rounded(
            self._space.spending(portions, self._outlay, totals), self._outlay
        )

    def _has_run_out(self, design: Array) -> bool:
        return bool(self._space.run_out(self._space.portions(design)).any())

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
