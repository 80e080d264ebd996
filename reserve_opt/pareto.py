"""Pareto fronts: non-dominated sorting, thinning, hypervolume, and the archive of a search.

As in pymoo, X holds the designs, F their objectives and G their constraints, with a row for each
design. All objectives are minimized. moocore does the sorting and the hypervolumes.
"""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import moocore
import numpy as np

from reserve_opt.arrays import Array, Floats, Ints, State

MOST_EXACT_OBJECTIVES = 5  # The work of an exact hypervolume grows exponentially with them.
# The hypervolume's reference point lies beyond the worst value, 1, so that a front's ends count.
_REFERENCE = 1.1


@dataclass(frozen=True, eq=False)
class Batch:
    """Evaluated designs, which are feasible where all G ≤ 0. Adding batches joins their rows."""

    X: Array
    F: Floats
    G: Floats

    @cached_property
    def violation(self) -> Floats:
        """Each design's sum of positive G. It is 0 if feasible, and infinite with any NaN."""
        excess = np.maximum(self.G, 0)
        total = excess[:, 0] if excess.shape[1] == 1 else excess.sum(axis=1)
        # Annealing asks this of one design at a time, where a count is far quicker than a sum.
        if np.count_nonzero(np.isnan(total)) or np.count_nonzero(np.isnan(self.F)):
            total[np.isnan(total) | np.isnan(self.F).any(axis=1)] = np.inf
        return total

    def __len__(self) -> int:
        return len(self.X)

    def __getitem__(self, rows: Array | slice) -> Self:
        return type(self)(self.X[rows], self.F[rows], self.G[rows])

    def __add__(self, other: Self) -> Self:
        pairs = ((self.X, other.X), (self.F, other.F), (self.G, other.G))
        return type(self)(*map(np.concatenate, pairs))

    def state(self) -> State:
        return {"X": self.X, "F": self.F, "G": self.G}


def ranks(F: Floats) -> Ints:
    """Return 0 for the Pareto front, 1 for the front of the rest, and so on. Ties share a rank."""
    if F.shape[1] == 1:
        return np.unique(F[:, 0], return_inverse=True)[1]
    distinct, which = _distinct_rows(F)
    return moocore.pareto_rank(distinct)[which] if len(F) else which


def near_front(F: Floats, share: float) -> Array:
    """Find the rows within that share of some point of the front, in every objective."""
    near = np.zeros(len(F), dtype=bool)
    for point in np.unique(F[ranks(F) == 0], axis=0):
        near |= (point + share * np.abs(point) >= F).all(axis=1)
    return near


def first_occurrences(X: Array) -> Ints:
    """Return the index at which each distinct row first occurs."""
    seen: dict[bytes, int] = {}
    for index, row in enumerate(X):
        seen.setdefault(row.tobytes(), index)
    return np.fromiter(seen.values(), dtype=np.int64, count=len(seen))


def places_among_ties(F: Floats) -> Ints:
    """Return, for each row, the number of equal rows before it."""
    which = _distinct_rows(F)[1]
    order = np.argsort(which, kind="stable")
    places = np.empty(len(F), dtype=np.int64)
    places[order] = np.arange(len(F)) - np.searchsorted(which[order], which[order])
    return places


def spread_out(F: Floats, count: int) -> Ints:
    """Pick up to `count` rows by farthest-point sampling.

    It starts from the best row in each objective, and the best in their sum.
    """
    if len(F) <= count:
        return np.arange(len(F))
    # Positions in each objective's order, so that one long tail cannot claim most of the rows.
    scaled = np.argsort(np.argsort(F, axis=0, kind="stable"), axis=0) / len(F) + unit_scaled(F)
    chosen = list(dict.fromkeys([*F.argmin(axis=0), F.sum(axis=1).argmin()]))[:count]
    distance = np.abs(scaled[:, None] - scaled[chosen]).sum(axis=2).min(axis=1)
    while len(chosen) < count:
        chosen.append(distance.argmax())
        distance = np.minimum(distance, np.abs(scaled - scaled[chosen[-1]]).sum(axis=1))
    return np.sort(chosen)


def hypervolume_subset(F: Floats, count: int) -> Ints:
    """Thin a front to `count` rows, by dropping the least contributor to its hypervolume in turn.

    The ends stay. Unlike `spread_out`, this prefers the better of two rows that lie close together.
    """
    if len(F) <= count or not 1 < F.shape[1] <= 3:
        return spread_out(F, count)
    scaled = unit_scaled(F)
    rows = np.arange(len(F))
    while len(rows) > count:
        shares = moocore.hv_contributions(scaled[rows], ref=[_REFERENCE] * F.shape[1])
        shares[scaled[rows].argmin(axis=0)] = np.inf
        rows = np.delete(rows, shares.argmin())
    return rows


def unit_scaled(F: Floats) -> Floats:
    """Scale each objective from 0 at its best to 1 at its worst. A constant one becomes 0."""
    span = np.ptp(F, axis=0)
    return (F - F.min(axis=0)) / np.where(span > 0, span, 1)


