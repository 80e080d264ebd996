"""Joins the locked items of a network at the least weight: a node-weighted Steiner tree.

The dynamic program of Dreyfus and Wagner (1971) is exact, but its work triples with each group of
locked items. With many groups or on a large map, the approximate tree of Mehlhorn (1988) is
improved by large-neighbourhood search instead: one part after another is taken out, and the few
connected components that remain are joined again exactly.

`join_locks` seeks a tree within both a budget and a size, or proves that one of them allows none.
It first tries a Lagrangian price on each item, and then randomly perturbed weights.
"""

import bisect
import heapq
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.cluster.hierarchy import DisjointSet
from scipy.sparse import csgraph

from reserve_opt.arrays import Array, Bools, Floats, Ints
from reserve_opt.backends.compiling import compiled

# Work is estimated and not timed, so that results do not depend on the machine.
_HEAP_WORK = 150  # The work of a step of Dijkstra's method, where a step of a tree merge is 1.
_WORK_FOR_AN_ITEM = 400  # What each part takes in passes over the whole map.
# A part is joined again through a region round it, which keeps the work independent of the map.
_LEAST_REGION = 1000
_REGION_FOR_AN_ITEM = 12
# Each try at a tree within both limits solves a Steiner problem, so the tries are capped: the
# steps of the Lagrangian price, and the perturbed weights, of which a small map can afford more.
_PRICE_STEPS = 8
_FEWEST_DRAWS = 3
_MOST_DRAWS = 100
_FILLINGS = 8  # The random orders in which each tree is grown to the least size.
_TIE_BREAK = 1e-6  # Of the price or the size. It only decides between trees that tie in the other.
_ROUNDING = 1e-12  # Sums that differ by a smaller share count as equal.


class Effort(NamedTuple):
    """The most work, in steps of about a nanosecond, and the components joined at a time."""

    work: float
    components: int


QUICK = Effort(1e8, 5)
USUAL = Effort(5e8, 6)
THOROUGH = Effort(5e9, 9)


class Tree(NamedTuple):
    """`chosen` includes the locked items. If it `is_exact`, no other tree weighs less."""

    chosen: Bools
    is_exact: bool


