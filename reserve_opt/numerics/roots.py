"""Finds, for many designs at once, the least factor by which each must be scaled to succeed.

That is the root of the design's margin as a function of ln(factor). Steps of growing length bracket
it, and the Illinois variant of regula falsi (Dowell and Jarratt 1971) narrows the bracket. Unlike
SciPy's solvers it is a coroutine, so a search can count and interrupt its simulations.
"""

import numpy as np

from reserve_opt.arrays import Floats
from reserve_opt.numerics.coroutines import Coroutine

_USUAL_SLOPE = 2.0  # A guess of d margin / d ln(factor), which only sizes the bracketing steps.
_LONGEST_STEP = 1.5  # In ln(factor). Margins may fall again, and a long step could miss their peak.
_LEAST_FACTOR = 1e-9  # A design that still succeeds here is taken to need nothing.
_MOST_ROUNDS = 60  # A safeguard. Bisection would reach any useful tolerance in fewer.
# A secant is trusted only over a short way in ln(factor), and where the margin is far from
# levelling off.
_NEAR = 0.025
_SMALL_MARGIN = 0.2


def least_factors(
    most: Floats, tolerance: float, estimates: bool = False
) -> Coroutine[tuple[Floats, Floats]]:
    """Return each design's least factor that succeeds, and its margin there.

    It yields the indices of some designs and a factor for each, starting from 1. It is sent their
    margins, which are 0 or more for a success.

    Args:
        most: The largest factor of each design. One that still fails there is returned with it.
        tolerance: Half the width of the final bracket, in ln(factor).
        estimates: Whether to stop as soon as the secant through two near points gives the root.
            That factor has not been simulated, and its margin is given as 0.
    """
    count = len(most)
    top = np.log(most)
    at = np.minimum(top, 0)
    # In these three, row 0 is for the end of the bracket that fails, and row 1 for the other.
    ends = np.tile([[-np.inf], [np.inf]], count)
    margins = np.full((2, count), np.nan)
    residuals = np.zeros((2, count))
    last_side = np.full(count, -1)
    steps = np.zeros(count)
    rows = np.arange(count)
    previous = np.full((2, count), np.nan)
    estimated = np.full(count, np.nan)
    for _ in range(_MOST_ROUNDS):
        found = yield rows, np.exp(at[rows])
        if estimates:
            estimated[rows] = _secant_root(at[rows], found, *previous[:, rows])
            previous[:, rows] = at[rows], found
        side = (found >= 0).astype(int)
        ends[side, rows] = at[rows]
        margins[side, rows] = found
        # arcsinh tames a huge margin. An end that is kept twice running has its residual halved.
        residuals[side, rows] = np.abs(np.arcsinh(found)) + 1e-12
        residuals[1 - side, rows] /= np.where(side == last_side[rows], 2, 1)
        last_side[rows] = side
        to_root = 1.2 * residuals[side, rows] / _USUAL_SLOPE + tolerance
        steps[rows] = np.maximum(to_root, 2 * steps[rows])

        low, high = ends
        is_open = (high - low > 2 * tolerance) & (low < top) & (high > np.log(_LEAST_FACTOR))
        is_open &= np.isnan(estimated)
        if not len(rows := np.flatnonzero(is_open)):
            break
        with np.errstate(invalid="ignore"):
            between = low + (high - low) * residuals[0] / residuals.sum(axis=0)
        steps = np.minimum(steps, _LONGEST_STEP)
        at = np.select(
            [np.isinf(high), np.isinf(low)],
            [np.minimum(low + steps, top), high - steps],
            np.clip(between, low + tolerance, high - tolerance),
        )
    side = np.isfinite(ends[1]).astype(int)
    least = np.where(np.isnan(estimated), ends[side, np.arange(count)], estimated)
    return np.exp(least), np.where(np.isnan(estimated), margins[side, np.arange(count)], 0)


def _secant_root(at: Floats, margin: Floats, before: Floats, margin_before: Floats) -> Floats:
    """Return where the rising secant of two points crosses 0, or NaN if it cannot be trusted."""
    with np.errstate(divide="ignore", invalid="ignore"):
        root = at - margin * (at - before) / (margin - margin_before)
        is_near = np.abs((root - at) * (root - before)) < _NEAR**2
    is_small = np.maximum(np.abs(margin), np.abs(margin_before)) < _SMALL_MARGIN
    is_rising = (margin - margin_before) * (at - before) > 0
    return np.where(is_near & is_small & is_rising, root, np.nan)
