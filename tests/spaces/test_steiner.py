"""Joining locked items, against the enumeration of all choices and against an integer program."""

import functools
import itertools

import numpy as np
import pytest
from scipy import ndimage, sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from reserve_opt.spaces.networks import Network
from reserve_opt.spaces.steiner import THOROUGH, Effort, SteinerProblem


def network_on(prices, locked, budget=np.inf, size=None):
    """A NaN price is a barrier."""
    land = np.isfinite(prices)
    items = int(land.sum())
    numbers = np.where(land, land.cumsum().reshape(land.shape) - 1, items)
    framed = np.pad(numbers, 1, constant_values=items)
    sides = framed[2:, 1:-1], framed[1:-1, 2:], framed[:-2, 1:-1], framed[1:-1, :-2]
    neighbours = np.vstack([np.column_stack([side[land] for side in sides]), np.full(4, items)])
    sizes = range(size, size + 1) if size else range(locked.sum(), items + 1)
    return Network(np.argwhere(land), neighbours, locked[land], sizes, prices[land], budget, True)


@functools.cache
def all_pieces():
    grids = np.reshape(list(itertools.product([False, True], repeat=15)), (-1, 3, 5))
    return grids[[ndimage.label(grid)[1] == 1 for grid in grids]]


def small_case(seed):
    """Prices, locks that lie apart, and every plan that joins them."""
    random = np.random.default_rng(seed)
    while True:
        prices = random.lognormal(0, 1, (3, 5)).round(1)
        locked = random.random((3, 5)) < 0.25
        prices[(random.random((3, 5)) < 0.1) & ~locked] = np.nan
        plans = all_pieces()[all_pieces()[:, locked].all(axis=1)]
        plans = plans[~plans[:, np.isnan(prices)].any(axis=1)]
        if len(plans) and ndimage.label(locked)[1] > 1:
            return prices, locked, plans


def costs_of(plans, prices):
    return (plans * np.nan_to_num(prices)).sum(axis=(1, 2))


@pytest.mark.slow
def test_the_least_budget_and_the_least_size_are_met_and_any_less_is_proven_impossible():
    for seed in range(60):
        prices, locked, plans = small_case(seed)
        cost, size = costs_of(plans, prices).min(), plans.sum(axis=(1, 2)).min()
        for limit in ({"budget": cost + 1e-9}, {"size": size}):
            network = network_on(prices, locked, **limit)
            assert network.allows(network.joining.plan), seed
        poor = network_on(prices, locked, budget=cost - 1e-6).joining
        small = network_on(prices, locked, size=size - 1).joining
        assert (poor.is_impossible, poor.price) == (True, pytest.approx(cost)), seed
        assert (small.is_impossible, small.size) == (True, size), seed


@pytest.mark.slow
def test_the_least_budget_for_a_size_is_met_and_is_never_called_impossible():
    missed = []
    for seed in range(60):
        prices, locked, plans = small_case(seed)
        sizes = plans.sum(axis=(1, 2))
        for size in np.unique(sizes)[:3]:
            budget = costs_of(plans[sizes == size], prices).min() + 1e-9
            network = network_on(prices, locked, budget, size)
            assert not network.joining.is_impossible, seed
            if network.joining.plan is None or not network.allows(network.joining.plan):
                missed.append((seed, size))
    assert missed == []


def least_by_flows(network):
    """An independent method: one flow from the first lock to each other, along chosen arcs."""
    tails, heads = np.hstack([network.pairs, network.pairs[::-1]])
    arcs = len(tails)
    root, *sinks = np.flatnonzero(network.locked)
    enters, leaves = (
        sparse.csr_array((np.ones(arcs), (ends, np.arange(arcs))), (network.items, arcs))
        for ends in (heads, tails)
    )
    each = sparse.eye_array(len(sinks))
    balance = sparse.kron(each, enters - leaves)
    demand = np.concatenate([network.mask(sink) * 1.0 - network.mask(root) for sink in sinks])
    no_arcs = sparse.csr_array((balance.shape[0], arcs))
    every_arc = sparse.vstack([sparse.eye_array(arcs)] * len(sinks))
    found = milp(
        np.append(network.prices[heads], np.zeros(arcs * len(sinks))),
        integrality=np.arange(arcs * (1 + len(sinks))) < arcs,
        bounds=Bounds(0, 1),
        constraints=[
            LinearConstraint(sparse.hstack([no_arcs, balance]), demand, demand),
            LinearConstraint(
                sparse.hstack([-every_arc, sparse.eye_array(arcs * len(sinks))]), ub=0
            ),
        ],
        options={"mip_rel_gap": 0},
    )
    return found.fun + network.prices[root]


def many_parks(seed, side, parks, spread=0.7):
    random = np.random.default_rng(seed)
    prices = random.lognormal(0, spread, (side, side))
    prices[side // 2, 2:-2] = np.nan
    locked = np.zeros((side, side), bool)
    locked.flat[random.choice(np.flatnonzero(np.isfinite(prices)), parks, replace=False)] = True
    return prices, locked


@pytest.mark.slow
def test_too_many_parks_for_the_exact_method_are_joined_at_the_least_cost_with_no_claim():
    prices, locked = many_parks(1, 14, 24)
    least = least_by_flows(network_on(prices, locked))
    network = network_on(prices, locked, least * (1 + 1e-7))
    assert network._steiner.exact_work > THOROUGH.work
    assert network.allows(network.joining.plan)
    poor = network_on(prices, locked, 0.99 * least).joining
    assert (poor.plan, poor.is_impossible) == (None, False)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_joining_part_by_part_comes_near_the_exact_tree(seed):
    network = network_on(*many_parks(seed, 40, 9))
    problem = SteinerProblem(network.neighbours, network.locked)
    exact = problem.tree(network.prices)
    by_parts = problem.tree(network.prices, Effort(0.9 * problem.exact_work, 6))
    assert (exact.is_exact, by_parts.is_exact) == (True, False)
    assert network.allows(by_parts.chosen)
    least, found = (network.prices[tree.chosen].sum() for tree in (exact, by_parts))
    assert least * (1 - 1e-12) <= found <= 1.01 * least