class SteinerProblem:
    """`neighbours` is as in a `Network`. Some path must join all the `locked` items."""

    def __init__(self, neighbours: Ints, locked: Bools) -> None:
        self._neighbours = neighbours
        self._locked = locked
        self._items = len(locked)
        first, side = np.nonzero(neighbours[:-1] < self._items)
        ends = first.astype(np.int32), neighbours[first, side].astype(np.int32)
        self._touching = sparse.csr_array((np.ones(len(first), bool), ends), (self._items,) * 2)
        self._groups = self._components(locked)

    @property
    def exact_work(self) -> float:
        groups = int(self._groups.max())
        return _work(groups, groups + int(np.count_nonzero(~self._locked)))

    def tree(self, weights: Floats, effort: Effort = USUAL, start: Bools | None = None) -> Tree:
        """Return an exact tree if the effort allows, and else one no worse than the `start`."""
        weights = np.where(self._locked, 0.0, weights)
        if self.exact_work <= effort.work:
            return Tree(self._joined(self._groups, np.flatnonzero(~self._locked), weights), True)
        graph = self._touching.astype(float)
        graph.data = weights[graph.indices]
        start = self._spanning_tree(graph) if start is None else start
        return Tree(self._improved(start, graph, weights, effort), False)

    def _components(self, chosen: Bools) -> Ints:
        """Return for each item the number of its component, from 1, or 0 if it is not chosen."""
        members = np.flatnonzero(chosen)
        labels = np.zeros(self._items, np.int64)
        among = self._touching[members][:, members]
        labels[members] = 1 + csgraph.connected_components(among, directed=False)[1]
        return labels

    def _joined(self, components: Ints, region: Ints, weights: Floats) -> Bools:
        """Contract each component to one node, and join them exactly through the region."""
        count = int(components.max())
        node = components - 1
        node[region] = count + np.arange(len(region))
        items = np.flatnonzero(node >= 0)
        nodes = count + len(region)
        shrink = sparse.csr_array((np.ones(len(items)), (items, node[items])), (self._items, nodes))
        graph = sparse.csr_array(shrink.T @ self._touching @ shrink)
        edges = graph.indptr.astype(np.int64), graph.indices.astype(np.int64)
        is_used = _dreyfus_wagner(*edges, np.append(np.zeros(count), weights[region]), count)
        chosen = components > 0
        chosen[region] = is_used[count:]
        return _without_dead_ends(chosen, self._locked, self._neighbours)

    def _spanning_tree(self, graph: Any) -> Bools:
        """Return Mehlhorn's tree: shortest paths between groups whose Voronoi regions touch."""
        joined = self._locked.copy()
        distance, before, source = csgraph.dijkstra(
            graph, indices=np.flatnonzero(joined), return_predecessors=True, min_only=True
        )
        group = np.where(source >= 0, self._groups[np.maximum(source, 0)], 0)
        pairs = np.array(self._touching.nonzero())
        bridges = pairs[:, group[pairs[0]] < group[pairs[1]]]
        bridges = bridges[:, np.argsort(distance[bridges].sum(axis=0), kind="stable")]
        shortest = np.sort(np.unique(group[bridges], axis=1, return_index=True)[1])
        tree = DisjointSet(range(self._groups.max() + 1))
        for ends in bridges.T[shortest]:
            if tree.merge(*group[ends].tolist()):
                for item in ends:
                    while item >= 0:
                        joined[item] = True
                        item = before[item]
        return joined

    def _improved(self, tree: Bools, graph: Any, weights: Floats, effort: Effort) -> Bools:
        """Take out and join again one part after another, until none gains or the work is spent."""
        random = np.random.default_rng(0)
        is_settled = self._locked.copy()
        work = 0.0
        while work < 4 * effort.work and len(waiting := np.flatnonzero(tree & ~is_settled)):
            paths = np.flatnonzero(tree & ~self._locked)
            steps = csgraph.dijkstra(graph, indices=random.choice(waiting), unweighted=True)
            nearest = paths[np.argsort(steps[paths], kind="stable")]
            components = self._without_first(nearest, tree, effort.components)
            part = np.flatnonzero(tree & (components == 0))
            region = self._region_round(part, components, graph, weights)
            other = self._joined(components, region, weights)
            work += _work(int(components.max()), len(region)) + _WORK_FOR_AN_ITEM * self._items
            is_settled[nearest[: 1 + len(part) // 4]] = True
            if weights[other].sum() < weights[tree].sum() * (1 - _ROUNDING):
                tree = other
                is_settled[region] = False
        return tree

    def _without_first(self, items: Ints, tree: Bools, most: int) -> Ints:
        """Remove as many of these items as leave at `most` so many components, and label those."""

        def components_without(count: int) -> Ints:
            kept = tree.copy()
            kept[items[:count]] = False
            components = self._components(_without_dead_ends(kept, self._locked, self._neighbours))
            renumbered = np.zeros(components.max() + 1, np.int64)
            locks = np.unique(components[self._locked])  # A cycle with no locked item may remain.
            renumbered[locks] = 1 + np.arange(len(locks))
            return renumbered[components]

        counts = range(len(items), 1, -1)
        too_many = bisect.bisect(counts, False, key=lambda n: components_without(n).max() <= most)
        return components_without(len(items) - too_many)

    def _region_round(self, part: Ints, components: Ints, graph: Any, weights: Floats) -> Ints:
        """Return the part, and the items outside the components that are nearest to it."""
        distance = csgraph.dijkstra(graph, indices=part, min_only=True, limit=weights[part].sum())
        distance[part] = -1
        near = np.flatnonzero(np.isfinite(distance) & (components == 0))
        most = max(_LEAST_REGION, _REGION_FOR_AN_ITEM * len(part))
        return near[np.argsort(distance[near], kind="stable")[:most]]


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
    """Try the cheapest tree, trees between that and the shortest, and then the shortest.

    `filled` grows a tree to the least size, through its neighbours in the order of a rank.
    """
    typical = float(np.median(prices)) or 1.0

    def fitting(tree: Bools, rank: Floats = prices) -> Joining | None:
        plan = filled(tree, rank)
        fits = int(plan.sum()) in sizes and prices[plan].sum() <= budget
        return Joining(tree, plan) if fits else None

    def least(values: Floats, weights: Floats, most: float) -> Tree:
        """Return a tree of low `values`, with more effort and no tie-break if it passes `most`."""
        tree = problem.tree(weights)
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
            for rank in (prices, *ranks):
                if found := fitting(tree, rank):
                    return found
    return fitting(shortest) or Joining(shortest)


def _trade_offs(
    problem: SteinerProblem, prices: Floats, long: Bools, short: Bools, most: int
) -> Iterator[Bools]:
    """Yield trees between a cheap one that may be too `long`, and a `short` but dear one."""
    multiplier = 0.0
    for _ in range(_PRICE_STEPS if long.sum() > most else 0):
        # At this Lagrangian price on each item the two tie, so any tree between them wins.
        multiplier = max((prices[short].sum() - prices[long].sum()) / (long.sum() - short.sum()), 0)
        tree = problem.tree(prices + multiplier).chosen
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
        yield problem.tree(np.maximum((prices + multiplier) * noise - saving, 0)).chosen


def _work(terminals: int, nodes: int) -> float:
    sets = min(terminals - 1, 100)
    return nodes * (3.0**sets / 2 + _HEAP_WORK * 2.0**sets)


@compiled()
def _dreyfus_wagner(starts: Ints, others: Ints, weights: Floats, terminals: int) -> Bools:
    """Return the nodes of the best tree that holds the first `terminals`, whose weights are 0.

    `least_weight[held, node]` is that of a tree that holds the node and the terminals whose bits
    are set in `held`. Such a tree either forks at the node, or reaches it from a neighbour.
    """
    nodes = len(weights)
    root = terminals - 1
    least_weight = np.full((1 << root, nodes), np.inf)
    before = np.full((1 << root, nodes), -1, np.int32)
    for terminal in range(root):
        least_weight[1 << terminal, terminal] = 0
    for held in range(1, 1 << root):
        best = least_weight[held]
        branch = (held - 1) & held
        while branch > held ^ branch:
            one, other = least_weight[branch], least_weight[held ^ branch]
            for node in range(nodes):
                best[node] = min(best[node], one[node] + other[node] - weights[node])
            branch = (branch - 1) & held
        heap = [(best[node], node) for node in range(nodes) if best[node] < np.inf]
        heapq.heapify(heap)
        while heap:
            reached, node = heapq.heappop(heap)
            if reached == best[node]:
                for neighbour in others[starts[node] : starts[node + 1]]:
                    if reached + weights[neighbour] < best[neighbour]:
                        best[neighbour] = reached + weights[neighbour]
                        before[held, neighbour] = node
                        heapq.heappush(heap, (best[neighbour], neighbour))

    is_used = np.zeros(nodes, np.bool_)
    waiting = [((1 << root) - 1, root)]
    while waiting:
        held, node = waiting.pop()
        is_used[node] = True
        if before[held, node] >= 0:
            waiting.append((held, np.int64(before[held, node])))  # type: ignore[arg-type]
        elif held & (held - 1):
            branch = (held - 1) & held
            fork = branch
            least = np.inf
            while branch > held ^ branch:
                both = least_weight[branch, node] + least_weight[held ^ branch, node]
                if both < least:
                    fork = branch
                    least = both
                branch = (branch - 1) & held
            waiting.append((fork, node))
            waiting.append((held ^ fork, node))
    return is_used


@compiled()
def _without_dead_ends(chosen: Bools, locked: Bools, neighbours: Array) -> Bools:
    """Prune every branch that ends in an item which is not locked."""
    kept = np.append(chosen, False)
    for first in np.flatnonzero(chosen & ~locked):
        item = int(first)
        while item < len(chosen) and kept[item] and not locked[item]:
            touching = 0
            following = len(chosen)
            for other in neighbours[item]:
                if kept[other] and other != following:
                    touching += 1
                    following = other
            if touching > 1:
                break
            kept[item] = False
            item = following
    return kept[:-1]
