"""The neighbourhoods of both site searches: a design at other sites and times, and sites to try.

A `design` here is an `Allocation` of one row, whose used slots come first. The results are batches,
which the caller still has to scale to a cost and to make valid.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from reserve_opt.arrays import Array, Ints
from reserve_opt.pareto import first_occurrences
from reserve_opt.problems.siting import Siting
from reserve_opt.spaces.allocations import Allocation, Allocations


class Scope(NamedTuple):
    """How many sites a local search may use, and whether it may add times to those in use."""

    slots: int = 1
    is_timing_free: bool = False


def joined(parts: Iterable[Allocation]) -> Allocation:
    sites, amounts = zip(*parts, strict=True)
    return Allocation(np.concatenate(sites), np.concatenate(amounts))


def moved(design: Allocation, slot: int, sites: Ints) -> Allocation:
    """Return the design with this slot at each of these sites."""
    copies = design.repeated(len(sites))
    copies.sites[:, slot] = sites
    return copies


def all_at(design: Allocation, sites: Ints) -> Allocation:
    """Return the design with all its amounts gathered at each of these sites."""
    gathered = np.zeros_like(design.amounts)
    gathered[:, 0] = design.amounts.sum(axis=1)
    return moved(Allocation(design.sites, gathered), 0, sites)


def with_extra_site(design: Allocation, sites: Ints) -> Allocation:
    """Return the design with each of these sites added, which gets the mean of its amounts."""
    used = int(design.is_used.sum())
    copies = moved(design, used, sites)
    copies.amounts[:, used] = design.amounts.sum(axis=1) / used
    return copies


def at_each_time(design: Allocation) -> Allocation:
    """Return the design with all its amounts gathered at each time."""
    times = design.amounts.shape[2]
    copies = design.repeated(times)
    copies.amounts[:] = design.amounts.sum(axis=2, keepdims=True) * np.eye(times)[:, None, :, None]
    return copies


def even_mixes(space: Allocations, sites: Ints) -> Allocation:
    """Return, for each site, a total of 1 there at the first time, in equal shares of cohorts."""
    design = space.unpack(space.empty_design)
    design.amounts[0, 0, 0] = 1 / len(space.cohorts)
    return moved(design, 0, sites)


def best_in_blocks(space: Allocations, siting: Siting, side: int) -> tuple[Ints, Ints]:
    """Return the number of each site's block, and the most suitable site of each, the best first.

    The layout's blocks of that side are cut wherever they span two components.
    """
    labels = space.layout.blocks(side) * (siting.components.max() + 1) + siting.components
    blocks = np.unique(labels, return_inverse=True)[1]
    return blocks, first_of_each(np.argsort(-siting.suitability, kind="stable"), blocks)


def stratified_sites(space: Allocations, siting: Siting, most: int) -> Ints:
    """Return the best site of each block, enlarging the blocks until no more than `most` remain.

    Blocks never span two components or two sites of a list, so there may still be more.
    """
    side = space.layout.stride
    while len(sites := best_in_blocks(space, siting, side)[1]) > most:
        if (side := side + 1 + side // 4) > np.ptp(space.places) + 1:
            break
    return sites


def first_of_each(ranking: Ints, groups: Array) -> Ints:
    """Return the first site in the ranking from each group. `groups` has a label for every site."""
    return ranking[np.sort(np.unique(groups[ranking], return_index=True)[1])]


def distinct(rows: Array) -> Array:
    return rows[first_occurrences(rows)]


def interleaved(lists: Sequence[Array]) -> Array:
    """Return the first of each list, then the second of each, and so on."""
    places = np.concatenate([np.arange(len(each)) for each in lists])
    return np.concatenate(lists)[np.argsort(places, kind="stable")]
