"""Screens the sites for `racing`, whose later races draw their sites from these rankings.

Many sites are ranked cheaply first, by the guide or, without one, by a few replicates each. The
leaders then race against a stratified sample of the whole map, so that no part of it is given up
on the guide's word alone.
"""

from typing import NamedTuple

import numpy as np

from reserve_opt.algorithms.sites import neighbours
from reserve_opt.algorithms.sites.neighbours import distinct, first_of_each, interleaved
from reserve_opt.algorithms.sites.races.budget import ReplicateBudget
from reserve_opt.algorithms.sites.races.moves import Moves
from reserve_opt.arrays import Array, Floats, Ints
from reserve_opt.numerics.coroutines import Coroutine
from reserve_opt.numerics.halving import smoothed_successes
from reserve_opt.pareto import first_occurrences

_FIRST_STAGE = 0.3  # A fraction of the allowance. The race, which is more reliable, gets the rest.
# With a large allowance, further replicates tell more than further sites.
_MOST_RANKED = 5000
_MOST_RACED = 400
_BLOCKS_FOR_A_SITE = 3  # Blocks of replicates. Successive halving needs a few for later rounds.


class Screening(NamedTuple):
    """What a first look at the sites has shown.

    Attributes:
        by_first_stage: The sites of the first stage, the best first.
        by_race: The sites of the race, the best first.
        by_fee: The sites that no other beats in both rank and fee, the cheapest first.
        outcomes: The first block of replicates of each site in `by_race`.
        design: The design at the winning site.
    """

    by_first_stage: Ints
    by_race: Ints
    by_fee: Ints
    outcomes: Floats
    design: Array

    def complements(self, components: Ints, used: Ints, outcomes: Floats, most: int) -> Ints:
        """Choose greedily, from other components, sites to add to a design with these outcomes.

        Components do not interact, so their outcomes add up, replicate by replicate. That finds the
        one which succeeds where the `used` sites fail, as in another member of an ensemble.
        """
        chosen: list[int] = []
        for _ in range(most):
            is_open = ~np.isin(components[self.by_race], components[[*used, *chosen]])
            if not is_open.any():
                break
            values = smoothed_successes(outcomes + self.outcomes).mean(axis=1)
            best = np.flatnonzero(is_open)[values[is_open].argmax()]
            chosen.append(self.by_race[best])
            outcomes = outcomes + self.outcomes[best]
        return np.array(chosen, dtype=np.int64)


def rank_sites(
    budget: ReplicateBudget, moves: Moves, design: Array, allowance: float
) -> Coroutine[Ints]:
    """Rank many sites for the design, by the guide or else by a few replicates at each."""
    space, siting = moves.space, budget.siting
    by_suitability = np.argsort(-siting.suitability, kind="stable")
    likely = [
        neighbours.best_in_blocks(space, siting, space.layout.stride)[1],
        first_of_each(by_suitability, siting.components),
        _undominated(by_suitability, space.fees),
    ]
    sites = distinct(np.concatenate([interleaved(likely), by_suitability]))
    sites = sites[: int(np.clip(allowance, 1, _MOST_RANKED))]
    X = moves.relocated(design, sites)
    if budget.guide:
        scores = yield from budget.margins(X)
    else:
        replicates = int(np.clip(allowance / len(sites), 1, budget.block))
        scores = smoothed_successes((yield from budget.outcomes(X, replicates))).mean(axis=1)
    return sites[np.argsort(-scores, kind="stable")]


def screen_sites(
    budget: ReplicateBudget, moves: Moves, design: Array, allowance: float
) -> Coroutine[Screening]:
    """Rank the sites for the design, and race the leaders against sites from all over the map."""
    space, siting = moves.space, budget.siting
    before = budget.left
    first_stage = _FIRST_STAGE * allowance
    if not budget.guide:  # A site that gets no replicate here is never tried again.
        first_stage = max(first_stage, min(len(space.layout), (1 - _FIRST_STAGE) * allowance))
    by_first_stage = yield from rank_sites(budget, moves, design, first_stage)
    allowance -= len(by_first_stage) if budget.guide else before - budget.left

    map_blocks, _ = neighbours.best_in_blocks(space, siting, space.layout.stride)
    count = int(np.clip(allowance / budget.block / _BLOCKS_FOR_A_SITE, 4, _MOST_RACED))
    sources = [
        first_of_each(by_first_stage, map_blocks),
        first_of_each(by_first_stage, siting.components),
        neighbours.stratified_sites(space, siting, count // 2),
    ]
    sites = distinct(np.concatenate([interleaved(sources), by_first_stage]))[:count]
    X = moves.relocated(design, sites)
    order = yield from budget.race(X, allowance, lambda _, each: smoothed_successes(each))
    outcomes = yield from budget.outcomes(X[order], budget.block)
    by_fee = _undominated(by_first_stage, space.fees)[::-1]
    return Screening(by_first_stage, sites[order], by_fee, outcomes, X[order[:1]])


def _undominated(ranking: Ints, fees: Floats) -> Ints:
    """Return the sites that are cheaper than all before them in the ranking."""
    return ranking[first_occurrences(np.minimum.accumulate(fees[ranking]))]
