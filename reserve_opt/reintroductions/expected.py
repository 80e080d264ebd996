"""Judges plans in expected numbers: a plan succeeds if it reaches the target in every member."""

from dataclasses import dataclass

import numpy as np

from reserve_opt.algorithms.sites.scripts import answered
from reserve_opt.algorithms.sites.thresholds import least_factors
from reserve_opt.arrays import Array, Floats
from reserve_opt.pareto import ranks, spread_out
from reserve_opt.problems.solution import Progress, Solution
from reserve_opt.reintroductions.plans import ANIMALS
from reserve_opt.reintroductions.scoring import FEWEST_ANIMALS, Expectations, log_ratios
from reserve_opt.reintroductions.terms import Terms
from reserve_opt.spaces.allocations import Portions

NOTE = (
    "These are expected numbers, confirmed by the reference back end. Their errors are estimated "
    "from cells of half the side. With few animals, a plan that only just succeeds in expected "
    "numbers often fails by chance: add chance to the objectives, or set min_chance."
)

_SAFETY = 2e-5  # In the margin, for the rounding of single precision.
_MOST_CONFIRMED = 40
_NUDGE = 0.01
_TOLERANCE = 3e-5
_SEARCH_ERROR = 1e-4  # The search finds a threshold to within this share.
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
        return {"abundance": self._combined(by_member)}, _SAFETY - self._margins(by_member)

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
        margins = self._margins(by_member)
        animals = self._combined(by_member)
        # Halving the cells removes three quarters of their error, or half where preference varies.
        lands = [member.land for member in self.numbers.members]
        removed = np.where([np.ptp(land.preference[land.is_open]) > 0 for land in lands], 0.5, 0.75)
        limits = by_member + (self.numbers.refined(plans) - by_member) / removed
        errors = np.abs(self._combined(limits) - animals)
        shares = self._errors_in_animals(
            plans, margins, np.abs(limits / by_member.clip(FEWEST_ANIMALS) - 1).max(axis=1)
        )
        solutions = []
        for plan, abundance, margin, error, share in zip(
            plans, animals, margins, errors, shares, strict=True
        ):
            by_name = {"abundance": float(error)}
            if np.isfinite(share):
                females, males = share * plan[:, ANIMALS].sum(axis=0)
                cost = np.dot(self.terms.space.prices, (females, males))
                by_name |= {"cost": float(cost), "females": float(females), "males": float(males)}
            found = {"abundance": abundance}
            solutions.append(self.terms.solution(plan, found, margin, numerical_error=by_name))
        return solutions, [NOTE]

    def in_haste(self, plans: Floats) -> tuple[list[Solution], list[str]]:
        plans = self._contenders(plans)
        by_member = self.numbers.quick(plans)
        found = zip(plans, self._combined(by_member), self._margins(by_member), strict=True)
        solutions = [
            self.terms.solution(plan, {"abundance": abundance}, margin, confirmed=False)
            for plan, abundance, margin in found
        ]
        return solutions, [
            "These are expected numbers from the cpu back end, and are not confirmed."
        ]

    def least_multiple(self, design: Portions) -> Array:
        """Of a female and a male, the smallest multiple that succeeds, or else the largest."""
        space = self.terms.space

        def scaled(factors: Floats) -> Array:
            return space.designs(space.scaled(design, factors))

        most = np.minimum(space.largest_factors(design), space.times * min(space.most) or 1e-9)
        search = least_factors(most, _TOLERANCE)
        return scaled(answered(search, lambda question: self.margins(scaled(question[1])))[0])

    def seconds(self) -> float:
        """Roughly, to confirm a front."""
        count = 2 if len(self.terms.objectives) == 1 else 15
        return count * (self.numbers.seconds("reference") + 20 * self.numbers.seconds("cpu"))

    def _contenders(self, plans: Floats) -> Floats:
        """Of many plans, the front as the search saw it, or else the nearest miss."""
        if len(plans) <= 1:
            return plans
        by_member = self.numbers.quick(plans)
        margins = self._margins(by_member)
        if not len(passing := np.flatnonzero(margins >= -_SAFETY)):
            return plans[[margins.argmax()]]
        values = self.terms.spent(plans) | {"abundance": -self._combined(by_member)}
        F = np.transpose([values[name][passing] for name in self.terms.objectives])
        leading = np.flatnonzero(ranks(F) <= (margins[passing].min() < _SAFETY))
        return plans[passing[leading[spread_out(F[leading], _MOST_CONFIRMED)]]]

    def _errors_in_animals(self, plans: Floats, margins: Floats, errors: Floats) -> Floats:
        """For a plan that only just succeeds, the share by which it would change. Else NaN."""
        nudged = plans.copy()
        nudged[..., ANIMALS] *= 1 + _NUDGE
        gains = self._margins(self.numbers.quick(nudged)) - margins
        is_at_threshold = (np.abs(margins) < gains) & (not self.terms.benefits)
        shares = _NUDGE * np.log1p(errors) / np.where(is_at_threshold, gains, np.nan)
        return np.asarray(shares + _SEARCH_ERROR)

    def _combined(self, by_member: Floats) -> Floats:
        return np.asarray(by_member.min(axis=1) if self.takes_worst else by_member.mean(axis=1))

    def _margins(self, by_member: Floats) -> Floats:
        animals = by_member.mean(axis=1) if self.is_a_guide else by_member.min(axis=1)
        return log_ratios(animals, self.terms.target)
