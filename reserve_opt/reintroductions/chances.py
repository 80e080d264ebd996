"""Judges plans with whole animals, so that luck neither picks a plan's chance nor flatters it.

Separate seeds serve the search, the choice among its contenders, the reported numbers, and the
checks on those. The third is used only on plans that have already been chosen.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import stats

from reserve_opt.arrays import Array, Bools, Floats, Ints
from reserve_opt.numerics.coroutines import run_coroutine
from reserve_opt.numerics.halving import race, successes
from reserve_opt.pareto import hypervolume_subset, ranks
from reserve_opt.problems.solution import Progress, Solution
from reserve_opt.reintroductions.continuous.scoring import BLOCK, Replicates, Told
from reserve_opt.reintroductions.settings import Terms
from reserve_opt.spaces.allocations import Allocation

SEARCH, CHOICE, REPORT, CHECK = range(4)

_NORMAL_QUANTILE = 1.959964
_GUARD = 2.0  # Standard errors by which a chosen plan clears `min_chance`.
_CLEAR = 3.0  # Standard errors at which a test stops early.
_FIRST_TEST = 200
_CLOSE_CHOICE = 2  # Times the replicates, where a plan's chance is near the one needed.
_NEAR_MISS = 4  # Times the replicates, where a reported chance is a little short of `min_chance`.
_MOST_REPORTED = 14
_IN_HASTE = 200
_MOST_NAMED = 3
_NOTABLE_SAVING = 0.1


def interval(chance: float, replicates: int) -> tuple[float, float]:
    """Wilson's 95% interval."""
    weight = _NORMAL_QUANTILE**2 / replicates
    middle = chance + weight / 2
    half = math.sqrt(weight * (chance * (1 - chance) + weight / 4))
    return min(max((middle - half) / (1 + weight), 0), chance), max(
        min((middle + half) / (1 + weight), 1), chance
    )


def differ(one: Bools, other: Bools) -> bool:
    """Whether two plans' chances differ at the 5% level, by McNemar's exact test."""
    unlike = int((one != other).sum())
    return unlike > 0 and bool(stats.binomtest(int((one & ~other).sum()), unlike).pvalue < 0.05)


