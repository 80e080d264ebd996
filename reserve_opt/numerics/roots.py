"""Finds, for many designs at once, the least factor by which each succeeds."""

import numpy as np

from reserve_opt.arrays import Floats
from reserve_opt.numerics.coroutines import Coroutine

_USUAL_SLOPE = 2.0  # Of a margin, by the logarithm of the factor. It only sizes the first step.
_LONGEST_STEP = 1.5
_LEAST_FACTOR = 1e-9
_MOST_ROUNDS = 60
# Within these, a margin is nearly a straight line.
_NEAR = 0.025
_SMALL_MARGIN = 0.2


def least_factors(
    most: Floats, tolerance: float, estimates: bool = False
) -> Coroutine[tuple[Floats, Floats]]:
    """Yields the numbers of some designs and a factor for each, and is sent their margins.

    Returns each design's factor and its margin there. One that fails even by its `most` gets that.
    It steps out from 1 until the margin changes sign, and closes in by the Illinois method.
    If `estimates` will do, it stops as soon as two near points tell the answer by a straight line.
    """
    count = len(most)
    top = np.log(most)
    at = np.minimum(top, 0)
    # Row 0 is the largest factor that fails, and row 1 the least that succeeds.
    ends = np.tile([[-np.inf], [np.inf]], count)
    margins = np.full((2, count), np.nan)
    pulls = np.zeros((2, count))
    last_side = np.full(count, -1)
    steps = np.zeros(count)
    rows = np.arange(count)
    previous = np.full((2, count), np.nan)
    estimated = np.full(count, np.nan)
    for _ in range(_MOST_ROUNDS):
        found = yield rows, np.exp(at[rows])
        if estimates:
            estimated[rows] = _straight_root(at[rows], found, *previous[:, rows])
            previous[:, rows] = at[rows], found
        side = (found >= 0).astype(int)
        ends[side, rows] = at[rows]
        margins[side, rows] = found
        pulls[side, rows] = np.abs(np.arcsinh(found)) + 1e-12
        pulls[1 - side, rows] /= np.where(side == last_side[rows], 2, 1)
        last_side[rows] = side
        steps[rows] = np.maximum(
            1.2 * pulls[side, rows] / _USUAL_SLOPE + tolerance, 2 * steps[rows]
        )

        low, high = ends
        is_open = (high - low > 2 * tolerance) & (low < top) & (high > np.log(_LEAST_FACTOR))
        is_open &= np.isnan(estimated)
        if not len(rows := np.flatnonzero(is_open)):
            break
        with np.errstate(invalid="ignore"):
            between = low + (high - low) * pulls[0] / pulls.sum(axis=0)
        steps = np.minimum(steps, _LONGEST_STEP)
        at = np.select(
            [np.isinf(high), np.isinf(low)],
            [np.minimum(low + steps, top), high - steps],
            np.clip(between, low + tolerance, high - tolerance),
        )
    side = np.isfinite(ends[1]).astype(int)
    least = np.where(np.isnan(estimated), ends[side, np.arange(count)], estimated)
    return np.exp(least), np.where(np.isnan(estimated), margins[side, np.arange(count)], 0)


def _straight_root(at: Floats, margin: Floats, before: Floats, margin_before: Floats) -> Floats:
    """Where the line through two points crosses 0, or NaN unless all three lie close together."""
    with np.errstate(divide="ignore", invalid="ignore"):
        root = at - margin * (at - before) / (margin - margin_before)
        is_near = np.abs((root - at) * (root - before)) < _NEAR**2
    is_small = np.maximum(np.abs(margin), np.abs(margin_before)) < _SMALL_MARGIN
    return np.where(
        is_near & is_small & ((margin - margin_before) * (at - before) > 0), root, np.nan
    )
