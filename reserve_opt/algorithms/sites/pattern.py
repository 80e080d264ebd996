"""A pattern search, which asks of a design only whether it succeeds.

A fast breeder either dies out or fills its patch, so its margin is a step without a gradient. In an
ensemble, the margin of the worst member hides a gain in any other. A change that succeeds for less
is a gain all the same. These scripts yield designs, and are sent their margins.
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

_LEAST_SAVING = 1e-3
_FIRST_CUT = 0.02
_MOST_ROUNDS = 40
_MOST_PASSES = 6
_MOST_PAIRED = 4
_FACTORS = np.exp([-1.2, -0.4, -0.13, -0.04, 0.04, 0.13, 0.4, 1.2])
_NEW_SHARES = (0.05, 0.2, 0.5)


class Screened(NamedTuple):
    """Designs at the least outlay at which each succeeded, or else at the first that was tried.

    They come best first, and `rows` tells where each stood before.
    """

    designs: Allocation
    margins: Floats
    rows: Ints


def screened(
    space: Allocations,
    designs: Allocation,
    part: Bools,
    outlay: LinearCost,
    most: float,
    keep: int = 0,
) -> Coroutine[Screened]:
    """Rank designs by a joint bisection on what they spend on the slots in `part`.

    A design drops out when it fails where another succeeds. The bisection ends when only `keep`
    are left, or at the threshold of the best.
    """
    found = _spending_on(space, designs, part, outlay, most)
    margins = np.array((yield space.designs(found)))
    sums = np.where(margins >= 0, most, np.inf)
    left = np.flatnonzero(margins >= 0)
    low = 0.0
    high = most
    cut = _FIRST_CUT
    while len(left) > keep and high - low > _LEAST_SAVING * most:
        middle = max(high * (1 - cut), (low + high) / 2)
        cut *= 2.5
        tried = _spending_on(space, designs.take(left), part, outlay, middle)
        now = yield space.designs(tried)
        if not (passes := now >= 0).any():
            low = middle
            continue
        left = left[passes]
        found.amounts[left] = tried.amounts[passes]
        margins[left] = now[passes]
        sums[left] = high = middle
    order = np.lexsort((-margins, sums))
    return Screened(found.take(order), margins[order], order)


def pattern_search(
    space: Allocations, design: Allocation, outlay: LinearCost, scope: Scope
) -> Coroutine[Allocation]:
    """From a design that succeeds, the cheapest that changes to one site, or to two, lead to."""
    for _ in range(_MOST_PASSES):
        before = space.spent(design, outlay)[0]
        parts = list(_parts(space, design, scope))
        for slots in parts:
            design = yield from _searched_in(space, design, slots, outlay, scope)
        if len(parts) < 2 or space.spent(design, outlay)[0] > (1 - 2 * _LEAST_SAVING) * before:
            break
    return design


def spent_on(space: Allocations, design: Allocation, part: Bools, outlay: LinearCost) -> float:
    return float(space.spent(_only(design, part), outlay)[0])


def _searched_in(
    space: Allocations, design: Allocation, slots: tuple[int, ...], outlay: LinearCost, scope: Scope
) -> Coroutine[Allocation]:
    """Only these slots change, and the saving comes from them alone."""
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
        most = (1 - _LEAST_SAVING) * spent_on(space, design, part, outlay)
        found = yield from screened(space, neighbours.joined(changes), part, outlay, most)
        if not len(found.margins) or found.margins[0] < 0:
            break
        design = found.designs.take(slice(1))
    return design


def _parts(space: Allocations, design: Allocation, scope: Scope) -> Iterator[tuple[int, ...]]:
    """Each site, then pairs of sites, and then each site with a spare slot."""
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
    """No change, a step to the next cell, and more or less of one good at one time."""
    yield design
    yield neighbours.moved(design, slot, _free_around(space, design, slot))
    amounts = design.amounts[0, slot]
    in_use = amounts.any(axis=1)
    is_near = np.convolve(in_use, np.ones(3))[1:-1] > 0
    largest = np.unravel_index(amounts.argmax(), amounts.shape)
    for time, good in np.ndindex(amounts.shape):
        if amounts[time, good] and (time, good) != largest:
            values = amounts[time, good] * np.append(_FACTORS, 0)
        elif not amounts[time, good] and (is_near if scope.is_timing_free else in_use)[time]:
            values = np.multiply(_NEW_SHARES, amounts[:, good].max() or amounts.max())
        else:
            continue
        copies = design.repeated(len(values))
        copies.amounts[:, slot, time, good] = values
        yield copies
    if scope.is_timing_free:
        shifted = design.repeated(space.times)
        shifted.amounts[:, slot] = neighbours.at_each_time(design).amounts[:, slot]
        yield shifted


def _changes_between(design: Allocation, first: int, second: int) -> Iterator[Allocation]:
    """One site gives the other a share of all its cohorts, or of one."""
    cohorts = design.amounts.shape[3]
    shares = np.multiply.outer([0.3, 0.05], np.vstack([np.ones(cohorts), np.eye(cohorts)]))
    shares = np.vstack([np.ones(cohorts), *shares])[:, None]
    for giver, taker in ((first, second), (second, first)):
        copies = design.repeated(len(shares))
        copies.amounts[:, taker] += shares * design.amounts[0, giver]
        copies.amounts[:, giver] *= 1 - shares
        yield copies


def _splits(space: Allocations, design: Allocation, slot: int, spare: int) -> Iterator[Allocation]:
    """A share of a site's cohorts goes to the next cell."""
    for share in _NEW_SHARES[1:]:
        copies = neighbours.moved(design, spare, _free_around(space, design, slot))
        copies.amounts[:, spare] = share * design.amounts[0, slot]
        copies.amounts[:, slot] *= 1 - share
        yield copies


def _free_around(space: Allocations, design: Allocation, slot: int) -> Ints:
    around = space.layout.neighbours(design.sites[0, slot])
    return np.setdiff1d(around, design.sites[design.is_used])


def _only(designs: Allocation, part: Bools) -> Allocation:
    return Allocation(designs.sites, designs.amounts * part[:, None, None])


def _spending_on(
    space: Allocations, designs: Allocation, part: Bools, outlay: LinearCost, total: float
) -> Allocation:
    """The slots in `part` spend this much, as far as the others leave them the cohorts."""
    amounts = space.spending(_only(designs, part), outlay, total).amounts
    others = _only(designs, ~part).amounts
    if others.any():
        room = np.maximum(np.subtract(space.most, others.sum(axis=1, keepdims=True)), 0)
        wanted = amounts.sum(axis=1, keepdims=True)
        amounts *= np.divide(room, wanted, out=np.ones_like(room), where=wanted > room)
    return Allocation(designs.sites, amounts + others)
