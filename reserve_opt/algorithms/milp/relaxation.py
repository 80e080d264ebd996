"""Lagrangian relaxation of the limits, which gives a proven bound for a program of any size.

With a multiplier, or price, on each limit, the best choice is easy. It is the items of negative
reduced cost or, where neighbours help each other, a minimum cut. Any prices give a bound, and
Kelley's (1960) cutting planes find the best ones. That bound equals the linear program's.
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

_MOST_PLANES = 150  # Only a guard against slow convergence: the bound holds after any number.
_TOLERANCE = 1e-8  # The relative gap at which to stop. A plane without pairs costs little.
_TOLERANCE_WITH_PAIRS = 1e-4  # Here each plane costs a maximum flow.
_HIGHEST_PRICE = 1e6  # Keeps the master program bounded. Objective and limits are scaled to 1.
_CUT_UNITS = 2**20  # The capacity of half a pair. SciPy's maximum flow takes 32-bit integers.


class Relaxation(NamedTuple):
    """`priced` is the Lagrangian objective. `shares` is a best fractional choice of each item."""

    bound: float
    priced: Sum
    shares: Floats


def relax(
    network: Network, task: Task, allowed: Bools, known: Sequence[Bools], seconds: float
) -> Relaxation:
    """Maximize the Lagrangian bound over `allowed` items. `known` choices give the first planes."""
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
        weights, prices, upper_bound = _solve_master(np.array(planes))
        priced = task.objective
        for limit, price in zip(sums[1:], prices * scales[0] / scales[1:], strict=True):
            priced = priced.plus(limit.times(price)) if price else priced
        chosen, rounding = _solve_subproblem(network, priced, allowed)
        plane = plane_of(chosen)
        value = plane[0] + prices @ plane[1:]
        # High prices magnify the rounding of each sum.
        magnitudes = (abs(plane * scales + targets) + abs(targets)) / scales
        rounding += ROUNDING * scales[0] * (magnitudes[0] + prices @ magnitudes[1:])
        if value * scales[0] - rounding > best[0]:
            best = value * scales[0] - rounding, priced
        is_tight = upper_bound - value <= tolerance * abs(upper_bound) + 1e-12
        if is_tight or time.monotonic() > deadline:
            break
        choices.append(chosen)
        planes.append(plane)
    parts = (weight * each for weight, each in zip(weights, choices, strict=False) if weight > 0)
    return Relaxation(*best, np.asarray(sum(parts)))


def _solve_master(planes: Floats) -> tuple[Floats, Floats, float]:
    """Return the weights of the best mixture of the choices so far, its duals and its value."""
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


def _solve_subproblem(network: Network, priced: Sum, allowed: Bools) -> tuple[Bools, float]:
    """Return the choice of least value, and the most by which rounding may have missed it."""
    if priced.pair > -1e-12 * abs(priced.items).mean() or not priced.pair:
        chosen = network.locked | (allowed & (priced.items < 0))
        return chosen, -priced.pair * network.pairs.shape[1] if priced.pair else 0.0

    # Each item takes half the value of its pairs, and gives it back for each pair that is cut.
    items = network.items
    unit = -priced.pair / 2 / _CUT_UNITS
    forcing = 5 * _CUT_UNITS  # No four cuts outweigh this.
    own = priced.items / unit - _CUT_UNITS * network.chosen_neighbours(np.ones(items, bool))
    own = np.where(allowed, np.rint(own).clip(-forcing, forcing), forcing)
    own[network.locked] = -forcing
    source, sink = items, items + 1
    every = np.arange(items)
    first, second = network.pairs
    tails = np.concatenate([first, second, np.where(own < 0, source, every)]).astype(np.int32)
    heads = np.concatenate([second, first, np.where(own < 0, every, sink)]).astype(np.int32)
    capacities = np.append(np.full(2 * len(first), _CUT_UNITS), abs(own)).astype(np.int32)
    graph = sparse.csr_array((capacities, (tails, heads)), (items + 2,) * 2)
    residual = graph - csgraph.maximum_flow(graph, source, sink).flow
    reached = csgraph.breadth_first_order(residual > 0, source, return_predecessors=False)
    return network.mask(reached[reached < items]), items * unit / 2
