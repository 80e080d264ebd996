"""Estimates a plan's chance of success by Monte Carlo, for any stochastic population model.

The best of many noisy estimates is too high (the winner's curse). So four independent seeds are
used: one for the search, one to choose among its best plans, one for the reported numbers, and one
for checks on those. The third is used only on plans that have already been chosen.

All plans share the random numbers of a seed (common random numbers). Plans are chosen by successive
halving and by sequential tests. A reported chance has Wilson's (1927) interval, and two plans are
compared by McNemar's (1947) exact test.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import stats

from reserve_opt.arrays import Array, Bools, Floats, Ints
from reserve_opt.backends.choice import Simulator
from reserve_opt.numerics.coroutines import run_coroutine
from reserve_opt.numerics.halving import race, successes
from reserve_opt.pareto import Archive, hypervolume_subset, ranks
from reserve_opt.problems.confirmation import MAX_FRONT
from reserve_opt.problems.memory import BatchProgress, Memory, Simulation
from reserve_opt.problems.siting import Replication
from reserve_opt.problems.solution import Confirmation, Progress, Solution
from reserve_opt.reintroductions.plans import Sites, values_of
from reserve_opt.reintroductions.population_model import Judge
from reserve_opt.spaces.allocations import Allocation

SEARCH, CHOICE, REPORT, CHECK = range(4)  # The uses of the four seeds.
BLOCK = 25  # Replicates are remembered in blocks of this many. Checkpoints depend on the value.

# A chosen plan clears `min_chance` by so many standard errors that fresh replicates seldom fail it.
_SAFETY_ERRORS = 2.0
# A sequential test starts with so many replicates. It looks several times, so it stops early only
# at three standard errors, and otherwise goes on to a multiple of the reported replicates.
_FIRST_TEST = 200
_STOPPING_ERRORS = 3.0
_LONGEST_TEST = 2
_NEAR_MISS = 4  # Times the replicates, to halve the interval of a chance just below `min_chance`.
_MOST_REPORTED = 14  # Enough to draw a curve of chance against cost. Each takes all the replicates.
_IN_HASTE = 200  # Replicates, which give a chance to within about 0.07.
_MOST_NAMED = 3  # The alternatives that fit in one note.
_NOTABLE_SAVING = 0.1  # A plan that saves a smaller share of the cost is not worth a note.
# The leaders of a noisy search are partly lucky, so it keeps many non-dominated fronts. With one
# objective, each of them is a single value.
_FRONTS_OF_ONE_OBJECTIVE = 30
_FRONTS_OF_SEVERAL = 3


@dataclass(frozen=True, eq=False)
class Replicates:
    """A stochastic model's replicates, of which none is simulated twice.

    Attributes:
        simulate: Takes a batch of plans, a seed, and a row of replicate numbers for each plan. It
            returns the animals at the horizon in the shape of those numbers. A replicate must
            depend only on its plan, the seed and its number. It is pickled for the workers.
        memory: Keeps the results, under the name "replicates SEED LABEL".
        label: Tells the model's variants apart in the memory.
        seconds: Roughly the time of one replicate on one core.
        backend: The study's key of that name.
        simulator: The one whose back ends it chooses among, if there is one.
    """

    simulate: Callable[[Floats, int, Ints], Floats]
    memory: Memory
    label: str
    seconds: float
    backend: str = "cpu"
    simulator: Simulator | None = None

    def abundances(
        self, plans: Floats, seed: int, count: int, told: BatchProgress = None
    ) -> Floats:
        """Return the first `count` replicates from that seed, in the shape (plans, count)."""
        blocks = -(-count // BLOCK)
        flat = plans.reshape(len(plans), 4 * plans.shape[1]).repeat(blocks, axis=0)
        rows = np.column_stack([flat, np.tile(np.arange(blocks), len(plans))])
        name = f"replicates {seed} {self.label}"
        run = functools.partial(_simulate_blocks, self.simulate, seed)
        seconds = BLOCK * self.seconds
        simulation = Simulation(name, run, BLOCK, seconds, self.backend, self.simulator)
        found = self.memory.look_up(simulation, rows, told)
        return found.reshape(len(plans), blocks * BLOCK)[:, :count]


def _simulate_blocks(
    simulate: Callable[[Floats, int, Ints], Floats], seed: int, rows: Floats
) -> Floats:
    """Each row is a flattened plan, followed by the number of a block."""
    numbers = BLOCK * rows[:, -1:].astype(np.int64) + np.arange(BLOCK)
    return np.asarray(simulate(rows[:, :-1].reshape(len(rows), -1, 4), seed, numbers), dtype=float)


def interval(chance: float, replicates: int) -> tuple[float, float]:
    """Return Wilson's 95% interval."""
    test = stats.binomtest(round(chance * replicates), replicates)
    low, high = test.proportion_ci(method="wilson")
    return float(low), float(high)