@dataclass(frozen=True, eq=False)
class ChanceJudge:
    terms: Terms
    animals: Replicates
    min_chance: float | None
    replicates: int
    search_replicates: int
    seed: int = 1

    @cached_property
    def seeds(self) -> list[int]:
        """Of the replicates, for each use."""
        return list(map(int, np.random.SeedSequence(self.seed).generate_state(4)))

    @property
    def needed(self) -> float | None:
        """What a plan must show to be chosen. With less, fresh replicates might well fail it, and
        those that pass would be the lucky ones.
        """
        if self.min_chance is None:
            return None
        error = math.sqrt(self.min_chance * (1 - self.min_chance) / self.replicates)
        return min(self.min_chance + _GUARD * error, 1)

    def score(self, plans: Floats) -> tuple[dict[str, Floats], Floats]:
        """The simulated objectives, and by how much each plan falls short."""
        outcomes = self._outcomes(plans, SEARCH, self.search_replicates)
        values = {
            "chance": (outcomes >= 1).mean(axis=1),
            "abundance": outcomes.mean(axis=1) * self.terms.target,
        }
        return values, -self._margins(outcomes)

    def outcomes(self, X: Array, count: int) -> Floats:
        """The search's replicates of some designs, as shares of the target."""
        return self._outcomes(self.terms.plans(X), SEARCH, count)

    def confirmed(self, plans: Floats, progress: Progress) -> tuple[list[Solution], list[str]]:
        """The plans to report, and what cannot be told apart among them."""
        progress("Choosing", 0, None)

        def told(done: int, blocks: int) -> None:
            progress("Confirming", done * BLOCK, blocks * BLOCK)

        if len(plans) == 1:
            chosen = [0]
        elif self.terms.benefits:
            chosen = self._best_front(plans)
        else:
            chosen = self._cheapest(plans)
        chosen = chosen or [self._likeliest(plans)]
        solutions = self._solutions(plans[chosen], self.replicates, told)
        notes = [
            f"Each chance is the share of {self.replicates:,} replicates that succeed, with its "
            f"95% interval. They come from seed = {self.seeds[REPORT]}, which played no part in "
            "finding the plans."
        ]
        # Taking another plan instead would let this seed choose, and flatter the one that it took.
        for place in [place for place, each in enumerate(solutions) if self._is_near_miss(each)]:
            plan = plans[[chosen[place]]]
            (solutions[place],) = self._solutions(plan, _NEAR_MISS * self.replicates, told)
            notes.append(
                f"In those, {self.terms.in_words(plan[0])} fell a little short of min_chance. So "
                f"its chance is from {_NEAR_MISS * self.replicates:,} replicates of that seed."
            )
        if len(self.terms.objectives) == 1:
            notes += self._rivals(plans, chosen[0])
            notes += self._unproven_savings(plans, chosen[0]) if self.terms.outlays else ()
        return solutions, notes

    def in_haste(self, plans: Floats) -> tuple[list[Solution], list[str]]:
        values, shortfalls = self.score(plans)
        if len(passing := np.flatnonzero(shortfalls <= 0)):
            rows = passing[
                self._leading(plans[passing], {n: v[passing] for n, v in values.items()})
            ]
        else:
            rows = np.array([shortfalls.argmin()])
        count = min(_IN_HASTE, self.replicates)
        note = f"Each chance is from only {count} fresh replicates, and is not confirmed."
        return self._solutions(plans[rows], count, confirmed=False), [note]

    def likenesses(self, front: Sequence[Solution]) -> Iterator[str]:
        """Name the neighbours on a front whose chances cannot be told apart."""
        if "chance" not in self.terms.objectives:
            return
        order = np.argsort([each.objectives["chance"] for each in front], kind="stable")
        pairs = [
            f"{min(one, other) + 1} and {max(one, other) + 1}"
            for one, other in itertools.pairwise(order)
            if not self.are_distinct(front[one], front[other])
        ]
        if pairs:
            yield f"The chances of these designs cannot be told apart: {'; '.join(pairs)}."

    def are_distinct(self, one: Solution, other: Solution) -> bool:
        plans = (self.terms.padded(self.terms.plan_of(each))[None] for each in (one, other))
        return differ(*(self._outcomes(plan, REPORT, self.replicates)[0] >= 1 for plan in plans))

    def least_multiple(self, design: Allocation) -> Array:
        """Of a female and a male, the smallest multiple with `min_chance`, or else the largest."""
        space = self.terms.space
        most = math.ceil(space.times * min(space.most))

        def multiple(factor: int) -> Array:
            return space.designs(space.scaled(design, np.array([float(factor)])))

        def passes(factor: int) -> bool:
            return self._passes(self.terms.plans(multiple(factor)), max(self.replicates // 8, 1))

        low = 0
        high = min(most, 1)
        while high < most and not passes(high):
            low = high
            high = min(2 * high, most)
        while high - low > max(high // 30, 1):
            middle = (low + high) // 2
            low, high = (low, middle) if passes(middle) else (middle, high)
        while high < most and not self._passes(self.terms.plans(multiple(high))):
            high = min(high + max(high // 30, 1), most)
        return multiple(high)

    def seconds(self) -> float:
        """Roughly, on one core, to choose and confirm a front."""
        plans = 7 if len(self.terms.objectives) == 1 else _MOST_REPORTED + 2
        return plans * self.replicates * self.animals.seconds

    def _outcomes(self, plans: Floats, use: int, count: int, told: Told = None) -> Floats:
        return self.animals.abundances(plans, self.seeds[use], count, told) / self.terms.target

    def _margins(self, outcomes: Floats) -> Floats:
        """Without `min_chance`, one success will do. Without any, the animals left tell the way."""
        chances = (outcomes >= 1).mean(axis=1)
        least = self.min_chance or 0.0
        return np.where(chances > 0, chances - least, outcomes.mean(axis=1) - 1 - least)

    def _solutions(
        self, plans: Floats, count: int, told: Told = None, confirmed: bool = True
    ) -> list[Solution]:
        outcomes = self._outcomes(plans, REPORT, count, told)
        solutions = []
        for plan, own, margin in zip(plans, outcomes, self._margins(outcomes), strict=True):
            chance = float((own >= 1).mean())
            low, high = interval(chance, count)
            found = {"chance": chance, "chance_low": low, "chance_high": high}
            found |= {"abundance": own.mean() * self.terms.target, "replicates": count}
            found["abundance_standard_error"] = own.std() * self.terms.target / math.sqrt(count)
            found["seed_of_replicates"] = self.seeds[REPORT]
            solutions.append(self.terms.solution(plan, found, margin, confirmed=confirmed))
        return solutions

    def _is_near_miss(self, solution: Solution) -> bool:
        return (
            self.min_chance is not None
            and solution.margin < 0
            and solution.measures["chance_high"] >= self.min_chance
        )

    def _passes(self, plan: Floats, most: int | None = None) -> bool:
        """Whether one plan has the needed chance. Replicates are added until that is clear."""
        if (needed := self.needed) is None:
            return True
        most = most or _CLOSE_CHOICE * self.replicates
        count = min(_FIRST_TEST, most)
        while True:
            lead = (self._outcomes(plan, CHOICE, count) >= 1).mean() - needed
            error = math.sqrt((needed * (1 - needed) + 1 / count) / count)
            if count == most or abs(lead) > _CLEAR * error:
                return bool(lead >= 0)
            count = min(2 * count, most)

    def _raced(self, plans: Floats, by_size: bool = False) -> Ints:
        def values(question: tuple[Ints, int]) -> Floats:
            outcomes = self._outcomes(plans[question[0]], CHOICE, question[1])
            return outcomes if by_size else successes(outcomes)

        first = max(self.replicates // 50, BLOCK)
        return run_coroutine(race(len(plans), first, max(self.replicates // 2, 1)), values)

    def _likeliest(self, plans: Floats) -> int:
        return int(self._raced(plans)[0])

    def _cheapest(self, plans: Floats) -> list[int]:
        """From the least outlay upwards, those that pass and that no earlier one dominates."""
        spent = self.terms.spent(plans)
        F = np.transpose([spent[name] for name in self.terms.outlays])
        chosen: list[int] = []
        for outlay in np.unique(F, axis=0):
            if (F[chosen] <= outlay).all(axis=1).any():
                continue
            alike = np.flatnonzero((outlay == F).all(axis=1))
            best = int(alike[self._likeliest(plans[alike])])
            if self._passes(plans[[best]]):
                chosen.append(best)
        return chosen

    def _best_front(self, plans: Floats) -> list[int]:
        if len(self.terms.objectives) == 1:
            order = self._raced(plans, by_size=self.terms.benefits == ["abundance"])
            return list(
                itertools.islice((int(row) for row in order if self._passes(plans[[row]])), 1)
            )
        outcomes = self._outcomes(
            plans, CHOICE, max(self.replicates // 8, min(BLOCK, self.replicates))
        )
        values = {"chance": (outcomes >= 1).mean(axis=1), "abundance": outcomes.mean(axis=1)}
        rows = np.flatnonzero(values["chance"] > 0)
        while len(rows):
            leading = rows[self._leading(plans[rows], {n: v[rows] for n, v in values.items()})]
            failing = [row for row in leading if not self._passes(plans[[row]])]
            if not failing:
                return list(map(int, leading))
            rows = np.setdiff1d(rows, failing)
        return []

    def _leading(self, plans: Floats, benefits: dict[str, Floats]) -> Ints:
        values = self.terms.spent(plans) | {name: -each for name, each in benefits.items()}
        F = np.transpose([values[name] for name in self.terms.objectives])
        distinct = np.sort(np.unique(F, axis=0, return_index=True)[1])
        front = distinct[ranks(F[distinct]) == 0]
        return front[hypervolume_subset(F[front], _MOST_REPORTED)]

    def _rivals(self, plans: Floats, best: int) -> Iterator[str]:
        """Name other plans, no dearer than the best, that may be as good."""
        cost = self.terms.spent(plans)["cost"]
        rows = np.flatnonzero((cost <= cost[best]) & (np.arange(len(plans)) != best))
        count = max(self.replicates // 4, 1)
        early = (self._outcomes(plans[rows], CHOICE, min(count, _FIRST_TEST)) >= 1).mean(axis=1)
        rows = rows[np.argsort(-early, kind="stable")[:_MOST_NAMED]]
        own, *others = self._outcomes(plans[[best, *rows]], CHECK, count) >= 1
        alike = [
            self.terms.in_words(plans[row])
            for row, other in zip(rows, others, strict=True)
            if not differ(own, other)
        ]
        if alike:
            yield (
                f"In {count:,} replicates, these cannot be told apart from it: "
                f"{'; or '.join(alike)}."
            )

    def _unproven_savings(self, plans: Floats, best: int) -> Iterator[str]:
        """Where the chance is nearly flat, clearing `min_chance` by a margin costs many animals."""
        (name,) = self.terms.outlays
        spent = self.terms.spent(plans)[name]
        rows = np.flatnonzero(spent < (1 - _NOTABLE_SAVING) * spent[best])
        rows = rows[np.argsort(-spent[rows], kind="stable")[:_MOST_NAMED]]
        margins = self._margins(self._outcomes(plans[rows], CHOICE, self.replicates))
        if len(rows := rows[margins >= 0]):
            yield (
                f"{self.terms.in_words(plans[rows[-1]])} may reach min_chance too, but "
                f"{self.replicates:,} replicates cannot show it. More may give a cheaper plan."
            )
