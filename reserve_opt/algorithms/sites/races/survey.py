"""A first look at the whole map, from which later races draw their sites.

The guide ranks many sites cheaply. Every part of the map gets replicates too, as far as the budget
goes, so that no site is given up on the guide's word alone.
"""

from typing import NamedTuple

import numpy as np

from reserve_opt.algorithms.sites.climb import best_in_blocks
from reserve_opt.algorithms.sites.races.moves import Moves, distinct, in_turns
from reserve_opt.algorithms.sites.trials import TrialBudget
from reserve_opt.arrays import Array, Floats, Ints
from reserve_opt.numerics.coroutines import Coroutine
from reserve_opt.numerics.halving import smoothed_successes
from reserve_opt.pareto import first_occurrences
from reserve_opt.problems.siting import Siting
from reserve_opt.spaces.allocations import Allocations

_GUIDES_SHARE = 0.3
_MOST_GUIDED = 5000
_MOST_RACED = 400
_BLOCKS_FOR_A_SITE = 3


class Survey(NamedTuple):
    """Sites from the best down, `by_guide` and `by_race`, and `bargains` from the cheapest up.

    For each site of the race, `outcomes` has its first replicates. `design` is the winner.
    """

    by_guide: Ints
    by_race: Ints
    bargains: Ints
    outcomes: Floats
    design: Array

    def complements(self, patches: Ints, used: Ints, outcomes: Floats, most: int) -> Ints:
        """Sites in other patches than the `used` ones, each the best addition to those before it.

        Patches do not interact, so their outcomes add up, replicate by replicate. That finds the
        patch which succeeds where the others fail, as in another member of an ensemble.
        """
        chosen: list[int] = []
        for _ in range(most):
            is_open = ~np.isin(patches[self.by_race], patches[[*used, *chosen]])
            if not is_open.any():
                break
            values = smoothed_successes(outcomes + self.outcomes).mean(axis=1)
            best = np.flatnonzero(is_open)[values[is_open].argmax()]
            chosen.append(self.by_race[best])
            outcomes = outcomes + self.outcomes[best]
        return np.array(chosen, dtype=np.int64)


def screen_sites(
    budget: TrialBudget, moves: Moves, siting: Siting, design: Array, allowance: float
) -> Coroutine[Ints]:
    """Rank many sites for the design, by the guide or else by a few replicates at each."""
    space = moves.space
    by_promise = np.argsort(-siting.suitability, kind="stable")
    likely = [
        best_in_blocks(space, siting, space.layout.stride)[1],
        _firsts(by_promise, siting.components),
        _bargains(by_promise, space.fees),
    ]
    sites = distinct(np.concatenate([in_turns(likely), by_promise]))
    sites = sites[: int(np.clip(allowance, 1, _MOST_GUIDED))]
    X = moves.relocated(design, sites)
    if budget.guide:
        scores = yield from budget.margins(X)
    else:
        replicates = int(np.clip(allowance / len(sites), 1, budget.block))
        scores = smoothed_successes((yield from budget.outcomes(X, replicates))).mean(axis=1)
    return sites[np.argsort(-scores, kind="stable")]


def survey(
    budget: TrialBudget, moves: Moves, siting: Siting, design: Array, allowance: float
) -> Coroutine[Survey]:
    """Screen the sites for the design, and race the leaders against sites from all over the map."""
    space = moves.space
    before = budget.left
    by_guide = yield from screen_sites(budget, moves, siting, design, _GUIDES_SHARE * allowance)
    allowance -= len(by_guide) if budget.guide else before - budget.left

    blocks, _ = best_in_blocks(space, siting, space.layout.stride)
    count = int(np.clip(allowance / budget.block / _BLOCKS_FOR_A_SITE, 4, _MOST_RACED))
    sources = [_firsts(by_guide, blocks), _firsts(by_guide, siting.components)]
    sources.append(_spread_out(space, siting, count // 2))
    sites = distinct(np.concatenate([in_turns(sources), by_guide]))[:count]
    X = moves.relocated(design, sites)
    order = yield from budget.raced(X, allowance, lambda _, each: smoothed_successes(each))
    X = X[order]
    outcomes = yield from budget.outcomes(X, budget.block)
    return Survey(by_guide, sites[order], _bargains(by_guide, space.fees)[::-1], outcomes, X[:1])


def _spread_out(space: Allocations, siting: Siting, count: int) -> Ints:
    """The most promising site in each of about so many blocks."""
    size = space.layout.stride
    while len(sites := best_in_blocks(space, siting, size)[1]) > count:
        if (size := size + 1 + size // 4) > np.ptp(space.places) + 1:
            break  # Each patch is one block.
    return sites


def _bargains(ranking: Ints, fees: Floats) -> Ints:
    """Those sites that are cheaper than all before them."""
    return ranking[first_occurrences(np.minimum.accumulate(fees[ranking]))]


def _firsts(ranking: Ints, groups: Array) -> Ints:
    """The first site of each group."""
    return ranking[first_occurrences(groups[ranking])]