def differ(one: Bools, other: Bools) -> bool:
    """Test paired successes for different chances at the 5% level, by McNemar's exact test."""
    unlike = int((one != other).sum())
    return unlike > 0 and bool(stats.binomtest(int((one & ~other).sum()), unlike).pvalue < 0.05)


def with_lowest_chance(found: Confirmation) -> Confirmation:
    """Put the low end of its interval in the place of one plan's chance, and judge it by that."""
    (solution,) = found.shown
    values = values_of(solution)
    values["chance"], drop = values["chance_low"], values["chance"] - values["chance_low"]
    lowered = replace(
        solution,
        objectives={name: values[name] for name in solution.objectives},
        measures={name: values[name] for name in solution.measures},
        margin=solution.margin - drop,
    )
    return Confirmation((lowered,)) if lowered.margin >= 0 else Confirmation((), lowered)


@dataclass(frozen=True, eq=False)
class ChanceJudge(Judge):
    """Each reported plan gets so many `replicates` from the `source`.

    An *outcome* is a replicate's animals at the horizon over the target, and succeeds from 1 on.
    """

    sites: Sites
    source: Replicates
    replicates: int
    seed: int = 1

    DRAWN_VALUES = frozenset({"cost", "chance", "chance_low", "chance_high", "replicates"})

    @functools.cached_property
    def seeds(self) -> list[int]:
        """The seeds of the replicates, by their use."""
        return list(map(int, np.random.SeedSequence(self.seed).generate_state(4)))

    def with_seed(self, seed: int) -> Self:
        return self if seed == self.seed else replace(self, seed=seed)

    def for_choice(self) -> Self:
        seed = np.random.SeedSequence(self.seed).spawn(1)[0].generate_state(1, np.uint64)[0]
        return replace(self, seed=int(seed), replicates=-(-self.replicates // 2))

    # ---- For the search.

    def score(self, plans: Floats) -> tuple[dict[str, Floats], Floats]:
        settings = self.sites.settings
        outcomes = self._outcomes(plans, SEARCH, settings.search_replicates)
        values = {
            "chance": (outcomes >= 1).mean(axis=1),
            "abundance": outcomes.mean(axis=1) * settings.target,
        }
        return values, -self._margins(outcomes)

    def replication(self) -> Replication:
        settings = self.sites.settings
        return Replication(
            outcomes=self._search_outcomes,
            per_evaluation=settings.search_replicates,
            replicates=self.replicates,
            min_chance=self._needed_chance,
            maximizes_mean=settings.benefits == ["abundance"],
        )

    def new_archive(self, objectives: int) -> Archive:
        depth = _FRONTS_OF_ONE_OBJECTIVE if objectives == 1 else _FRONTS_OF_SEVERAL
        return Archive(depth=depth, ties=3, misses=5, capacity=MAX_FRONT // 2)

    # ---- For the report.

    def confirm(self, plans: Floats, progress: Progress) -> tuple[list[Solution], list[str]]:
        settings = self.sites.settings
        progress("Choosing", 0, None)

        def told(done: int, blocks: int) -> None:
            progress("Confirming", done * BLOCK, blocks * BLOCK)

        if len(plans) == 1:
            chosen = [0]
        else:
            chosen = self._best_front(plans) if settings.benefits else self._cheapest(plans)
        chosen = chosen or [int(self._ranking(plans)[0])]
        solutions = self._solutions(plans[chosen], self.replicates, told)
        notes = [
            f"Each chance is the share of {self.replicates:,} replicates that succeed, with its "
            f"95% interval. They come from seed = {self.seeds[REPORT]}, which played no part in "
            "finding the plans."
        ]
        # A near miss gets more replicates. Taking another plan in its place would let the reported
        # seed choose, which would bias the chance of the plan that it chose.
        for place in [place for place, each in enumerate(solutions) if self._is_near_miss(each)]:
            plan = plans[[chosen[place]]]
            (solutions[place],) = self._solutions(plan, _NEAR_MISS * self.replicates, told)
            notes.append(
                f"In those, {self.sites.in_words(plan[0])} fell a little short of min_chance. So "
                f"its chance is from {_NEAR_MISS * self.replicates:,} replicates of that seed."
            )
        if settings.has_one_objective:
            notes += self._notes_on_rivals(plans, chosen[0])
            notes += self._notes_on_savings(plans, chosen[0]) if settings.costs else ()
        return solutions, notes

    def confirm_in_haste(self, plans: Floats) -> tuple[list[Solution], list[str]]:
        values, shortfalls = self.score(plans)
        if len(passing := np.flatnonzero(shortfalls <= 0)):
            rows = self._front(plans, values, passing)
        else:
            rows = np.array([shortfalls.argmin()])
        count = min(_IN_HASTE, self.replicates)
        note = f"Each chance is from only {count} fresh replicates, and is not confirmed."
        return self._solutions(plans[rows], count, confirmed=False), [note]

    def least_multiple(self, pair: Allocation) -> Array:
        """Search whole multiples by doubling and bisection with short tests, to within 1/30.

        Then step up until the full test passes. The chance is noisy, so no secant method will do.
        """
        space = self.sites.space
        most = math.ceil(space.times * min(space.most))
        short = max(self.replicates // 8, 1)

        def multiple(factor: int) -> Array:
            return space.designs(space.scaled(pair, np.array([float(factor)])))

        def passes(factor: int, count: int | None = None) -> bool:
            return self._passes(self.sites.plans(multiple(factor)), count)

        low, high = 0, min(most, 1)
        while high < most and not passes(high, short):
            low, high = high, min(2 * high, most)
        while high - low > max(high // 30, 1):
            middle = (low + high) // 2
            low, high = (low, middle) if passes(middle, short) else (middle, high)
        while high < most and not passes(high):
            high = min(high + max(high // 30, 1), most)
        return multiple(high)

    def are_distinct(self, one: Solution, other: Solution) -> bool:
        plans = (self.sites.padded_plan_of(each.design)[None] for each in (one, other))
        return differ(*(self._outcomes(plan, REPORT, self.replicates)[0] >= 1 for plan in plans))

    def notes_on_dropped(self, count: int) -> Iterator[str]:
        yield (
            f"Those replicates showed {count} of the chosen plans to fail, or to be no better than "
            "another. These are left out, and none took their place."
        )

    def notes_on_front(self, front: Sequence[Solution]) -> Iterator[str]:
        """Name the neighbours on a confirmed front whose chances cannot be told apart."""
        if "chance" not in self.sites.settings.objectives or not front[0].confirmed:
            return
        order = np.argsort([each.objectives["chance"] for each in front], kind="stable")
        pairs = [
            f"{min(one, other) + 1} and {max(one, other) + 1}"
            for one, other in itertools.pairwise(order)
            if not self.are_distinct(front[one], front[other])
        ]
        if pairs:
            yield f"The chances of these designs cannot be told apart: {'; '.join(pairs)}."

    def seconds(self) -> float:
        """Choosing takes about as many replicates as several more plans would."""
        plans = 7 if self.sites.settings.has_one_objective else _MOST_REPORTED + 2
        return plans * self.replicates * self.source.seconds

    # ---- Estimates.

    def _outcomes(self, plans: Floats, use: int, count: int, told: BatchProgress = None) -> Floats:
        animals = self.source.abundances(plans, self.seeds[use], count, told)
        return animals / self.sites.settings.target

    def _search_outcomes(self, X: Array, count: int) -> Floats:
        return self._outcomes(self.sites.plans(X), SEARCH, count)

    def _margins(self, outcomes: Floats) -> Floats:
        """Return each chance less `min_chance`, or less 0 if there is none.

        Where no replicate succeeds, the margin falls with the mean outcome, to guide a search.
        """
        chances = (outcomes >= 1).mean(axis=1)
        least = self.sites.settings.min_chance or 0.0
        return np.where(chances > 0, chances - least, outcomes.mean(axis=1) - 1 - least)

    def _solutions(
        self, plans: Floats, count: int, told: BatchProgress = None, confirmed: bool = True
    ) -> list[Solution]:
        target = self.sites.settings.target
        outcomes = self._outcomes(plans, REPORT, count, told)
        solutions = []
        for plan, own, margin in zip(plans, outcomes, self._margins(outcomes), strict=True):
            chance = float((own >= 1).mean())
            low, high = interval(chance, count)
            values = {
                "chance": chance,
                "chance_low": low,
                "chance_high": high,
                "abundance": own.mean() * target,
                "replicates": count,
                "abundance_standard_error": own.std() * target / math.sqrt(count),
                "seed_of_replicates": self.seeds[REPORT],
            }
            solutions.append(self.sites.solution(plan, values, margin, confirmed))
        return solutions

    def _is_near_miss(self, solution: Solution) -> bool:
        """Whether the chance is below `min_chance`, and its interval is not."""
        least = self.sites.settings.min_chance
        return least is not None and solution.margin < 0 <= solution.measures["chance_high"] - least

    # ---- The choice among a search's plans.

    @property
    def _needed_chance(self) -> float | None:
        """The chance that a plan must show to be chosen, which is a little over `min_chance`."""
        if (least := self.sites.settings.min_chance) is None:
            return None
        return min(least + _SAFETY_ERRORS * math.sqrt(least * (1 - least) / self.replicates), 1)

    def _passes(self, plan: Floats, most: int | None = None) -> bool:
        """Test whether one plan has the needed chance, doubling the replicates up to `most`."""
        if (needed := self._needed_chance) is None:
            return True
        most = most or _LONGEST_TEST * self.replicates
        count = min(_FIRST_TEST, most)
        while True:
            excess = (self._outcomes(plan, CHOICE, count) >= 1).mean() - needed
            error = math.sqrt((needed * (1 - needed) + 1 / count) / count)
            if count == most or abs(excess) > _STOPPING_ERRORS * error:
                return bool(excess >= 0)
            count = min(2 * count, most)

    def _ranking(self, plans: Floats, by_abundance: bool = False) -> Ints:
        """Return the rows from the best on, by successive halving on their chance or abundance."""

        def values(request: tuple[Ints, int]) -> Floats:
            rows, count = request
            outcomes = self._outcomes(plans[rows], CHOICE, count)
            return outcomes if by_abundance else successes(outcomes)

        first = max(self.replicates // 50, BLOCK)
        return run_coroutine(race(len(plans), first, max(self.replicates // 2, 1)), values)

    def _cheapest(self, plans: Floats) -> list[int]:
        """Where all objectives are costs, return the front of the plans that pass.

        Plans are tested from the cheapest up, so that a dominated one needs no test.
        """
        F = self.sites.minimized(plans, {})
        chosen: list[int] = []
        for costs in np.unique(F, axis=0):
            if (F[chosen] <= costs).all(axis=1).any():
                continue
            tied = np.flatnonzero((costs == F).all(axis=1))
            best = int(tied[self._ranking(plans[tied])[0]])
            if self._passes(plans[[best]]):
                chosen.append(best)
        return chosen

    def _best_front(self, plans: Floats) -> list[int]:
        """Where some objective is a benefit, return the front of the plans that pass."""
        settings = self.sites.settings
        if settings.has_one_objective:
            order = self._ranking(plans, by_abundance=settings.benefits == ["abundance"])
            return next(([int(row)] for row in order if self._passes(plans[[row]])), [])
        count = max(self.replicates // 8, min(BLOCK, self.replicates))
        outcomes = self._outcomes(plans, CHOICE, count)
        values = {"chance": (outcomes >= 1).mean(axis=1), "abundance": outcomes.mean(axis=1)}
        rows = np.flatnonzero(values["chance"] > 0)
        while len(rows):
            front = self._front(plans, values, rows)
            if not (failing := [row for row in front if not self._passes(plans[[row]])]):
                return list(map(int, front))
            rows = np.setdiff1d(rows, failing)
        return []

    def _front(self, plans: Floats, benefits: dict[str, Floats], rows: Ints) -> Ints:
        """Return those of the `rows` that none of them dominates, thinned by hypervolume."""
        F = self.sites.minimized(plans, benefits)[rows]
        distinct = np.sort(np.unique(F, axis=0, return_index=True)[1])
        front = distinct[ranks(F[distinct]) == 0]
        return rows[front[hypervolume_subset(F[front], _MOST_REPORTED)]]

    def _notes_on_rivals(self, plans: Floats, best: int) -> Iterator[str]:
        """Name other plans, no dearer than the best, that may be as good."""
        cost = self.sites.spent(plans)["cost"]
        rows = np.flatnonzero((cost <= cost[best]) & (np.arange(len(plans)) != best))
        count = max(self.replicates // 4, 1)
        early = (self._outcomes(plans[rows], CHOICE, min(count, _FIRST_TEST)) >= 1).mean(axis=1)
        rows = rows[np.argsort(-early, kind="stable")[:_MOST_NAMED]]
        own, *others = self._outcomes(plans[[best, *rows]], CHECK, count) >= 1
        alike = "; or ".join(
            self.sites.in_words(plans[row])
            for row, other in zip(rows, others, strict=True)
            if not differ(own, other)
        )
        if alike:
            yield f"In {count:,} replicates, these cannot be told apart from it: {alike}."

    def _notes_on_savings(self, plans: Floats, best: int) -> Iterator[str]:
        """Name a cheaper plan that reaches `min_chance`, but not the margin above it.

        Where the chance is nearly flat, that margin costs many animals.
        """
        (spent,) = self.sites.minimized(plans, {}).T
        rows = np.flatnonzero(spent < (1 - _NOTABLE_SAVING) * spent[best])
        rows = rows[np.argsort(-spent[rows], kind="stable")[:_MOST_NAMED]]
        margins = self._margins(self._outcomes(plans[rows], CHOICE, self.replicates))
        if len(rows := rows[margins >= 0]):
            yield (
                f"{self.sites.in_words(plans[rows[-1]])} may reach min_chance too, but "
                f"{self.replicates:,} replicates cannot show it. More may give a cheaper plan."
            )