def hypervolume(scaled: Floats) -> float:
    """Return the hypervolume of objectives scaled from 0 to 1. For many, it is an estimate."""
    corner = [_REFERENCE] * scaled.shape[1]
    if scaled.shape[1] > MOST_EXACT_OBJECTIVES:
        return float(moocore.hv_approx(scaled, ref=corner, nsamples=2**14, method="Rphi-FWE+"))
    return float(moocore.hypervolume(scaled, ref=corner))


def _distinct_rows(F: Floats) -> tuple[Floats, Ints]:
    """Return the distinct rows, and for each row of F its index among them."""
    order = np.lexsort(F.T)
    is_new = np.ones(len(F), dtype=bool)
    is_new[1:] = (F[order[1:]] != F[order[:-1]]).any(axis=1)
    which = np.empty(len(F), dtype=np.int64)
    which[order] = np.cumsum(is_new) - 1
    return F[order[is_new]], which


class Archive:
    """Keeps the first `depth` fronts of all feasible designs, and the `misses` least infeasible.

    Up to `ties` designs may have equal objectives. Once it holds over twice its `capacity`, it is
    thinned to that by `spread_out`.
    """

    def __init__(
        self, depth: int = 1, ties: int = 1, misses: int = 1, capacity: int | None = None
    ) -> None:
        self.depth = depth
        self.ties = ties
        self.misses = misses
        self.capacity = capacity
        self._kept: Batch | None = None
        self._missed: Batch | None = None

    def add(self, batch: Batch) -> None:
        violation = batch.violation
        if self._kept is None or self._missed is None:
            self._kept = self._missed = batch[:0]
        if np.count_nonzero(arriving := self._may_enter(batch.F) & (violation == 0)):
            self._kept = self._survivors(self._kept + batch[arriving])
        if self.misses > 1 or not len(self._kept):
            pool = self._missed + batch[violation > 0]
            pool = pool[np.argsort(pool.violation, kind="stable")[: 4 * self.misses]]
            self._missed = pool[first_occurrences(pool.X)[: self.misses]]

    @property
    def is_new(self) -> bool:
        return self._kept is None

    @property
    def feasible(self) -> Batch:
        assert self._kept is not None, "nothing has been added"
        return self._kept

    @property
    def nearest_misses(self) -> Batch:
        assert self._missed is not None, "nothing has been added"
        return self._missed

    @property
    def best(self) -> Batch:
        """The front or, while nothing is feasible, the nearest miss."""
        if not len(self.feasible):
            return self.nearest_misses[:1]
        return self.feasible if self.depth == 1 else self.feasible[ranks(self.feasible.F) == 0]

    def state(self) -> State:
        if self.is_new:
            return {}
        return {"kept": self.feasible.state(), "missed": self.nearest_misses.state()}

    def restore(self, state: State) -> None:
        if state:
            self._kept = Batch(**state["kept"])
            self._missed = Batch(**state["missed"])

    def _may_enter(self, F: Floats) -> Array:
        """Rule out designs cheaply, which spares most steps of a single objective the merge."""
        if self.depth == 1 and F.shape[1] == 1 and len(self.feasible):
            return F[:, 0] <= self.feasible.F[0, 0]
        return np.ones(len(F), dtype=bool)

    def _survivors(self, pool: Batch) -> Batch:
        rows = np.flatnonzero(ranks(pool.F) < self.depth)
        if self.ties > 1:
            rows = rows[first_occurrences(pool.X[rows])]
            # Order by a hash, since the first ties of an enumeration lie in one part of a map.
            rows = rows[np.argsort([zlib.crc32(x.tobytes()) for x in pool.X[rows]], kind="stable")]
        rows = np.sort(rows[places_among_ties(pool.F[rows]) < self.ties])
        if self.capacity and len(rows) > 2 * self.capacity:
            rows = rows[spread_out(pool.F[rows], self.capacity)]
        return pool[rows]


def quartiles(values: Floats) -> Floats:
    """Return the lower quartile, median and upper quartile along the first axis.

    Each is one of the values, or for the median the mean of two, so infinities do no harm.
    """
    ordered = np.sort(values, axis=0)
    count = len(values)
    median = (ordered[(count - 1) // 2] + ordered[count // 2]) / 2
    return np.array([ordered[(count - 1) // 4], median, ordered[-1 - (count - 1) // 4]])


def attainment(fronts: Sequence[Floats]) -> tuple[Floats, Floats]:
    """Return the quartile attainment surfaces of several fronts of two objectives.

    These are each value of the first objective, and the `quartiles` of the best second that the
    fronts reach up to there. A front that reaches nothing counts as infinite.
    """
    across = np.unique(np.concatenate([F[:, 0] for F in fronts]))
    reached = []
    for F in fronts:
        ordered = F[np.argsort(F[:, 0])]
        best = np.minimum.accumulate(np.append(np.inf, ordered[:, 1]))
        reached.append(best[np.searchsorted(ordered[:, 0], across, "right")])
    return across, quartiles(np.array(reached))
