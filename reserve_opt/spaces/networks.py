"""`Network`, the graph of planning units that searches on large maps work with, and its space.

Its nodes are items on a grid, with prices and locks, and its edges join those that touch. A choice
is a row of booleans, `chosen`, that includes the locked items. The network checks a choice against
the limits, and builds one greedily, by region growing if it must be connected.
"""

import functools
import heapq
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import ndimage

from reserve_opt.arrays import Array, Bools, Floats, Ints
from reserve_opt.backends.compiling import compiled
from reserve_opt.spaces.steiner import QUICK, Joining, SteinerProblem, join_locks
from reserve_opt.spaces.subsets import Limits, Subsets

# Growing a choice from a seed may pass over the whole map, so the seeds are limited: to a few
# connected components and, in the search for the cheapest, to this many item visits in all.
_COMPONENTS_TRIED = 3
_SEEDS_TIMES_ITEMS = 5_000_000
# Up to this many members times items, designs are built member by member, as in any `Subsets`.
_SMALL = 20_000
_TRIES = 4  # Each leans more towards cheap items, until the price all but decides the order.


class Sum(NamedTuple):
    """An objective that adds a value for each chosen item, and one for each pair that touches."""

    items: Floats
    pair: float = 0.0

    def times(self, factor: float) -> "Sum":
        return Sum(self.items * factor, self.pair * factor)

    def plus(self, other: "Sum") -> "Sum":
        return Sum(self.items + other.items, self.pair + other.pair)


