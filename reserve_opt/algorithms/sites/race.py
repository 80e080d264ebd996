"""Finds the best of some noisy entrants, and spends its replicates on those still in doubt."""

import numpy as np

from reserve_opt.algorithms.sites.scripts import Script
from reserve_opt.arrays import Floats, Ints

_STANDARD_ERRORS = 2.5
_USUAL_FIELD = 16
_TIE_BREAK = 1e-4


def race(count: int, first: int, most: int) -> Script[Ints]:
    """Yields the numbers of some entrants and a count, and is sent that many values of each.

    The values are those of the same first replicates, and higher is better. Each round doubles the
    replicates. It drops the worse half, and any that are clearly behind the leader, replicate by
    replicate. Returns all entrants, from the best to the first that was dropped.
    """
    order = np.arange(count)
    running = count
    replicates = min(first * max(_USUAL_FIELD // count, 1), most)  # A small field can afford more.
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
