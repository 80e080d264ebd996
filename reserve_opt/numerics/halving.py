"""Successive halving: finds the best of some noisy entrants with few replicates."""

import numpy as np
from scipy import special

from reserve_opt.arrays import Floats, Ints
from reserve_opt.numerics.coroutines import Coroutine

_STANDARD_ERRORS = 2.5
_USUAL_FIELD = 16
_TIE_BREAK = 1e-4
_NEXT_TO_NOTHING = 1e-9


def race(count: int, first: int, most: int) -> Coroutine[Ints]:
    """Yields the numbers of some entrants and a count, and is sent that many values of each.

    The values are those of the same first replicates, and higher is better. Each round doubles the
    replicates. It drops the worse half, and any that are clearly behind the leader, replicate by
    replicate. Returns all entrants, from the best to the first that was dropped.
    """
    first *= max(_USUAL_FIELD // count, 1)  # A small field can afford more.
    return _halving(count, min(first, most), most)


def race_within(count: int, allowance: float, block: int) -> Coroutine[Ints]:
    """A `race` in whole blocks of replicates, with as many as the `allowance` for all of them pays.

    Each round has at least one block, so too large a field passes the allowance.
    """
    work = count  # In units of the first round's replicates.
    last = 1
    running = count
    while running > 2:
        running = -(-running // 2)
        work += running * last
        last *= 2
    blocks = int(allowance // block)
    first = max(blocks // work, 1)
    most = max(first * last + (blocks - first * work) // 2, 2)
    return _halving(count, first * block, most * block)


def _halving(count: int, replicates: int, most: int) -> Coroutine[Ints]:
    order = np.arange(count)
    running = count
    while running > 1:
        values = yield order[:running], replicates
        ranking = np.argsort(-values.mean(axis=1), kind="stable")
        lags = values[ranking[0]] - values[ranking]
        # A few replicates without any difference prove little, so one is allowed for.
        errors = np.sqrt((lags.var(axis=1) + np.ptp(values) ** 2 / replicates) / replicates)
        is_behind = lags.mean(axis=1) > _STANDARD_ERRORS * errors
        order[:running] = order[ranking[np.argsort(is_behind, kind="stable")]]
        if replicates == most:
            break
        running = min(int((~is_behind).sum()), max(-(-running // 2), 2))
        replicates = min(2 * replicates, most)
    return order


def successes(outcomes: Floats) -> Floats:
    """Values for a race in which only success counts. The outcomes themselves break ties."""
    return np.asarray((outcomes >= 1) + _TIE_BREAK * np.tanh(outcomes))


def smoothed_successes(outcomes: Floats) -> Floats:
    """Success as a logistic function of ln(outcome), which sharpens as the replicates grow.

    A few replicates then tell designs apart even where all fail or all succeed.
    """
    sharpness = np.sqrt(outcomes.shape[-1])
    return np.asarray(special.expit(sharpness * np.log(np.maximum(outcomes, _NEXT_TO_NOTHING))))
