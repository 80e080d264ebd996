"""Judges plans in expected numbers: a plan succeeds if it reaches the target in every member."""

from dataclasses import dataclass

import numpy as np

from reserve_opt.arrays import Array, Floats
from reserve_opt.numerics.coroutines import run_coroutine
from reserve_opt.numerics.roots import least_factors
from reserve_opt.pareto import ranks, spread_out
from reserve_opt.problems.solution import Progress, Solution
from reserve_opt.reintroductions.continuous.scoring import FEWEST_ANIMALS, Expectations, log_ratios
from reserve_opt.reintroductions.settings import Terms
from reserve_opt.spaces.allocations import Allocation

NOTE = (
    "These are expected numbers, confirmed by the reference back end. With few animals, a plan "
    "that only just succeeds in expected numbers often fails by chance: add chance to the "
    "objectives, or set min_chance."
)

_SAFETY = 2e-5  # In the margin, for the rounding of single precision.
_MOST_CONFIRMED = 40
_TOLERANCE = 3e-5
_SHARPNESS = 50  # With which the gradient follows the worst member.


@dataclass(frozen=True, eq=False)
class ExpectedJudge:
    """With `takes_worst`, abundance is that of the worst member, and else their mean."""

    terms: Terms
    numbers: Expectations
    takes_worst: bool
    is_a_guide: bool = False  # Then the members' mean decides the margin too.

    def score(self, plans: Floats) -> tuple[dict[str, Floats], Floats]:
        """The simulated objectives, and by how much each plan falls short."""
        by_member = self.numbers.searched(plans)
        return {"abundance": self.combined(by_member)}, _SAFETY - self._margins(by_member)

    def margins(self, X: Array) -> Floats:
        return -self.score(self.terms.plans(X))[1]

    def by_member(self, X: Array) -> Floats:
        """Each member's abundance, as a share of the target."""
        return self.numbers.searched(self.terms.plans(X)) / self.terms.target

    def worth(self, x: Array, of_mean: bool = False) -> Floats:
        terms = self.terms
        animals, slopes = self.numbers.worth(terms.plans(x[None])[0], np.array(terms.times))
        animals = np.maximum(animals, FEWEST_ANIMALS)
        weights = (animals.min() / animals) ** (0 if of_mean or self.is_a_guide else _SHARPNESS)
        return np.tensordot(weights / (weights @ animals), slopes[..., terms.cells], 1)

    def confirmed(self, plans: Floats, progress: Progress) -> tuple[list[Solution], list[str]]:
        plans = self._contenders(plans)
        by_member = self.numbers.confirmed(
            plans, lambda done, count: progress("Confirming", done, count)
        )
        return self._solutions(plans, by_member, confirmed=True), [NOTE]

    def in_haste(self, plans: Floats) -> tuple[list[Solution], list[str]]:
        plans = self._contenders(plans)
        solutions = self._solutions(plans, self.numbers.quick(plans), confirmed=False)
        note = "These are expected numbers from the cpu back end, and are not confirmed."
        return solutions, [note]

    def least_multiple(self, design: Allocation) -> Array:
        """Of a female and a male, the smallest multiple that succeeds, or else the largest."""
        space = self.terms.space

        def scaled(factors: Floats) -> Array:
            return space.designs(space.scaled(design, factors))

        most = np.minimum(space.largest_factors(design), space.times * min(space.most) or 1e-9)
        search = least_factors(most, _TOLERANCE)
        return scaled(run_coroutine(search, lambda question: self.margins(scaled(question[1])))[0])

    def seconds(self) -> float:
        """Roughly, to confirm a front."""
        count = 2 if len(self.terms.objectives) == 1 else 15
        return count * self.numbers.seconds("reference")

    def _contenders(self, plans: Floats) -> Floats:
        """Of many plans, the front as the search saw it, or else the nearest miss."""
        if len(plans) <= 1:
            return plans
        by_member = self.numbers.quick(plans)
        margins = self._margins(by_member)
        if not len(passing := np.flatnonzero(margins >= -_SAFETY)):
            return plans[[margins.argmax()]]
        values = self.terms.spent(plans) | {"abundance": -self.combined(by_member)}
        F = np.transpose([values[name][passing] for name in self.terms.objectives])
        leading = np.flatnonzero(ranks(F) <= (margins[passing].min() < _SAFETY))
        return plans[passing[leading[spread_out(F[leading], _MOST_CONFIRMED)]]]

    def _solutions(self, plans: Floats, by_member: Floats, confirmed: bool) -> list[Solution]:
        found = zip(plans, self.combined(by_member), self._margins(by_member), strict=True)
        return [
            self.terms.solution(plan, {"abundance": abundance}, margin, confirmed=confirmed)
            for plan, abundance, margin in found
        ]

    def combined(self, by_member: Floats) -> Floats:
        """The members' abundances as one."""
        return np.asarray(by_member.min(axis=1) if self.takes_worst else by_member.mean(axis=1))

    def _margins(self, by_member: Floats) -> Floats:
        animals = by_member.mean(axis=1) if self.is_a_guide else by_member.min(axis=1)
        return log_ratios(animals, self.terms.target)
