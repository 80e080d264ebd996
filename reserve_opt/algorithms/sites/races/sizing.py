"""Finds how large a design must be to succeed with a given chance, by stochastic root finding.

It brackets the size by growing steps and then bisects. At each size a sequential test adds
replicates only until it is clear on which side of the chance the design lies. The Illinois method
of `numerics/roots.py` would not do, since the chance is noisy and rises in steps of whole units.
"""

import math
from typing import NamedTuple

import numpy as np

from reserve_opt.algorithms.sites.races.budget import ReplicateBudget
from reserve_opt.algorithms.sites.races.moves import Moves
from reserve_opt.arrays import Array
from reserve_opt.numerics.coroutines import Coroutine
from reserve_opt.numerics.halving import smoothed_successes

_USUAL_TESTS = 4  # The allowance pays for so many full tests. Those far from the root stop early.
_CLEAR = 2.0  # Standard errors, for a confidence of about 95%.
_LONGEST_STRIDE = 1.0  # A step at most doubles the size, so as not to pass the peak of the chance.
_MOST_GROWTH = 4  # Beyond the usual sizes one search grows only so far, as large designs are slow.


class Size(NamedTuple):
    """A design, its estimated chance of success, and the relative error of its size."""

    design: Array
    chance: float
    error: float


def least_size(
    budget: ReplicateBudget,
    moves: Moves,
    design: Array,
    chance: float,
    allowance: float,
    stride: float,
) -> Coroutine[Size]:
    """Return the least multiple of a design that succeeds with this chance.

    The chance levels off or falls once a supply has run out or the land is full. So if no multiple
    will do, it returns the least that is within a standard error of the best. The first step is by
    the factor 1 + `stride`.
    """
    bisection = _Bisection(budget, moves, design, budget.in_blocks(allowance / _USUAL_TESTS))
    size = yield from bisection.least(bisection.start, chance, stride)
    if size is None:
        likeliest = max(
            bisection.chances, key=lambda each: (bisection.chances[each], bisection.nearness[each])
        )
        best = bisection.chances[likeliest]
        near = best - math.sqrt(best * (1 - best) / bisection.replicates)
        size = (yield from bisection.least(likeliest, near, stride)) if near > 0 else None
        size = size or likeliest
    return Size(bisection.design_of(size), bisection.chances[size], bisection.error)


class _Bisection:
    """`chances` has the estimate for each size so far, and `nearness` to success breaks ties."""

    def __init__(
        self, budget: ReplicateBudget, moves: Moves, design: Array, replicates: int
    ) -> None:
        self._budget = budget
        self._moves = moves
        self._design = design
        self.start = moves.size(design)
        usual = moves.space.usual[1] * max(moves.cost.cohorts)
        self._most = min(moves.most - moves.fees(design), max(usual, _MOST_GROWTH * self.start))
        self.replicates = replicates
        # The chance rises by about a half for each unit of ln(size), with an error of 0.5/√n.
        self.error = 1 / math.sqrt(replicates)
        self.chances: dict[float, float] = {}
        self.nearness: dict[float, float] = {}

    def design_of(self, size: float) -> Array:
        return self._moves.at_sizes(self._design, [size])

    def least(self, size: float, chance: float, stride: float) -> Coroutine[float | None]:
        """Search from this size, and return the least that has the chance, if any has."""
        unit = self._moves.unit
        low = 0.0
        high = math.inf
        while True:
            if (yield from self._chance(size, chance)) >= chance:
                high = size
            else:
                low = size
            if math.isinf(high):
                if low >= self._most or self._is_past_the_peak(low):
                    return None
                size = min(self._whole(max(low * (1 + stride), low + unit)), self._most)
            elif high - low <= max(1.5 * unit, self.error * high):
                return high
            elif low:
                size = self._whole((low + high) / 2)
            else:
                size = max(self._whole(min(high / (1 + stride), high - unit)), unit)
            stride = min(2 * stride, _LONGEST_STRIDE)

    def _chance(self, size: float, wanted: float) -> Coroutine[float]:
        """Estimate the chance, with replicates that double until it is clearly off `wanted`."""
        design = self.design_of(size)
        if not self._moves.space.unpack(design).is_used.any():
            self.chances[size] = self.nearness[size] = 0.0
            return 0.0
        count = self._budget.in_blocks(self.replicates / 4)
        while True:
            outcomes = yield from self._budget.outcomes(design, count)
            chance = float((outcomes >= 1).mean())
            error = math.sqrt((wanted * (1 - wanted) + 1 / count) / count)
            if count == self.replicates or abs(chance - wanted) > _CLEAR * error:
                break
            count = min(2 * count, self.replicates)
        self.chances[size] = chance
        self.nearness[size] = float(smoothed_successes(outcomes[:, : self._budget.block]).mean())
        return chance

    def _is_past_the_peak(self, size: float) -> bool:
        return self.chances[size] < max(self.chances.values()) - _CLEAR * self.error

    def _whole(self, size: float) -> float:
        return float(np.rint(size / self._moves.unit) * self._moves.unit)
