"""Greedy heuristics for a reserve: the plans that a planner could make by hand, with no simulation.

Each rule ranks the candidates, by price, growth or place on a lattice, and takes them in that
order. Searches start from these plans, and a report compares its result with the best of them.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from reserve_opt.arrays import Bools, Floats
from reserve_opt.spaces.networks import Network

_MOST_UNITS_FOR_EVERY_OFFSET = 50_000  # Each plan is simulated, so a larger map tries fewer.
_WIDEST_MESH = 8  # A contiguous plan follows rows and columns that are at most this far apart.


class _Rule(NamedTuple):
    """A greedy heuristic, which takes units by rising `rank`, up to the `last_rank`."""

    name: str
    rank: Floats
    last_rank: float = np.inf


def simple_plans(network: Network, growth: Floats, budget: float) -> dict[str, Bools]:
    """Return the distinct plans that keep to the limits and the budget, by their rules' names.

    A rule passes over the units that it cannot afford. A plan that must be one piece grows by the
    best-ranked unit that touches it.
    """
    plans: dict[bytes, tuple[str, Bools]] = {}
    for name, rank, last_rank in _rules(network, growth, budget):
        options = []
        for seed in network.seeds(rank, budget):
            taken = network.greedy_order(rank, budget, seed)
            if len(network.sizes) > 1:  # Only a fixed size takes a rule beyond its last rank.
                taken = taken[(rank[taken] <= last_rank) | network.locked[taken]]
            chosen = network.mask(taken)
            if network.allows(chosen) and network.prices[chosen].sum() <= budget:
                options.append(chosen)
        if options:
            best = max(options, key=lambda chosen: growth[chosen].sum())
            plans.setdefault(np.packbits(best).tobytes(), (name, best))
    if not plans and network.must_join_locks:
        plan = network.joining.plan
        if plan is not None and network.prices[plan].sum() <= budget:
            return {"the cheapest units that join the locked-in ones": plan}
    return dict(plans.values())


def _rules(network: Network, growth: Floats, budget: float) -> Iterator[_Rule]:
    prices = network.prices
    cheapest = _ranks(prices, -growth)
    best_ratio = _ranks(prices / np.maximum(growth, np.finfo(float).tiny * 1e50), -growth)
    yield _Rule("the cheapest units", cheapest)
    yield _Rule("the richest units", _ranks(-growth, prices))
    yield _Rule("the best ratio of growth to cost", best_ratio)

    size = len(network.greedy_order(best_ratio, budget))
    side = max(math.isqrt(size), 1)
    centre = network.positions[network.best_seed(best_ratio, budget, side)]
    offsets = abs(network.positions - centre)
    yield _Rule("one compact block", _ranks(offsets.max(axis=1), offsets.sum(axis=1)))

    # Among equal prices, the units of a lattice are drawn from all over the map.
    tie_breaker = np.random.RandomState(0).random(network.items)
    widest = max(math.isqrt(network.items // max(size, 1)), 2)
    if network.connected:
        for step in sorted({3, 4, min(max(2 * widest, 3), _WIDEST_MESH)}):
            is_off = ((network.positions - centre) % step != 0).all(axis=1)
            yield _Rule(
                f"the cheapest units along one row and column in {step}",
                _ranks(is_off, prices, tie_breaker),
            )
        return
    for step in sorted({2, 3, widest}):
        tries_all = step == 2 and network.items <= _MOST_UNITS_FOR_EVERY_OFFSET
        for row, column in itertools.product(range(2 if tries_all else 1), repeat=2):
            is_off = (network.positions % step != (row, column)).any(axis=1)
            name = f"the cheapest units on one row and column in {step}, from [{row}, {column}]"
            yield _Rule(name, _ranks(is_off, prices, tie_breaker), int((~is_off).sum()) - 1)


def _ranks(*keys: Floats | Bools) -> Floats:
    """Return each unit's place in the order of the first key. Later keys break its ties."""
    ranks = np.empty(len(keys[0]))
    ranks[np.lexsort(keys[::-1])] = np.arange(len(ranks))
    return ranks
