"""Designs near one design. But for `resized`, they are still to be scaled to what it spends."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from reserve_opt.arrays import Floats, Ints
from reserve_opt.spaces.allocations import Allocation, Allocations, LinearCost

_NEIGHBOURS_TRIED = 5
_TRANSFERS_TRIED = 3
_TRANSFER_SHARES = (1, 0.5, 0.2, 0.08, 0.03, 0.01)
_TILTS = (0.3, 1, 3)
_RESIZINGS = (0.3, 0.6, 0.9, 1.1, 1.6)


class Scope(NamedTuple):
    """How many sites a design may use, and whether it may use times that it has no need of."""

    slots: int = 1
    is_timing_free: bool = False


def joined(parts: Iterable[Allocation]) -> Allocation:
    sites, amounts = zip(*parts, strict=True)
    return Allocation(np.concatenate(sites), np.concatenate(amounts))


def all_at(design: Allocation, sites: Ints) -> Allocation:
    """The whole design at each of these sites."""
    gathered = np.zeros_like(design.amounts)
    gathered[:, 0] = design.amounts.sum(axis=1)
    return moved(Allocation(design.sites, gathered), 0, sites)


def moved(design: Allocation, slot: int, sites: Ints) -> Allocation:
    copies = design.repeated(len(sites))
    copies.sites[:, slot] = sites
    return copies


def widened(design: Allocation, sites: Ints) -> Allocation:
    """With each of these sites too, which gets an equal share."""
    used = int(design.is_used.sum())
    copies = moved(design, used, sites)
    copies.amounts[:, used] = design.amounts.sum(axis=1) / used
    return copies


def at_each_time(design: Allocation) -> Allocation:
    times = design.amounts.shape[2]
    copies = design.repeated(times)
    copies.amounts[:] = design.amounts.sum(axis=2, keepdims=True) * np.eye(times)[:, None, :, None]
    return copies


def uphill(
    space: Allocations, design: Allocation, worth: Floats, outlay: LinearCost, scope: Scope
) -> Iterator[Allocation]:
    """Those that the `worth` of each time, good and site favours."""
    (sites,), (amounts,) = design
    used = int(design.is_used.sum())
    for slot in range(used):
        by_site = np.tensordot(amounts[slot], worth, 2)
        by_site[sites[:used]] = -np.inf
        around = space.layout.neighbours(sites[slot])
        best = around[np.argsort(-by_site[around])[:_NEIGHBOURS_TRIED]]
        yield moved(design, slot, np.union1d(best, [by_site.argmax()]))
        if used > 1:
            without = design.repeated(1)
            without.amounts[0, slot] = 0
            yield without

    values = worth[..., sites].transpose(2, 0, 1) / outlay.cohorts
    if (mean := np.average(np.abs(values), weights=amounts * outlay.cohorts)) > 0:
        tilts = np.reshape(_TILTS, (-1, 1, 1, 1)) * np.clip(values / mean - 1, -2, 2)
        yield Allocation(design.sites.repeat(len(_TILTS), 0), amounts * np.exp(tilts))
    if used < min(scope.slots, len(space.places)):
        elsewhere = np.tensordot(amounts.sum(axis=0), worth, 2)
        elsewhere[sites[:used]] = -np.inf
        design = moved(design, used, np.array([elsewhere.argmax()]))
        used += 1
    yield from _transfers(space, design, worth, outlay, used, scope.is_timing_free)


def resized(space: Allocations, design: Allocation, outlay: LinearCost, most: float) -> Allocation:
    """With less or more of each good, within the `most` outlay. Too much of one can do harm."""
    cohorts = np.eye(len(space.cohorts))
    factors = 1 + np.multiply.outer(np.subtract(_RESIZINGS, 1), cohorts).reshape(-1, len(cohorts))
    copies = design.repeated(len(factors))
    copies.amounts[:] *= factors[:, None, None]
    totals = np.minimum(space.spent(copies, outlay), most)
    return joined([space.spending(copies, outlay, totals), space.spending(design, outlay, most)])


def _transfers(
    space: Allocations,
    design: Allocation,
    worth: Floats,
    outlay: LinearCost,
    slots: int,
    is_free: bool,
) -> Iterator[Allocation]:
    """Move some of the outlay from one amount to another, where that promises most."""
    (sites,), (amounts,) = design
    slot, time, good = np.indices((slots, *amounts.shape[1:])).reshape(3, -1)
    weights = np.array(outlay.cohorts)[good]
    values = worth[time, good, sites[slot]] / weights
    held = amounts[slot, time, good] * weights
    room = (space.most - amounts.sum(axis=0))[time, good] * weights
    if not is_free:
        room *= amounts.any(axis=(0, 2))[time]
    givers = np.flatnonzero(held)[:, None]
    shares_supply = (time[givers] == time) & (good[givers] == good)
    movable = np.minimum(held[givers], np.where(shares_supply, np.inf, room))
    gains = movable * (values - values[givers])
    for best in np.argsort(-gains, axis=None)[: min(_TRANSFERS_TRIED, (gains > 0).sum())]:
        row, taker = np.unravel_index(best, gains.shape)
        sums = movable[row, taker] * np.array(_TRANSFER_SHARES)
        copies = design.repeated(len(sums))
        for end, sign in ((givers[row, 0], -1), (taker, 1)):
            copies.amounts[:, slot[end], time[end], good[end]] += sign * sums / weights[end]
        copies.amounts[copies.amounts < 1e-9 * amounts.max()] = 0
        yield copies
