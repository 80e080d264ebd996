"""A multiple-choice knapsack: take at most one item of each group, where the items' gains add up.

It is solved by dynamic programming over the groups. A gain is a vector, with an entry for each
member of an ensemble, so the states are too many to keep. They are put in bins by their gains and
supplies, and only the cheapest few of each bin go on, which makes the result approximate.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from reserve_opt.arrays import Array, Floats, Ints

# The beam width: the states kept for the next group, or fewer if a step's array would pass 32 MB.
_MOST_CHOICES = 2000
_MOST_NUMBERS = 4_000_000
# The widths of the bins. The mean gain decides the cost, so its bins are fine. Those of each member
# and each supply multiply the number of bins, so they are coarse.
_GAIN_STEP = 0.002
_MEMBER_STEP = 0.25
_SUPPLY_STEP = 0.1


class Items(NamedTuple):
    """One group's items. Each has `gains` by member, and `uses` as shares of the supplies."""

    costs: Floats
    gains: Floats
    uses: Floats


class Choices(NamedTuple):
    """`picks` has the item that is taken of each group, or -1. The rest are sums over those."""

    picks: Ints
    costs: Floats
    gains: Floats
    uses: Floats

    @property
    def sizes(self) -> Ints:
        return np.asarray((self.picks >= 0).sum(axis=1))

    def take(self, rows: Array) -> Self:
        return type(self)(self.picks[rows], self.costs[rows], self.gains[rows], self.uses[rows])


def best_choices(groups: Sequence[Items], size: int, most_cost: float, enough: Floats) -> Choices:
    """Return cheap choices of just `size` items for each level of gain, capped at `enough`."""
    first = groups[0]
    choices = Choices(
        np.full((1, len(groups)), -1),
        np.zeros(1),
        np.zeros_like(first.gains[:1]),
        np.zeros_like(first.uses[:1]),
    )
    width = len(groups) + first.gains.shape[1] + first.uses.shape[1]
    count = min(_MOST_CHOICES, _MOST_NUMBERS // (width * max(len(each.costs) for each in groups)))
    for number, items in enumerate(groups):
        fits = (choices.costs[:, None] + items.costs <= most_cost) & (choices.sizes < size)[:, None]
        rows, taken = np.nonzero(fits)
        picks, costs, gains, uses = choices.take(rows)
        picks[:, number] = taken
        gains = np.minimum(gains + items.gains[taken], enough)
        longer = Choices(picks, costs + items.costs[taken], gains, uses + items.uses[taken])
        longer = longer.take(np.flatnonzero((longer.uses <= 1 + 1e-9).all(axis=1)))
        choices = Choices._make(map(np.concatenate, zip(choices, longer, strict=True)))
        choices = choices.take(choices.sizes + len(groups) - number > size)
        choices = _pruned(choices, max(count, 50), enough)
    return choices


def _pruned(choices: Choices, count: int, enough: Floats) -> Choices:
    """Keep `count` choices: the cheapest of each bin, then the second cheapest, and so on."""
    if len(choices.costs) <= count:
        return choices
    gains = np.maximum(choices.gains, 0)
    traits = np.column_stack(
        [
            choices.sizes,
            (gains >= enough).all(axis=1),
            np.log1p(gains.mean(axis=1)) // _GAIN_STEP,
            np.log1p(gains) // _MEMBER_STEP,
            choices.uses // _SUPPLY_STEP,
        ]
    )
    # Hash each row to one number, which names its bin, by a sum with irrational weights.
    bins = (traits * np.sqrt(np.pi + np.arange(traits.shape[1]))).sum(axis=1)
    order = np.lexsort((choices.costs, bins))
    places = np.arange(len(order)) - np.searchsorted(bins[order], bins[order])
    # Where the bins alone are too many, each size keeps those that gain most for their cost.
    rates = (gains.mean(axis=1) / np.maximum(choices.costs, 1e-300))[order]
    sizes = choices.sizes[order]
    ranked = np.lexsort((-rates, places, sizes))
    turns = np.arange(len(order)) - np.searchsorted(sizes[ranked], sizes[ranked])
    return choices.take(order[ranked[np.argsort(turns, kind="stable")[:count]]])
