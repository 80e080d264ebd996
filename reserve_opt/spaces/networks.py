"""`Network`, the graph of planning units that searches on large maps work with.

Its nodes are items on a grid, with prices and locks, and its edges join those that touch. A choice
is a row of booleans, `chosen`, that includes the locked items. A *piece* is a connected component.
The network checks a choice against the limits, and builds one greedily, by region growing if it
must be connected.
"""

import functools
import heapq
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from reserve_opt.arrays import Array, Bools, Floats, Ints
from reserve_opt.backends.compiling import compiled
from reserve_opt.spaces.steiner import QUICK, Joining, SteinerProblem, join_locks

# Growing a choice from a seed may pass over the whole map, so the seeds are limited: to a few
# pieces of land and, in the search for the cheapest, to this many item visits in all.
_PIECES_TRIED = 3
_SEEDS_TIMES_ITEMS = 5_000_000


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
        connected: Whether a choice must be one piece.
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

    def pieces(self, chosen: Bools) -> Ints:
        """Return, for each chosen item in turn, the number of its piece, from 1."""
        return np.asarray(number_pieces(np.flatnonzero(chosen)[None], self.neighbours)[0])

    def allows(self, chosen: Bools) -> bool:
        return bool(
            int(np.count_nonzero(chosen)) in self.sizes
            and self.prices[chosen].sum() <= self.budget
            and chosen[self.locked].all()
            and (not self.connected or self.pieces(chosen).max() == 1)
        )

    def smoothed(self, values: Floats, width: int) -> Floats:
        """Return the mean over a square round each item. A gap counts as the greatest value."""
        on_grid = np.append(values, values.max())[self.grid]
        means = ndimage.uniform_filter(on_grid, width, mode="constant", cval=values.max())
        return np.asarray(means[self.grid < self.items])

    @functools.cached_property
    def must_join_locks(self) -> bool:
        """Whether the locked items lie apart, and a choice must be one piece."""
        return self.connected and bool(self.pieces(self.locked).max(initial=0) > 1)

    @functools.cached_property
    def joining(self) -> Joining:
        """How to join the locked items within the limits, where `must_join_locks`."""
        return join_locks(self._steiner, self.prices, self.budget, self.sizes, self._filled)

    def paths_between_locks(self, weights: Floats) -> Ints:
        """Return a Steiner tree of the locked items under these weights, whatever the limits."""
        return np.flatnonzero(self._steiner.tree(weights, QUICK).chosen)

    @property
    def taken_first(self) -> Ints:
        """The locked items, with the paths that join them if the choice must be one piece."""
        return np.flatnonzero(self.joining.tree if self.must_join_locks else self.locked)

    def taken(
        self,
        rank: Floats,
        budget: float = np.inf,
        seed: int | None = None,
        start: Ints | None = None,
    ) -> Ints:
        """Take items greedily by rising `rank` within the limits, and return them in that order.

        Those of the `start` come first, which by default are `taken_first`. A connected choice
        grows from them, or else from the `seed`. The budget may keep it short of the least size.
        """
        start = self.taken_first if start is None else start
        budget = min(budget, self.budget)
        if self.connected and not len(start):
            start = np.array([self.best_seed(rank, budget) if seed is None else seed])
        order = np.empty(0, np.int64) if self.connected else np.argsort(rank, kind="stable")
        limits = self.sizes[0], self.sizes[-1], float(budget)
        rank = np.asarray(rank, dtype=float)
        return np.asarray(
            _take(start, order, rank, self.neighbours, self.prices, self._by_price, *limits)
        )

    def marks(self, items: Ints) -> Bools:
        """Return the choice that holds just these items."""
        chosen = np.zeros(self.items, bool)
        chosen[items] = True
        return chosen

    def best_seed(self, rank: Floats, budget: float = np.inf, width: int = 3) -> int:
        """Return an affordable item amid low ranks, on a piece of land with room to grow."""
        return int(
            self._seed_order(rank, budget, width, min(self.sizes[-1], self._size_of_piece.max()))[0]
        )

    def seeds(self, rank: Floats, budget: float = np.inf) -> list[int | None]:
        """Return items to grow from: on the best and the largest pieces, and the cheapest one."""
        if not self.connected or self.locked.any():
            return [None]
        order = self._seed_order(rank, budget, 3, self.sizes[0])
        firsts = order[np.sort(np.unique(self._piece_of_item[order], return_index=True)[1])]
        firsts = firsts[self._size_of_piece[firsts] >= self.sizes[0]]
        roomiest = firsts[np.argsort(-self._size_of_piece[firsts], kind="stable")]
        found = [*firsts[:_PIECES_TRIED], *roomiest[:_PIECES_TRIED]]
        if self.sizes[0] > 1 and self.budget < np.inf:
            found.append(self._cheapest_seed)
        return list(dict.fromkeys(map(int, found)))

    def _seed_order(self, rank: Floats, budget: float, width: int, room: int) -> Ints:
        """Sort the items: those with room first, then the affordable, then by smoothed rank."""
        is_dear = self.prices > min(budget, self.budget) / self.sizes[0]
        return np.lexsort((self.smoothed(rank, width), is_dear, self._size_of_piece < room))

    @functools.cached_property
    def _cheapest_seed(self) -> int:
        """Of many places, that from which growing by the cheapest neighbour is cheapest."""
        size = self.sizes[0]
        order = self._seed_order(self.prices, np.inf, max(math.isqrt(size), 1), size)
        tried = order[: min(self.items, max(_SEEDS_TIMES_ITEMS // self.items, 1))]
        unlimited = replace(self, budget=np.inf, sizes=range(size, size + 1))
        grown = (unlimited.taken(self.prices, seed=seed) for seed in tried)
        costs = [self.prices[x].sum() if len(x) == size else np.inf for x in grown]
        return int(tried[np.argmin(costs)])

    @functools.cached_property
    def _by_price(self) -> Ints:
        return np.argsort(self.prices, kind="stable")

    @functools.cached_property
    def _piece_of_item(self) -> Ints:
        return self.pieces(np.ones(self.items, bool))

    @functools.cached_property
    def _size_of_piece(self) -> Ints:
        return np.bincount(self._piece_of_item)[self._piece_of_item]

    @functools.cached_property
    def _steiner(self) -> SteinerProblem:
        return SteinerProblem(self.neighbours, self.locked)

    def _filled(self, tree: Bools, rank: Floats) -> Bools:
        """Grow the tree to the least size, through its neighbours by rising `rank`."""
        size = self.sizes[0]
        grown = (rank, self.neighbours, self.prices, self._by_price, size, size, np.inf)
        return self.marks(_take(np.flatnonzero(tree), np.empty(0, np.int64), *grown))


@compiled()
def _take(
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
    is_met = np.zeros(none, np.bool_)
    taken = np.empty(none, np.int64)
    count = 0
    for item in start:
        is_taken[item] = True
        is_met[item] = True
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

    frontier = [(0.0, 0)][:0]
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
                    if other != none and not is_met[other]:
                        is_met[other] = True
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
def number_pieces(members: Ints, neighbours: Array) -> Ints:
    """Label each design's connected components from 1, by depth-first search. A gap gets 0."""
    none = len(neighbours) - 1
    labels = np.zeros(members.shape, np.int64)
    stack = np.empty(members.shape[1], np.int64)
    place = np.full(none + 1, -1)
    for design in range(len(members)):
        units = members[design]
        label = labels[design]
        place[units] = np.arange(len(units))
        pieces = 0
        for first in range(len(units)):
            if label[first] == 0 and units[first] != none:
                pieces += 1
                label[first] = pieces
                stack[0] = first
                height = 1
                while height:
                    height -= 1
                    for other in neighbours[units[stack[height]]]:
                        if other != none and place[other] >= 0 and label[place[other]] == 0:
                            label[place[other]] = pieces
                            stack[height] = place[other]
                            height += 1
        place[units] = -1
    return labels
