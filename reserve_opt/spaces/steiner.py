"""Node-weighted Steiner trees: the items of least toll that join all the locked ones.

The dynamic program of Dreyfus and Wagner is exact, and its work triples with each group of locked
items. With many groups or on a large map, a spanning tree of shortest paths is improved instead:
one part after another is taken out, and the few pieces that remain are joined again exactly.
"""

import heapq
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.cluster.hierarchy import DisjointSet
from scipy.sparse import csgraph

from reserve_opt.arrays import Array, Bools, Floats, Ints
from reserve_opt.backends.compiling import compiled

_HEAP_WORK = 150  # Of a step of Dijkstra's method, against one of merging two trees.
_WORK_FOR_AN_ITEM = 400  # What each part takes in passes over the whole map.
_LEAST_REGION = 1000  # Items round a part, through which its pieces may be joined again.
_REGION_FOR_AN_ITEM = 12


class Effort(NamedTuple):
    """The most work, in steps of about a nanosecond, and the pieces that are joined at a time."""

    work: float
    pieces: int


QUICK = Effort(1e8, 5)
USUAL = Effort(5e8, 6)
THOROUGH = Effort(5e9, 9)


class Tree(NamedTuple):
    """`chosen` includes the locked items. If it `is_exact`, no other tree has less toll."""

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
        self._groups = self._pieces(locked)

    @property
    def exact_work(self) -> float:
        groups = int(self._groups.max())
        return _work(groups, groups + int(np.count_nonzero(~self._locked)))

    def tree(self, tolls: Floats, effort: Effort = USUAL, start: Bools | None = None) -> Tree:
        """No worse than the `start`, if there is one."""
        tolls = np.where(self._locked, 0.0, tolls)
        if self.exact_work <= effort.work:
            return Tree(self._joined(self._groups, np.flatnonzero(~self._locked), tolls), True)
        graph = self._touching.astype(float)
        graph.data = tolls[graph.indices]
        start = self._spanning_tree(graph) if start is None else start
        return Tree(self._improved(start, graph, tolls, effort), False)

    def _pieces(self, chosen: Bools) -> Ints:
        """For each item the number of its piece, from 1, or 0 if it is not chosen."""
        members = np.flatnonzero(chosen)
        labels = np.zeros(self._items, np.int64)
        among = self._touching[members][:, members]
        labels[members] = 1 + csgraph.connected_components(among, directed=False)[1]
        return labels

    def _joined(self, pieces: Ints, region: Ints, tolls: Floats) -> Bools:
        """The pieces, each shrunk to one node, joined exactly through the items of the region."""
        count = int(pieces.max())
        node = pieces - 1
        node[region] = count + np.arange(len(region))
        items = np.flatnonzero(node >= 0)
        nodes = count + len(region)
        shrink = sparse.csr_array((np.ones(len(items)), (items, node[items])), (self._items, nodes))
        graph = sparse.csr_array(shrink.T @ self._touching @ shrink)
        is_used = _dreyfus_wagner(
            graph.indptr.astype(np.int64),
            graph.indices.astype(np.int64),
            np.append(np.zeros(count), tolls[region]),
            count,
        )
        chosen = pieces > 0
        chosen[region] = is_used[count:]
        return np.asarray(_without_dead_ends(chosen, self._locked, self._neighbours))

    def _spanning_tree(self, graph: Any) -> Bools:
        """Mehlhorn's: the shortest paths between groups whose nearest items touch."""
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

    def _improved(self, tree: Bools, graph: Any, tolls: Floats, effort: Effort) -> Bools:
        """Until no part gains from being joined again, or the work is spent."""
        random = np.random.default_rng(0)
        is_settled = self._locked.copy()
        work = 0.0
        while work < 4 * effort.work and len(waiting := np.flatnonzero(tree & ~is_settled)):
            paths = np.flatnonzero(tree & ~self._locked)
            steps = csgraph.dijkstra(graph, indices=random.choice(waiting), unweighted=True)
            nearest = paths[np.argsort(steps[paths], kind="stable")]
            pieces = self._without_first(nearest, tree, effort.pieces)
            part = np.flatnonzero(tree & (pieces == 0))
            region = self._region_round(part, pieces, graph, tolls)
            other = self._joined(pieces, region, tolls)
            work += _work(int(pieces.max()), len(region)) + _WORK_FOR_AN_ITEM * self._items
            is_settled[nearest[: 1 + len(part) // 4]] = True
            if tolls[other].sum() < tolls[tree].sum() * (1 - 1e-12):
                tree = other
                is_settled[region] = False
        return tree

    def _without_first(self, items: Ints, tree: Bools, most: int) -> Ints:
        """The pieces of the tree without as many of these items as leave at `most` that many."""

        def pieces_without(count: int) -> Ints:
            kept = tree.copy()
            kept[items[:count]] = False
            pieces = self._pieces(_without_dead_ends(kept, self._locked, self._neighbours))
            renumbered = np.zeros(pieces.max() + 1, np.int64)
            locks = np.unique(pieces[self._locked])  # A ring may be left that holds none.
            renumbered[locks] = 1 + np.arange(len(locks))
            return renumbered[pieces]

        fits, too_many = 1, len(items) + 1
        while too_many > fits + 1:
            middle = (fits + too_many) // 2
            if pieces_without(middle).max() <= most:
                fits = middle
            else:
                too_many = middle
        return pieces_without(fits)

    def _region_round(self, part: Ints, pieces: Ints, graph: Any, tolls: Floats) -> Ints:
        """The part itself, and the items outside the pieces that are cheapest to reach from it."""
        distance = csgraph.dijkstra(graph, indices=part, min_only=True, limit=tolls[part].sum())
        distance[part] = -1
        near = np.flatnonzero(np.isfinite(distance) & (pieces == 0))
        most = max(_LEAST_REGION, _REGION_FOR_AN_ITEM * len(part))
        return near[np.argsort(distance[near], kind="stable")[:most]]


def _work(terminals: int, nodes: int) -> float:
    sets = min(terminals - 1, 100)
    return nodes * (3.0**sets / 2 + _HEAP_WORK * 2.0**sets)


@compiled()
def _dreyfus_wagner(starts: Ints, others: Ints, tolls: Floats, terminals: int) -> Bools:
    """The nodes of the best tree that holds the first `terminals`, whose tolls are 0.

    `least_toll[held, node]` is that of a tree that holds the node and the terminals whose bits
    are set in `held`. Such a tree either forks at the node, or reaches it from a neighbour.
    """
    nodes = len(tolls)
    root = terminals - 1
    least_toll = np.full((1 << root, nodes), np.inf)
    before = np.full((1 << root, nodes), -1, np.int32)
    for terminal in range(root):
        least_toll[1 << terminal, terminal] = 0
    for held in range(1, 1 << root):
        best = least_toll[held]
        branch = (held - 1) & held
        while branch > held ^ branch:
            one, other = least_toll[branch], least_toll[held ^ branch]
            for node in range(nodes):
                best[node] = min(best[node], one[node] + other[node] - tolls[node])
            branch = (branch - 1) & held
        heap = [(best[node], node) for node in range(nodes) if best[node] < np.inf]
        heapq.heapify(heap)
        while heap:
            reached, node = heapq.heappop(heap)
            if reached == best[node]:
                for neighbour in others[starts[node] : starts[node + 1]]:
                    if reached + tolls[neighbour] < best[neighbour]:
                        best[neighbour] = reached + tolls[neighbour]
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
                both = least_toll[branch, node] + least_toll[held ^ branch, node]
                if both < least:
                    fork = branch
                    least = both
                branch = (branch - 1) & held
            waiting.append((fork, node))
            waiting.append((held ^ fork, node))
    return is_used


@compiled()
def _without_dead_ends(chosen: Bools, locked: Bools, neighbours: Array) -> Bools:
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
