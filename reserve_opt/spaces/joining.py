"""Joins the locked items of a network within a budget and a size, or proves that nothing can.

Under one limit that is a Steiner tree. Under both, the trees of Lagrangian relaxation come first:
each item pays its price and one more toll. Trees that no such toll favours are sought at random.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from reserve_opt.arrays import Bools, Floats
from reserve_opt.spaces.steiner import THOROUGH, USUAL, SteinerProblem, Tree

_BISECTIONS = 8
_FILLINGS = 8
_FEWEST_DRAWS = 3
_MOST_DRAWS = 100
_TIE_BREAK = 1e-6
_ROUNDING = 1e-12


class Joining(NamedTuple):
    """The locked items with their paths, and a `plan` that holds them and keeps to every limit.

    Without such a plan, one limit may be at fault by itself. Then `price` or `size` is the least
    that was found for it, and `is_impossible` says that no less would do.
    """

    tree: Bools
    plan: Bools | None = None
    price: float | None = None
    size: int | None = None
    is_impossible: bool = False


def join_locks(
    problem: SteinerProblem,
    prices: Floats,
    budget: float,
    sizes: range,
    filled: Callable[[Bools, Floats], Bools],
) -> Joining:
    """`filled` brings a tree up to the least size, with its neighbours in the order of a rank."""
    typical = float(np.median(prices)) or 1.0

    def fitting(tree: Bools, rank: Floats = prices) -> Joining | None:
        plan = filled(tree, rank)
        fits = int(plan.sum()) in sizes and prices[plan].sum() <= budget
        return Joining(tree, plan) if fits else None

    def least(values: Floats, tolls: Floats, most: float) -> Tree:
        """More work, and no breaking of ties, only for a limit that seems out of reach."""
        tree = problem.tree(tolls)
        is_over = values[tree.chosen].sum() > most
        return problem.tree(values, THOROUGH, tree.chosen) if is_over else tree

    random = np.random.default_rng(0)
    each = np.ones(len(prices))
    if budget < np.inf:
        cheapest, is_exact = least(prices, prices + _TIE_BREAK * typical, budget)
        if (price := float(prices[cheapest].sum())) > budget:
            is_impossible = is_exact and price > budget * (1 + _ROUNDING)
            return Joining(cheapest, price=price, is_impossible=is_impossible)
        if found := fitting(cheapest):
            return found
    shortest, is_exact = least(each, each + _TIE_BREAK * prices / (prices.max() or 1), sizes[-1])
    if (size := int(shortest.sum())) > sizes[-1]:
        return Joining(shortest, size=size, is_impossible=is_exact)
    if budget < np.inf:
        for tree in _trade_offs(problem, prices, cheapest, shortest, sizes[-1]):
            # The cheapest way to fill a plan may lead through a dear item.
            ranks = prices * random.lognormal(0, 1, (_FILLINGS, len(prices)))
            if found := next(
                filter(None, (fitting(tree, rank) for rank in (prices, *ranks))), None
            ):
                return found
    return fitting(shortest) or Joining(shortest)


def _trade_offs(
    problem: SteinerProblem, prices: Floats, long: Bools, short: Bools, most: int
) -> Iterator[Bools]:
    """Trees between a cheap one that may be too `long`, and a `short` one that may be too dear."""
    toll = 0.0
    for _ in range(_BISECTIONS if long.sum() > most else 0):
        # At this toll the two tie, so any tree that lies between them wins.
        toll = max((prices[short].sum() - prices[long].sum()) / (long.sum() - short.sum()), 0)
        tree = problem.tree(prices + toll).chosen
        yield tree
        if not short.sum() < tree.sum() < long.sum():
            break
        long, short = (tree, short) if tree.sum() > most else (long, tree)
    yield short

    # An item on a path also saves one of those that would fill the plan up to its size.
    random = np.random.default_rng(0)
    for _ in range(int(np.clip(4 * USUAL.work / problem.exact_work, _FEWEST_DRAWS, _MOST_DRAWS))):
        saving = np.quantile(prices, random.random() / 2) * random.integers(2)
        noise = random.lognormal(0, random.uniform(0.05, 0.7), len(prices))
        yield problem.tree(np.maximum((prices + toll) * noise - saving, 0)).chosen
