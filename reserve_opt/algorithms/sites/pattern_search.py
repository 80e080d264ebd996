"""A derivative-free direct search by block coordinate descent, which needs only pass or fail.

For one slot or two at a time it polls (simulates) a fixed set of changes, and takes the one that
succeeds at the least cost. It is a pattern search in that sense only: it neither extrapolates nor
refines its steps. It works where a gradient does not. A fast-growing population either dies
out or fills its island, so its margin is a step function; and in an ensemble the worst member's
margin hides a gain in any other. The coroutines yield designs and are sent their margins.

`amounts` has the axes (designs, slots, times, cohorts), and `design` is a batch of one. A *block*
here is the slots that change together. A `Scope` limits the slots and the times that may be used.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from reserve_opt.algorithms.sites import neighbours
from reserve_opt.algorithms.sites.neighbours import Scope
from reserve_opt.arrays import Bools, Floats, Ints
from reserve_opt.numerics.coroutines import Coroutine
from reserve_opt.spaces.allocations import Allocation, Allocations, LinearCost

_LEAST_SAVING = 1e-3  # A fraction of the cost. A smaller saving is not worth another poll.
_FIRST_CUT = 0.02  # The bisection first tries a cost 2% lower, since most changes save little.
# Safeguards on the polls of one block of slots, and on the passes over all blocks.
_MOST_ROUNDS = 40
_MOST_PASSES = 6
_MOST_PAIRED = 4  # With more sites, each is paired only with its nearest, to limit the pairs.
# There is no step size to adapt: short and long steps, each three times the last, come in one poll.
_FACTORS = np.exp([-1.2, -0.4, -0.13, -0.04, 0.04, 0.13, 0.4, 1.2])
_NEW_SHARES = (0.05, 0.2, 0.5)  # A new amount starts at these fractions of an existing one.


class Ranking(NamedTuple):
    """Designs from the best down, with their margins and their indices before the ranking.

    Each has the least cost at which it succeeded, or else the first at which it was tried.
    """

    designs: Allocation
    margins: Floats
    rows: Ints


def joint_bisection(
    space: Allocations,
    designs: Allocation,
    part: Bools,
    cost: LinearCost,
    most: float,
    keep: int = 0,
) -> Coroutine[Ranking]:
    """Rank designs by one bisection, for them all, on the cost of the slots marked in `part`.

    `most` is the highest cost to try. A design drops out when it fails where another succeeds. The
    bisection ends when only `keep` are left, or at the least cost at which any succeeds.
    """
    found = _part_at_cost(space, designs, part, cost, most)
    margins = np.array((yield space.designs(found)))
    least_costs = np.where(margins >= 0, most, np.inf)
    left = np.flatnonzero(margins >= 0)
    low, high, decrease = 0.0, most, _FIRST_CUT
    while len(left) > keep and high - low > _LEAST_SAVING * most:
        middle = max(high * (1 - decrease), (low + high) / 2)
        decrease *= 2.5  # The steps down grow, until they reach the midpoint of the bracket.
        tried = _part_at_cost(space, designs.take(left), part, cost, middle)
        now = yield space.designs(tried)
        if not (passes := now >= 0).any():
            low = middle
            continue
        left = left[passes]
        found.amounts[left] = tried.amounts[passes]
        margins[left] = now[passes]
        least_costs[left] = high = middle
    order = np.lexsort((-margins, least_costs))
    return Ranking(found.take(order), margins[order], order)


def pattern_search(
    space: Allocations, design: Allocation, cost: LinearCost, scope: Scope
) -> Coroutine[Allocation]:
    """Return the local optimum from a design that succeeds, by block coordinate descent."""
    for _ in range(_MOST_PASSES):
        before = space.spent(design, cost)[0]
        blocks = list(_blocks(space, design, scope))
        for slots in blocks:
            design = yield from _search_block(space, design, slots, cost, scope)
        if len(blocks) < 2 or space.spent(design, cost)[0] > (1 - 2 * _LEAST_SAVING) * before:
            break
    return design


def cost_of_slots(space: Allocations, design: Allocation, part: Bools, cost: LinearCost) -> float:
    """Return what one design spends on the slots that are marked in `part`."""
    return float(space.spent(_only(design, part), cost)[0])


def _search_block(
    space: Allocations, design: Allocation, slots: tuple[int, ...], cost: LinearCost, scope: Scope
) -> Coroutine[Allocation]:
    """Poll changes to these slots, with all others held fixed, until none saves anything."""
    part = np.isin(np.arange(space.slots), slots)
    for _ in range(_MOST_ROUNDS):
        if not design.is_used[0, slots[0]]:
            break
        if len(slots) == 1:
            changes = _changes_at_one(space, design, slots[0], scope)
        elif design.is_used[0, slots[1]]:
            changes = _changes_between(design, *slots)
        elif design.is_used.sum() < scope.slots:
            changes = _splits(space, design, *slots)
        else:
            break
        to_beat = (1 - _LEAST_SAVING) * cost_of_slots(space, design, part, cost)
        found = yield from joint_bisection(space, neighbours.joined(changes), part, cost, to_beat)
        if not len(found.margins) or found.margins[0] < 0:
            break
        design = found.designs.take(slice(1))
    return design


def _blocks(space: Allocations, design: Allocation, scope: Scope) -> Iterator[tuple[int, ...]]:
    """Yield the slots to change together: each site, pairs, and each site with a spare slot."""
    used = np.flatnonzero(design.is_used[0]).tolist()
    yield from ((slot,) for slot in used)
    if len(used) <= _MOST_PAIRED:
        yield from itertools.combinations(used, 2)
    else:
        places = space.places[design.sites[0, used]]
        distances = np.square(places[:, None] - places).sum(axis=2)
        yield from zip(used, np.take(used, distances.argsort(axis=1)[:, 1]).tolist(), strict=True)
    if len(used) < scope.slots:
        yield from ((slot, int(design.is_used[0].argmin())) for slot in used)


def _changes_at_one(
    space: Allocations, design: Allocation, slot: int, scope: Scope
) -> Iterator[Allocation]:
    """Yield no change, steps to the neighbouring sites, and changes to one amount or the time."""
    yield design
    yield neighbours.moved(design, slot, _unused_neighbours(space, design, slot))
    amounts = design.amounts[0, slot]  # Of shape (times, cohorts).
    in_use = amounts.any(axis=1)
    is_near = np.convolve(in_use, np.ones(3))[1:-1] > 0  # Times in use, and those beside them.
    largest = np.unravel_index(amounts.argmax(), amounts.shape)
    for time, cohort in np.ndindex(amounts.shape):
        if amounts[time, cohort] and (time, cohort) != largest:
            values = amounts[time, cohort] * np.append(_FACTORS, 0)
        elif not amounts[time, cohort] and (is_near if scope.is_timing_free else in_use)[time]:
            values = np.multiply(_NEW_SHARES, amounts[:, cohort].max() or amounts.max())
        else:
            continue
        copies = design.repeated(len(values))
        copies.amounts[:, slot, time, cohort] = values
        yield copies
    if scope.is_timing_free:
        shifted = design.repeated(space.times)
        shifted.amounts[:, slot] = neighbours.at_each_time(design).amounts[:, slot]
        yield shifted


def _changes_between(design: Allocation, first: int, second: int) -> Iterator[Allocation]:
    """Yield designs in which one site gives the other a fraction of its amounts.

    It gives everything, or 30% or 5% of every cohort, or 30% or 5% of one cohort.
    """
    cohorts = design.amounts.shape[3]
    shares = np.multiply.outer([0.3, 0.05], np.vstack([np.ones(cohorts), np.eye(cohorts)]))
    shares = np.vstack([np.ones(cohorts), *shares])[:, None]
    for giver, taker in ((first, second), (second, first)):
        copies = design.repeated(len(shares))
        copies.amounts[:, taker] += shares * design.amounts[0, giver]
        copies.amounts[:, giver] *= 1 - shares
        yield copies


def _splits(space: Allocations, design: Allocation, slot: int, spare: int) -> Iterator[Allocation]:
    """Yield designs in which a share of a site's amounts goes to a neighbouring site."""
    for share in _NEW_SHARES[1:]:
        copies = neighbours.moved(design, spare, _unused_neighbours(space, design, slot))
        copies.amounts[:, spare] = share * design.amounts[0, slot]
        copies.amounts[:, slot] *= 1 - share
        yield copies


def _unused_neighbours(space: Allocations, design: Allocation, slot: int) -> Ints:
    around = space.layout.neighbours(design.sites[0, slot])
    return np.setdiff1d(around, design.sites[design.is_used])


def _only(designs: Allocation, part: Bools) -> Allocation:
    return Allocation(designs.sites, designs.amounts * part[:, None, None])


def _part_at_cost(
    space: Allocations, designs: Allocation, part: Bools, cost: LinearCost, total: float
) -> Allocation:
    """Scale the slots in `part` to cost `total`, within what is left of the supply `space.most`."""
    amounts = space.scaled_to_cost(_only(designs, part), cost, total).amounts
    others = _only(designs, ~part).amounts
    if others.any():
        room = np.maximum(np.subtract(space.most, others.sum(axis=1, keepdims=True)), 0)
        wanted = amounts.sum(axis=1, keepdims=True)
        amounts *= np.divide(room, wanted, out=np.ones_like(room), where=wanted > room)
    return Allocation(designs.sites, amounts + others)
