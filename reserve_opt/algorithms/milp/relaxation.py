"""A proven bound for a program of any size, and a price for each of its limits.

With a price on each limit, the best choice is easy: the items that pay or, where neighbours help
each other, a minimum cut. Any prices give a bound, and cutting planes find the best ones. That
bound equals the one of the linear program.
"""

import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linprog
from scipy.sparse import csgraph

from reserve_opt.algorithms.milp.program import ROUNDING, Task
from reserve_opt.arrays import Bools, Floats
from reserve_opt.spaces.networks import Network, Sum

_MOST_PLANES = 150
_TOLERANCE = 1e-8
_TOLERANCE_WITH_PAIRS = 1e-4
_HIGHEST_PRICE = 1e6  # With the objective and each limit on a scale of about 1.
_CUT_UNITS = 2**20  # Whole numbers for half a pair's value.


class Relaxation(NamedTuple):
    """`priced` is the objective with the limits priced in. `shares` is a best fractional choice."""

    bound: float
    priced: Sum
    shares: Floats


def relax(
    network: Network, task: Task, allowed: Bools, known: Sequence[Bools], seconds: float
) -> Relaxation:
    """Only `allowed` items may be chosen. `known` choices speed it up."""
    deadline = time.monotonic() + seconds
    sums = [task.objective, *(limit for limit, _ in task.limits)]
    targets = np.array([0, *(most for _, most in task.limits)])
    sizes = [abs(each.items[allowed]).sum() + abs(each.pair) * network.items or 1 for each in sums]
    scales = np.where(targets != 0, abs(targets), sizes)
    tolerance = _TOLERANCE_WITH_PAIRS if task.has_pairs else _TOLERANCE

    def plane_of(chosen: Bools) -> Floats:
        return np.asarray(([network.total(each, chosen) for each in sums] - targets) / scales)

    choices = [network.locked, *known]
    planes = list(map(plane_of, choices))
    best = -np.inf, task.objective
    for _ in range(_MOST_PLANES):
        weights, prices, ceiling = _best_prices(np.array(planes))
        priced = task.objective
        for limit, price in zip(sums[1:], prices * scales[0] / scales[1:], strict=True):
            priced = priced.plus(limit.times(price)) if price else priced
        chosen, rounding = _best_choice(network, priced, allowed)
        plane = plane_of(chosen)
        value = plane[0] + prices @ plane[1:]
        # High prices magnify the rounding of each sum.
        magnitudes = (abs(plane * scales + targets) + abs(targets)) / scales
        rounding += ROUNDING * scales[0] * (magnitudes[0] + prices @ magnitudes[1:])
        if value * scales[0] - rounding > best[0]:
            best = value * scales[0] - rounding, priced
        if ceiling - value <= tolerance * abs(ceiling) + 1e-12 or time.monotonic() > deadline:
            break
        choices.append(chosen)
        planes.append(plane)
    shares = sum(
        weight * each for weight, each in zip(weights, choices, strict=False) if weight > 0
    )
    return Relaxation(*best, np.asarray(shares))


def _best_prices(planes: Floats) -> tuple[Floats, Floats, float]:
    """The best mixture of the choices so far, the prices that it implies, and its value."""
    count, limits = planes[:, 1:].shape
    found = linprog(
        np.append(planes[:, 0], np.full(limits, _HIGHEST_PRICE)),
        A_ub=np.hstack([planes[:, 1:].T, -np.eye(limits)]),
        b_ub=np.zeros(limits),
        A_eq=[[1] * count + [0] * limits],
        b_eq=[1],
    )
    if found.x is None:  # Prices of 0 give a bound too.
        return np.eye(count)[-1], np.zeros(limits), -np.inf
    return found.x[:count], np.maximum(-found.ineqlin.marginals, 0), found.fun


def _best_choice(network: Network, priced: Sum, allowed: Bools) -> tuple[Bools, float]:
    """The choice of least value, and the most by which rounding may have missed it."""
    if priced.pair > -1e-12 * abs(priced.items).mean() or not priced.pair:
        chosen = network.locked | (allowed & (priced.items < 0))
        return chosen, -priced.pair * network.pairs.shape[1] if priced.pair else 0.0

    # Each item takes half the value of its pairs, and gives it back for each pair that is cut.
    items = network.items
    unit = -priced.pair / 2 / _CUT_UNITS
    sure = 5 * _CUT_UNITS  # No four cuts outweigh this.
    own = priced.items / unit - _CUT_UNITS * network.chosen_neighbours(np.ones(items, bool))
    own = np.where(network.locked, -sure, np.where(allowed, np.rint(own).clip(-sure, sure), sure))
    source = items
    sink = items + 1
    every = np.arange(items)
    first, second = network.pairs
    tails = np.concatenate([first, second, np.where(own < 0, source, every)])
    heads = np.concatenate([second, first, np.where(own < 0, every, sink)])
    capacities = np.append(np.full(2 * len(first), _CUT_UNITS), abs(own)).astype(np.int32)
    graph = sparse.csr_array(
        (capacities, (tails.astype(np.int32), heads.astype(np.int32))), (items + 2,) * 2
    )
    spare = graph - csgraph.maximum_flow(graph, source, sink).flow
    reached = csgraph.breadth_first_order(spare > 0, source, return_predecessors=False)
    return network.marks(reached[reached < items]), items * unit / 2
