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
_LONGEST_STEP = 1.0  # A step at most doubles the size, so as not to pass the peak of the chance.
_MOST_GROWTH = 4  # Beyond the usual sizes one search grows only so far, as large designs are slow.


def least_size(
    budget: ReplicateBudget,
    moves: Moves,
    design: Array,
    chance: float,
    allowance: float,
    first_step: float,
) -> Coroutine[tuple[Array, float, float]]:
    """Return the least multiple of a design that has this chance, its estimate, and its error.

    That error is relative to the size, and so is the `first_step`. The chance levels off or falls
    once a supply has run out or the land is full. So if no multiple will do, it returns the least
    that is within a standard error of the best.
    """
    replicates = budget.in_blocks(allowance / _USUAL_TESTS)
    # The chance rises by about a half for each unit of ln(size), with an error of 0.5/√n.
    error = 1 / math.sqrt(replicates)
    unit = moves.unit
    start = moves.size(design)
    usual = moves.space.usual[1] * max(moves.cost.cohorts)
    most = min(moves.most - moves.fees(design), max(usual, _MOST_GROWTH * start))
    estimates: dict[float, _Estimate] = {}

    def whole(size: float) -> float:
        return float(np.rint(size / unit) * unit)

    def bisect(size: float, wanted: float) -> Coroutine[float | None]:
        """Search from this size, and return the least that has the wanted chance, if any has."""
        low, high, step = 0.0, math.inf, first_step
        while True:
            scaled = moves.at_sizes(design, [size])
            estimates[size] = yield from _sequential_test(budget, moves, scaled, wanted, replicates)
            low, high = (low, size) if estimates[size].chance >= wanted else (size, high)
            if math.isinf(high):
                peak = max(estimates.values()).chance
                if low >= most or estimates[low].chance < peak - _CLEAR * error:
                    return None
                size = min(whole(max(low * (1 + step), low + unit)), most)
            elif high - low <= max(1.5 * unit, error * high):
                return high
            elif low:
                size = whole((low + high) / 2)
            else:
                size = max(whole(min(high / (1 + step), high - unit)), unit)
            step = min(2 * step, _LONGEST_STEP)

    if (size := (yield from bisect(start, chance))) is None:
        likeliest = max(estimates, key=estimates.__getitem__)
        best = estimates[likeliest].chance
        near = best - math.sqrt(best * (1 - best) / replicates)
        size = ((yield from bisect(likeliest, near)) if near > 0 else None) or likeliest
    return moves.at_sizes(design, [size]), estimates[size].chance, error


class _Estimate(NamedTuple):
    chance: float
    smoothed: float  # How near the replicates came to success, which breaks ties.


def _sequential_test(
    budget: ReplicateBudget, moves: Moves, design: Array, wanted: float, most: int
) -> Coroutine[_Estimate]:
    """Double the replicates, up to the `most`, until the chance is clearly off the `wanted` one."""
    if not moves.space.unpack(design).is_used.any():
        return _Estimate(0.0, 0.0)
    count = budget.in_blocks(most / 4)
    while True:
        outcomes = yield from budget.outcomes(design, count)
        chance = float((outcomes >= 1).mean())
        error = math.sqrt((wanted * (1 - wanted) + 1 / count) / count)
        if count == most or abs(chance - wanted) > _CLEAR * error:
            return _Estimate(chance, float(smoothed_successes(outcomes[:, : budget.block]).mean()))
        count = min(2 * count, most)
