"""The numerical error of reported plans, from their change on a finer grid, and when it matters."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logit

from reserve_opt.arrays import Floats, Ints
from reserve_opt.numerics.coroutines import run_coroutine
from reserve_opt.numerics.roots import least_factors
from reserve_opt.problems.solution import Solution
from reserve_opt.reintroductions.continuous.finer_grid import FinerGrid, finer_grid
from reserve_opt.reintroductions.continuous.scoring import Expectations, Replicates, log_ratios
from reserve_opt.reintroductions.plans import ANIMALS
from reserve_opt.reintroductions.settings import BENEFITS, Terms

# A change matters from here on. Blocks of half the dispersal make far less on even land.
_LARGE_CHANGE_IN_CHANCE = 0.03
_LARGE_CHANGE_IN_ANIMALS = 0.05
_LARGE_CHANGE_IN_ABUNDANCE = 0.15
_CLEAR = 3.0  # Standard errors, so that luck seldom warns of any of a front's dozen plans.

# The work that one plan's check may take, for a single plan and for a plan of a front.
_SECONDS_OF_REPLICATES = (8.0, 1.5)
_SECONDS_OF_A_SIMULATION = (0.5, 0.1)
_MOST_REPLICATES = (4000, 1000)
_FEWEST_REPLICATES = 200  # With fewer, a change of 0.1 could hide in the noise.
_SECOND_LOOK = 4  # Times the replicates, for the plan whose change may matter most.
_MULTIPLE = 1.4  # Of a plan's animals: far enough for the slope of its chance to beat the noise.

_AT_THRESHOLD = 0.01  # A plan that would fail with this share fewer is one that only just succeeds.
_MOST_MULTIPLE = 100.0
_TOLERANCE = 3e-5
_SEARCH_ERROR = 1e-4  # The search finds a threshold to within this share.

CHANCE, ABUNDANCE, COST = (f"{name}_on_finer_cells" for name in ("chance", "abundance", "cost"))
REPLICATES = "replicates_on_finer_cells"
WORST = "worst_abundance_on_finer_cells"


@dataclass(frozen=True, eq=False)
class ChanceErrors:
    """For whole animals. The two grids cannot share random numbers, so a change holds some luck."""

    terms: Terms
    animals: Replicates
    replicates: int
    min_chance: float | None
    seed: int

    @functools.cached_property
    def grid(self) -> FinerGrid:
        # The jumps grow with the square of the ratio, and make most of the events.
        replicates = self._affordable_seconds / self.animals.seconds
        most_ratio = math.sqrt(replicates / min(_FEWEST_REPLICATES, self.replicates))
        return finer_grid(self.terms.land, self.animals.members, most_ratio)

    def added(
        self, solutions: Sequence[Solution], plans: Floats, points: Floats | None
    ) -> list[Solution]:
        """The solutions with their errors. `points` are as `FinerGrid.plans` takes them."""
        finer = self.animals.on_finer_cells(self.grid.members, self.grid.ratio)
        moved = self.grid.plans(plans, points)

        def checked(row: int, count: int, is_thorough: bool) -> Solution:
            animals = finer.abundances(moved[[row]], self.seed, count)
            measures = solutions[row].measures | {
                CHANCE: float((animals >= self.terms.target).mean()),
                ABUNDANCE: float(animals.mean()),
                REPLICATES: float(count),
            }
            solution = replace(solutions[row], measures=measures)
            # The coarse slope is far cheaper, but can be a third off where the change is large.
            on_grid = (finer, moved[row]) if is_thorough else (self.animals, plans[row])
            share = self._change_in_animals(solution, *on_grid)
            errors = {name: abs(_change(solution, name)) for name in BENEFITS}
            # A count of whole animals is in doubt only where the search has minimized it.
            outlays = _outlay_errors(self.terms, plans[row], share)
            errors |= {n: outlays[n] for n in ("cost", *self.terms.outlays) if n in outlays}
            return replace(solution, numerical_error=errors)

        found = [checked(row, self._count, is_thorough=False) for row in range(len(plans))]
        worst = max(range(len(found)), key=lambda row: abs(_change(found[row])))
        if abs(_change(found[worst])) > _LARGE_CHANGE_IN_CHANCE:
            count = min(_SECOND_LOOK * self._count, self.replicates)
            found[worst] = checked(worst, count, is_thorough=True)
        return found

    def note(self, shown: Sequence[Solution]) -> str:
        count = min(each.measures[REPLICATES] for each in shown)
        luck = math.sqrt(1 / count + 1 / self.replicates)  # Two standard errors, at even odds.
        return (
            f"Numerical errors are the changes on {self.grid}, from at least {count:,.0f} "
            f"replicates there. Luck alone can change a chance by up to {luck:.2g}. A plan's cost "
            "is exact: its error is what it would take to keep the chance on those cells."
        )

    def warnings(self, shown: Sequence[Solution]) -> Iterator[str]:
        parts = []
        for number, solution in enumerate(shown, start=1):
            if self._matters(solution):
                finer = solution.measures[CHANCE]
                whose = f" for design {number}" if len(shown) > 1 else ""
                if self.min_chance and (finer >= self.min_chance) != (solution.margin >= 0):
                    whose += f" ({'below' if solution.margin >= 0 else 'enough for'} min_chance)"
                parts.append(f"{finer:.3f} in place of {finer - _change(solution):.3f}{whose}")
        if parts:
            yield (
                f"The chance hangs on the grid. On {self.grid} it is {', '.join(parts)}. "
                f"{self.grid.remedy}"
            )
        if "abundance" in self.terms.objectives:
            share = max(
                abs(_change(each, "abundance"))
                / max(each.objectives["abundance"], self.terms.target)
                for each in shown
            )
            if share > _LARGE_CHANGE_IN_ABUNDANCE:
                yield (
                    f"The abundance hangs on the grid. On {self.grid} it changes by up to "
                    f"{share:.0%}. {self.grid.remedy}"
                )

    def seconds(self) -> float:
        """Roughly, for one plan on one core."""
        return min(self._affordable_seconds, 8 * self._most_replicates * self.animals.seconds)

    @property
    def _affordable_seconds(self) -> float:
        return _SECONDS_OF_REPLICATES[len(self.terms.objectives) > 1]

    @property
    def _most_replicates(self) -> int:
        return min(_MOST_REPLICATES[len(self.terms.objectives) > 1], self.replicates)

    @property
    def _count(self) -> int:
        affordable = self._affordable_seconds / self.animals.seconds / self.grid.ratio**2
        hundreds = max(int(affordable) // 100 * 100, _FEWEST_REPLICATES)
        return min(hundreds, self._most_replicates)

    def _chances(self, animals: Replicates, plans: Floats, count: int) -> Floats:
        abundances = animals.abundances(plans, self.seed, count)
        return np.asarray((abundances >= self.terms.target).mean(axis=1))

    def _matters(self, solution: Solution) -> bool:
        finer = solution.measures[CHANCE]
        count = solution.measures[REPLICATES]
        reported = solution.measures["replicates"]
        change = _change(solution)
        pooled = finer - change * reported / (reported + count)
        error = math.sqrt(pooled * (1 - pooled) * (1 / count + 1 / reported))
        if abs(change) > max(_LARGE_CHANGE_IN_CHANCE, _CLEAR * error):
            return True
        least = self.min_chance
        if least is None or solution.margin < 0:
            return False
        return finer < least - _CLEAR * math.sqrt(least * (1 - least) / count)

    def _change_in_animals(self, solution: Solution, animals: Replicates, plan: Floats) -> float:
        """The share by which the plan would change to keep its chance on the finer grid.

        Log odds rise about evenly with the logarithm of the animals. It is NaN if they do not rise.
        """
        can_shrink = (plan[:, ANIMALS] >= _MULTIPLE / (_MULTIPLE - 1)).any()
        factors = (1 / _MULTIPLE, 1) if _change(solution) >= 0 and can_shrink else (1, _MULTIPLE)
        plans = _multiplied(np.array([plan, plan]), np.array(factors))
        plans[..., ANIMALS] = np.ceil(plans[..., ANIMALS])
        fewer, more = plans[..., ANIMALS].sum(axis=(1, 2))
        chances = self._chances(animals, plans, self._count)
        if chances[1] <= chances[0]:
            return math.nan
        slope = np.diff(_log_odds(chances, self._count))[0] / math.log(more / fewer)
        finer = solution.measures[CHANCE]
        odds = _log_odds(np.array([finer, finer - _change(solution)]), self._count)
        return abs(math.expm1(min(np.diff(odds)[0] / slope, math.log(_MOST_MULTIPLE))))


@dataclass(frozen=True, eq=False)
class ExpectedErrors:
    """For expected numbers. The change is extrapolated to cells of no size, as Richardson did."""

    terms: Terms
    numbers: Expectations
    combined: Callable[[Floats], Floats]  # The members' abundances as one.

    @functools.cached_property
    def grid(self) -> FinerGrid:
        # The cells and the steps each grow with the square of the ratio.
        seconds = _SECONDS_OF_A_SIMULATION[len(self.terms.objectives) > 1]
        most_ratio = (seconds / self.numbers.seconds("cpu")) ** 0.25
        return finer_grid(self.terms.land, self.numbers.members, most_ratio)

    def added(
        self, solutions: Sequence[Solution], plans: Floats, points: Floats | None
    ) -> list[Solution]:
        moved = self.grid.plans(plans, points, shared=True)
        refined = functools.partial(self.numbers.refined, self.grid.members)
        by_member = refined(moved)
        factors = np.full((2, len(plans)), np.nan)
        if len(rows := self._at_threshold(plans)):
            factors[0, rows] = self._least_multiples(self.numbers.quick, plans[rows])
            factors[1, rows] = self._least_multiples(refined, moved[rows])
        found = []
        for solution, plan, abundance, worst, (coarse, fine) in zip(
            solutions,
            plans,
            self.combined(by_member),
            by_member.min(axis=1),
            factors.T,
            strict=True,
        ):
            values = solution.objectives | solution.measures
            measures = solution.measures | {ABUNDANCE: float(abundance)}
            if by_member.shape[1] > 1:
                measures[WORST] = float(worst)
            errors = {"abundance": float(abs(abundance - values["abundance"]) / self._removed)}
            share = abs(fine - coarse) / self._removed + _SEARCH_ERROR
            errors |= _outlay_errors(self.terms, plan, share)
            if np.isfinite(share):
                animals = np.dot(self.terms.space.prices, plan[:, ANIMALS].sum(axis=0))
                measures[COST] = float(values["cost"] + (fine - 1) * animals)
            found.append(replace(solution, measures=measures, numerical_error=errors))
        return found

    def note(self, shown: Sequence[Solution]) -> str:
        return f"Numerical errors are estimated from the change on {self.grid}."

    def warnings(self, shown: Sequence[Solution]) -> Iterator[str]:
        doubts = {
            number: doubt
            for number, solution in enumerate(shown, start=1)
            if (doubt := self._doubt(solution))
        }
        if doubts:
            first, *others = doubts
            plan = f"design {first}" if len(shown) > 1 else "the plan"
            also = f" So it is with {len(others)} more of the designs." if others else ""
            yield (
                f"The answer hangs on the grid. On {self.grid}, {plan} {doubts[first]}.{also} "
                f"{self.grid.remedy}"
            )

    def seconds(self) -> float:
        """Roughly, for one plan on one core: some simulations on cells of half the side."""
        return 100 * self.numbers.seconds("cpu")

    def _doubt(self, solution: Solution) -> str | None:
        values = solution.objectives | solution.measures
        target = self.terms.target
        if "abundance" in solution.objectives:
            before, after = values["abundance"], values[ABUNDANCE]
            if abs(after - before) > _LARGE_CHANGE_IN_ABUNDANCE * max(before, target):
                return f"gives {after:,.4g} animals in place of {before:,.4g}"
        # The worst member of an ensemble decides the verdict.
        coarse = target * math.exp(solution.margin)
        finer = values.get(WORST, values[ABUNDANCE])
        gives = f"gives {finer:,.4g} animals in place of {coarse:,.4g}"
        gives += " in the worst member" * (WORST in values)
        if finer < target <= coarse:
            gives = f"fails: it {gives}"
        if COST in values:  # It only just succeeds, so any change at all may turn its verdict.
            animals = values["females"] + values["males"]
            errors = solution.numerical_error
            share = (errors["females"] + errors["males"]) * self._removed / animals
            if share > _LARGE_CHANGE_IN_ANIMALS or finer < target / 2:
                change = values[COST] - values["cost"]
                way = "higher" if change > 0 else "lower"
                return f"{gives}, and would just succeed at a cost that is {abs(change):,.4g} {way}"
            return None
        has_turned = (finer < target) != (coarse < target)
        return gives if has_turned and abs(finer - target) > _AT_THRESHOLD * target else None

    @functools.cached_property
    def _removed(self) -> float:
        """The share of the error that the finer grid removes: of second order on even land."""
        lands = (member.land for member in self.grid.members)
        is_even = all(np.ptp(land.preference[land.is_open]) == 0 for land in lands)
        has_exits = self.terms.land.beyond.any()
        return float(1 - self.grid.ratio ** -(2 if is_even and not has_exits else 1))

    def _margins(self, by_member: Floats) -> Floats:
        return log_ratios(by_member.min(axis=1), self.terms.target)

    def _at_threshold(self, plans: Floats) -> Ints:
        """The rows of those plans whose cost is set by the need to succeed."""
        if self.terms.benefits:
            return np.empty(0, np.int64)
        fewer, more = (
            self._margins(self.numbers.quick(_multiplied(plans, np.full(len(plans), 1 + share))))
            for share in (-_AT_THRESHOLD, _AT_THRESHOLD)
        )
        return np.flatnonzero((fewer < 0) & (more >= 0))

    def _least_multiples(self, simulate: Callable[[Floats], Floats], plans: Floats) -> Floats:
        """NaN for a plan of which none succeeds."""

        def margins(question: tuple[Ints, Floats]) -> Floats:
            rows, factors = question
            return self._margins(simulate(_multiplied(plans[rows], factors)))

        search = least_factors(np.full(len(plans), _MOST_MULTIPLE), _TOLERANCE)
        factors, reached = run_coroutine(search, margins)
        return np.where(reached >= 0, factors, np.nan)


def _change(solution: Solution, name: str = "chance") -> float:
    values = solution.objectives | solution.measures
    return values[f"{name}_on_finer_cells"] - values[name]


def _log_odds(chances: Floats, count: int) -> Floats:
    """Half a success and half a failure more keep them finite."""
    return np.asarray(logit((chances * count + 0.5) / (count + 1)))


def _multiplied(plans: Floats, factors: Floats) -> Floats:
    plans = plans.copy()
    plans[..., ANIMALS] *= factors[:, None, None]
    return plans


def _outlay_errors(terms: Terms, plan: Floats, share: float) -> dict[str, float]:
    """Those of a plan whose animals are in doubt by this share. It has none if that is NaN."""
    if not np.isfinite(share):
        return {}
    females, males = (share * plan[:, ANIMALS].sum(axis=0)).tolist()
    cost = float(np.dot(terms.space.prices, (females, males)))
    return {"cost": cost, "females": females, "males": males}
