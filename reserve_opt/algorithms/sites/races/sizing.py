"""Finds by noisy bisection how large a design must be to succeed in a given share."""

import math
from typing import NamedTuple

import numpy as np

from reserve_opt.algorithms.sites.races.moves import Moves
from reserve_opt.algorithms.sites.trials import TrialBudget
from reserve_opt.arrays import Array
from reserve_opt.numerics.coroutines import Coroutine
from reserve_opt.numerics.halving import smoothed_successes

_USUAL_TESTS = 4
_CLEAR = 2.0  # Standard errors.
_LONGEST_STRIDE = 1.0
_MOST_GROWTH = 4


class Size(NamedTuple):
    """A design, the share in which it succeeded, and the relative error of its size."""

    design: Array
    share: float
    error: float


def least_size(
    budget: TrialBudget, moves: Moves, design: Array, share: float, allowance: float, stride: float
) -> Coroutine[Size]:
    """The least multiple of a design that succeeds in this share.

    If none does, it is the least that comes near the likeliest: the share levels off or falls
    once a good has run out, or the land is full. The first step is by the factor 1 + `stride`.
    """
    tests = _Tests(budget, moves, design, budget.in_blocks(allowance / _USUAL_TESTS))
    size = yield from tests.least(tests.start, share, stride)
    if size is None:
        likeliest = max(tests.shares, key=lambda each: (tests.shares[each], tests.nearness[each]))
        best = tests.shares[likeliest]
        near = best - math.sqrt(best * (1 - best) / tests.replicates)
        size = (yield from tests.least(likeliest, near, stride)) if near > 0 else None
        size = size or likeliest
    return Size(tests.design_of(size), tests.shares[size], tests.error)


class _Tests:
    """`shares` has the share of successes of each size so far, and `nearness` breaks its ties."""

    def __init__(self, budget: TrialBudget, moves: Moves, design: Array, replicates: int) -> None:
        self._budget = budget
        self._moves = moves
        self._design = design
        self.start = moves.size(design)
        usual = moves.space.usual[1] * max(moves.outlay.cohorts)
        self._most = min(moves.most - moves.fees(design), max(usual, _MOST_GROWTH * self.start))
        self.replicates = replicates
        # The share rises by about a half for each unit of ln(size), with an error of 0.5/√n.
        self.error = 1 / math.sqrt(replicates)
        self.shares: dict[float, float] = {}
        self.nearness: dict[float, float] = {}

    def design_of(self, size: float) -> Array:
        return self._moves.at_sizes(self._design, [size])

    def least(self, size: float, share: float, stride: float) -> Coroutine[float | None]:
        unit = self._moves.unit
        low = 0.0
        high = math.inf
        while True:
            if (yield from self._share(size, share)) >= share:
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

    def _share(self, size: float, wanted: float) -> Coroutine[float]:
        """Replicates are added until it is clear on which side of `wanted` the share lies."""
        design = self.design_of(size)
        if not self._moves.space.unpack(design).is_used.any():
            self.shares[size] = self.nearness[size] = 0.0
            return 0.0
        count = self._budget.in_blocks(self.replicates / 4)
        while True:
            outcomes = yield from self._budget.outcomes(design, count)
            share = float((outcomes >= 1).mean())
            error = math.sqrt((wanted * (1 - wanted) + 1 / count) / count)
            if count == self.replicates or abs(share - wanted) > _CLEAR * error:
                break
            count = min(2 * count, self.replicates)
        self.shares[size] = share
        self.nearness[size] = float(smoothed_successes(outcomes[:, : self._budget.block]).mean())
        return share

    def _is_past_the_peak(self, size: float) -> bool:
        return self.shares[size] < max(self.shares.values()) - _CLEAR * self.error

    def _whole(self, size: float) -> float:
        return float(np.rint(size / self._moves.unit) * self._moves.unit)