@dataclass(frozen=True, eq=False)
class Network:
    """The items, their adjacency, and the limits on a choice of them.

    Attributes:
        positions: The row and the column of each item.
        neighbours: The items below, right of, above and left of each. The number `items` stands
            for none, and has a last row of its own.
        locked: The items that every choice must hold.
        sizes: The numbers of items that a choice may have.
        prices: The price of each item.
        budget: The limit on the sum of the prices.
        connected: Whether a choice must be connected.
    """

    positions: Ints
    neighbours: Ints
    locked: Bools
    sizes: range
    prices: Floats
    budget: float
    connected: bool

    @property
    def items(self) -> int:
        return len(self.positions)

    @functools.cached_property
    def pairs(self) -> Ints:
        """Each two items that touch, once, of shape (2, pairs)."""
        first, side = np.nonzero(self.neighbours[:-1, :2] < self.items)
        return np.array([first, self.neighbours[first, side]])

    @functools.cached_property
    def grid(self) -> Ints:
        """The item at each place of the box round them all, or else `items`."""
        places = self.positions - self.positions.min(axis=0)
        grid = np.full(places.max(axis=0) + 1, self.items)
        grid[*places.T] = np.arange(self.items)
        return grid

    def total(self, of: Sum, chosen: Bools) -> float:
        touching = np.count_nonzero(chosen[self.pairs[0]] & chosen[self.pairs[1]]) if of.pair else 0
        return float(of.items[chosen].sum() + of.pair * touching)

    def chosen_neighbours(self, chosen: Bools) -> Ints:
        """Return how many of each item's neighbours are chosen."""
        return np.asarray(np.append(chosen, False)[self.neighbours[:-1]].sum(axis=1))

    def components(self, chosen: Bools) -> Ints:
        """Return, for each chosen item in turn, the number of its connected component, from 1."""
        return np.asarray(label_components(np.flatnonzero(chosen)[None], self.neighbours)[0])

    def allows(self, chosen: Bools) -> bool:
        return bool(
            int(np.count_nonzero(chosen)) in self.sizes
            and self.prices[chosen].sum() <= self.budget
            and chosen[self.locked].all()
            and (not self.connected or self.components(chosen).max() == 1)
        )

    def smoothed(self, values: Floats, width: int) -> Floats:
        """Return the mean over a square round each item. A gap counts as the greatest value."""
        on_grid = np.append(values, values.max())[self.grid]
        means = ndimage.uniform_filter(on_grid, width, mode="constant", cval=values.max())
        return np.asarray(means[self.grid < self.items])

    @functools.cached_property
    def must_join_locks(self) -> bool:
        """Whether the locked items lie apart, and a choice must be connected."""
        return self.connected and bool(self.components(self.locked).max(initial=0) > 1)

    @functools.cached_property
    def joining(self) -> Joining:
        """How to join the locked items within the limits, where `must_join_locks`."""
        return join_locks(self._steiner, self.prices, self.budget, self.sizes, self._filled)

    def paths_between_locks(self, weights: Floats) -> Ints:
        """Return a Steiner tree of the locked items under these weights, whatever the limits."""
        return np.flatnonzero(self._steiner.tree(weights, QUICK).chosen)

    @property
    def required(self) -> Ints:
        """The locked items, with the paths that join them if the choice must be connected."""
        return np.flatnonzero(self.joining.tree if self.must_join_locks else self.locked)

    def greedy_order(
        self,
        rank: Floats,
        budget: float = np.inf,
        seed: int | None = None,
        start: Ints | None = None,
    ) -> Ints:
        """Take items greedily by rising `rank` within the limits, and return them in that order.

        Those of the `start` come first, which by default are the `required`. A connected choice
        grows from them, or else from the `seed`. The budget may keep it short of the least size.
        """
        start = self.required if start is None else start
        budget = min(budget, self.budget)
        if self.connected and not len(start):
            start = np.array([self.best_seed(rank, budget) if seed is None else seed])
        order = np.empty(0, np.int64) if self.connected else np.argsort(rank, kind="stable")
        limits = self.sizes[0], self.sizes[-1], float(budget)
        rank = np.asarray(rank, dtype=float)
        return _greedy_order(
            start, order, rank, self.neighbours, self.prices, self._by_price, *limits
        )

    def mask(self, items: Ints) -> Bools:
        """Return the choice that holds just these items."""
        chosen = np.zeros(self.items, bool)
        chosen[items] = True
        return chosen

    def best_seed(self, rank: Floats, budget: float = np.inf, width: int = 3) -> int:
        """Return an affordable item amid low ranks, in a component with room to grow."""
        room = min(self.sizes[-1], self._component_size.max())
        return int(self._seed_order(rank, budget, width, room)[0])

    def seeds(self, rank: Floats, budget: float = np.inf) -> list[int | None]:
        """Return items to grow from: in the best and the largest components, and the cheapest."""
        if not self.connected or self.locked.any():
            return [None]
        order = self._seed_order(rank, budget, 3, self.sizes[0])
        firsts = order[np.sort(np.unique(self._component_of[order], return_index=True)[1])]
        firsts = firsts[self._component_size[firsts] >= self.sizes[0]]
        roomiest = firsts[np.argsort(-self._component_size[firsts], kind="stable")]
        found = [*firsts[:_COMPONENTS_TRIED], *roomiest[:_COMPONENTS_TRIED]]
        if self.sizes[0] > 1 and self.budget < np.inf:
            found.append(self._cheapest_seed)
        return list(dict.fromkeys(map(int, found)))

    def _seed_order(self, rank: Floats, budget: float, width: int, room: int) -> Ints:
        """Sort the items: those with room first, then the affordable, then by smoothed rank."""
        is_dear = self.prices > min(budget, self.budget) / self.sizes[0]
        return np.lexsort((self.smoothed(rank, width), is_dear, self._component_size < room))

    @functools.cached_property
    def _cheapest_seed(self) -> int:
        """The seed, of many tried, from which growing by the cheapest neighbour costs least."""
        size = self.sizes[0]
        order = self._seed_order(self.prices, np.inf, max(math.isqrt(size), 1), size)
        tried = order[: min(self.items, max(_SEEDS_TIMES_ITEMS // self.items, 1))]
        unlimited = replace(self, budget=np.inf, sizes=range(size, size + 1))
        grown = (unlimited.greedy_order(self.prices, seed=seed) for seed in tried)
        costs = [self.prices[x].sum() if len(x) == size else np.inf for x in grown]
        return int(tried[np.argmin(costs)])

    @functools.cached_property
    def _by_price(self) -> Ints:
        return np.argsort(self.prices, kind="stable")

    @functools.cached_property
    def _component_of(self) -> Ints:
        return self.components(np.ones(self.items, bool))

    @functools.cached_property
    def _component_size(self) -> Ints:
        return np.bincount(self._component_of)[self._component_of]

    @functools.cached_property
    def _steiner(self) -> SteinerProblem:
        return SteinerProblem(self.neighbours, self.locked)

    def _filled(self, tree: Bools, rank: Floats) -> Bools:
        """Grow the tree to the least size, through its neighbours by rising `rank`."""
        size = self.sizes[0]
        grown = (rank, self.neighbours, self.prices, self._by_price, size, size, np.inf)
        return self.mask(_greedy_order(np.flatnonzero(tree), np.empty(0, np.int64), *grown))


class NetworkSubsets(Subsets):
    """`Subsets` of a `Network`'s items, whose sampling stays quick when thousands are chosen.

    A design is a row of the numbers of those chosen items that are not locked.
    """

    network: Network
    free: Ints  # The network's number for each item of the space.

    @classmethod
    def of(cls, network: Network, limits: Limits | None) -> Self:
        locked = int(network.locked.sum())
        most = network.sizes[-1] - locked
        free = np.flatnonzero(~network.locked)[: None if most else 0]
        least = network.sizes[0] - locked
        space = cls(network.positions[free], max(most, 1), least=least, limits=limits)
        vars(space).update(network=network, free=free)
        return space

    @property
    def is_proven_empty(self) -> bool:
        """Whether it is known that no design keeps to the limits."""
        return self.network.must_join_locks and self.network.joining.is_impossible

    def chosen(self, x: Ints) -> Bools:
        """Return one design as a choice in the network."""
        chosen = self.network.locked.copy()
        chosen[self.free[x[x < self.items]]] = True
        return chosen

    def design(self, chosen: Bools) -> Ints:
        """Return the inverse of `chosen`."""
        members = np.flatnonzero(chosen[self.free])[: self.size]
        x = np.full(self.size, self.items)
        x[: len(members)] = members
        return x

    def sample(self, count: int, random: np.random.Generator) -> Ints:
        if self.size * self.items <= _SMALL:
            return super().sample(count, random)
        drawn = [self._drawn(random) for _ in range(count)]
        return self.repair(np.reshape(drawn, (count, self.size)))

    def _drawn(self, random: np.random.Generator) -> Ints:
        """Take items in a random order, up to a random share of the budget."""
        network = self.network
        spent = network.prices[network.locked].sum()
        share = random.random() if len(self.sizes) > 1 else 1
        budget = spent + share * (network.budget - spent)
        for attempt in range(_TRIES):
            # A tight budget may need a choice that leans towards cheap items.
            rank: Floats = random.random(network.items) * network.prices**attempt
            chosen = network.mask(network.greedy_order(rank, budget if attempt == 0 else np.inf))
            if network.allows(chosen):
                return self.design(chosen)
        plan = network.joining.plan if network.must_join_locks else None
        return self.design(chosen if plan is None else plan)

    def _extended(self, chosen: Ints, size: int, rank_at: Callable[[int], Floats]) -> Ints:
        """Start again from the Steiner tree if a new design fails to join the locked items."""
        design = super()._extended(chosen, size, rank_at)
        network = self.network
        if len(chosen) or not network.must_join_locks or self.allows(design[None])[0]:
            return design
        if (plan := network.joining.plan) is None:
            return design
        paths = np.flatnonzero(network.joining.tree[self.free])
        design = super()._extended(paths, size, rank_at)
        return design if self.allows(design[None])[0] else self.design(plan)


@compiled()
def _greedy_order(
    start: Ints,
    order: Ints,
    rank: Floats,
    neighbours: Ints,
    prices: Floats,
    by_price: Ints,
    least: int,
    most: int,
    budget: float,
) -> Ints:
    """Return the `start` and the items that are then taken, from `least` to `most` in all.

    They come in the `order` or, if that is empty, by the least rank among the items that touch.
    """
    none = len(prices)
    is_taken = np.zeros(none, np.bool_)
    is_seen = np.zeros(none, np.bool_)
    taken = np.empty(none, np.int64)
    count = 0
    for item in start:
        is_taken[item] = True
        is_seen[item] = True
        taken[count] = item
        count += 1
        budget -= prices[item]

    # Money is set aside for the cheapest items that would make up the least size.
    is_reserved = np.zeros(none, np.bool_)
    reserved = 0
    dearest = -1
    while count + reserved < least:
        dearest += 1
        if not is_taken[by_price[dearest]]:
            is_reserved[by_price[dearest]] = True
            budget -= prices[by_price[dearest]]
            reserved += 1

    frontier = [(0.0, 0)][:0]  # An empty list, whose type Numba can infer.
    grown = 0
    place = 0
    while count < most:
        if len(order):
            if place == none:
                break
            item = order[place]
            place += 1
        else:
            while grown < count:
                for other in neighbours[taken[grown]]:
                    if other != none and not is_seen[other]:
                        is_seen[other] = True
                        heapq.heappush(frontier, (rank[other], other))
                grown += 1
            if not frontier:
                break
            item = heapq.heappop(frontier)[1]
        while reserved and not is_reserved[by_price[dearest]]:
            dearest -= 1
        replaced = item if is_reserved[item] or not reserved else by_price[dearest]
        extra = prices[item] - (prices[replaced] if reserved else 0.0)
        if is_taken[item] or (extra > budget and not is_reserved[item]):
            continue
        if reserved:
            is_reserved[replaced] = False
            reserved -= 1
        budget -= extra
        is_taken[item] = True
        taken[count] = item
        count += 1
    return taken[:count]


@compiled()
def count_pairs(members: Ints, neighbours: Array) -> Ints:
    """Count the pairs that touch in each row of items. An empty place holds the item count."""
    none = len(neighbours) - 1
    is_member = np.zeros(none + 1, np.bool_)
    counts = np.zeros(len(members), np.int64)
    for design in range(len(members)):
        for item in members[design]:
            is_member[item] = item != none
        for item in members[design]:
            below, right = neighbours[item, 0], neighbours[item, 1]
            counts[design] += int(is_member[below]) + int(is_member[right])
        for item in members[design]:
            is_member[item] = False
    return counts


@compiled()
def label_components(members: Ints, neighbours: Array) -> Ints:
    """Label each design's connected components from 1, by depth-first search. A gap gets 0."""
    none = len(neighbours) - 1
    labels = np.zeros(members.shape, np.int64)
    stack = np.empty(members.shape[1], np.int64)
    place = np.full(none + 1, -1)
    for design in range(len(members)):
        units = members[design]
        label = labels[design]
        place[units] = np.arange(len(units))
        count = 0
        for first in range(len(units)):
            if label[first] == 0 and units[first] != none:
                count += 1
                label[first] = count
                stack[0] = first
                height = 1
                while height:
                    height -= 1
                    for other in neighbours[units[stack[height]]]:
                        if other != none and place[other] >= 0 and label[place[other]] == 0:
                            label[place[other]] = count
                            stack[height] = place[other]
                            height += 1
        place[units] = -1
    return labels
