"""Selects the best of some noisy candidates with few replicates, by successive halving.

Each round drops the worse half and doubles the replicates of the rest (Karnin, Koren and Somekh
2013). As in racing (Maron and Moore 1994), it also drops any candidate that a paired test on common
random numbers puts behind the leader.
"""

import numpy as np
from scipy import special

from reserve_opt.arrays import Floats, Ints
from reserve_opt.numerics.coroutines import Coroutine

_STANDARD_ERRORS = 2.5  # One test drops a candidate as good as the leader less than 1 time in 100.
_USUAL_COUNT = 16  # Fewer candidates than this share the first round's replicates of that many.
_TIE_BREAK = 1e-4  # Too small to outweigh one more success in up to 10,000 replicates.
_LEAST_OUTCOME = 1e-9  # Keeps the logarithm of an extinction finite.


def race(count: int, first: int, most: int) -> Coroutine[Ints]:
    """Rank `count` candidates, with `first` replicates each in the first round and `most` at last.

    It yields the indices of some candidates and a number of replicates. It is sent the values of
    their first so many replicates, of shape (candidates, replicates), where higher is better.
    It returns all indices, from the winner to the first that was dropped.
    """
    first *= max(_USUAL_COUNT // count, 1)
    return _successive_halving(count, min(first, most), most)


def race_within(count: int, allowance: float, block: int) -> Coroutine[Ints]:
    """Do as `race` does, with `allowance` replicates in all, given out in multiples of `block`.

    Each round gives every candidate at least one block, so too many candidates pass the allowance.
    """
    # The work of all rounds, and the replicates of a finalist, in units of a first-round sample.
    work = count
    last = 1
    running = count
    while running > 2:
        running = -(-running // 2)
        work += running * last
        last *= 2
    blocks = int(allowance // block)
    first = max(blocks // work, 1)
    most = max(first * last + (blocks - first * work) // 2, 2)  # The last two share what is left.
    return _successive_halving(count, first * block, most * block)


def _successive_halving(count: int, replicates: int, most: int) -> Coroutine[Ints]:
    order = np.arange(count)
    running = count
    while running > 1:
        values = yield order[:running], replicates
        ranking = np.argsort(-values.mean(axis=1), kind="stable")
        lags = values[ranking[0]] - values[ranking]
        # A few replicates may show no variance by chance, so that of one extreme value is added.
        errors = np.sqrt((lags.var(axis=1) + np.ptp(values) ** 2 / replicates) / replicates)
        is_behind = lags.mean(axis=1) > _STANDARD_ERRORS * errors
        order[:running] = order[ranking[np.argsort(is_behind, kind="stable")]]
        if replicates == most:
            break
        running = min(int((~is_behind).sum()), max(-(-running // 2), 2))
        replicates = min(2 * replicates, most)
    return order


def successes(outcomes: Floats) -> Floats:
    """Return about 1 for each outcome of 1 or more, and else about 0. The outcomes break ties."""
    return np.asarray((outcomes >= 1) + _TIE_BREAK * np.tanh(outcomes))


def smoothed_successes(outcomes: Floats) -> Floats:
    """Return a logistic function of ln(outcome), which nears a step at 1 as the replicates grow.

    A few replicates then tell candidates apart even where all fail or all succeed.
    """
    sharpness = np.sqrt(outcomes.shape[-1])
    return np.asarray(special.expit(sharpness * np.log(np.maximum(outcomes, _LEAST_OUTCOME))))
