"""Keeping the best of a stream of designs. All objectives are minimized."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import moocore
import numpy as np

from reserve_opt.arrays import Array, Floats, Ints, State

MOST_EXACT_OBJECTIVES = 5  # The work of an exact hypervolume grows exponentially with them.


@dataclass(frozen=True, eq=False)
class Batch:
    """Designs with pymoo's objectives F and constraints G, feasible at G ≤ 0. One row each."""

    X: Array
    F: Floats
    G: Floats

    @cached_property
    def violation(self) -> Floats:
        """Zero where a design is feasible. A design with a NaN never is."""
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
    """0 for the Pareto front, 1 for the front of the rest, and so on. Ties share a rank."""
    if F.shape[1] == 1:
        return np.unique(F[:, 0], return_inverse=True)[1]
    distinct, which = _distinct_rows(F)
    return moocore.pareto_rank(distinct)[which] if len(F) else which


def near_front(F: Floats, share: float) -> Array:
    """Which rows are within that share of some point of the front, in every objective."""
    near = np.zeros(len(F), dtype=bool)
    for leader in np.unique(F[ranks(F) == 0], axis=0):
        near |= (leader + share * np.abs(leader) >= F).all(axis=1)
    return near


def first_occurrences(X: Array) -> Ints:
    """The index of each distinct row."""
    seen: dict[bytes, int] = {}
    for index, row in enumerate(X):
        seen.setdefault(row.tobytes(), index)
    return np.fromiter(seen.values(), dtype=np.int64, count=len(seen))


def places_among_ties(F: Floats) -> Ints:
    """For each row, the number of equal rows before it."""
    which = _distinct_rows(F)[1]
    order = np.argsort(which, kind="stable")
    places = np.empty(len(F), dtype=np.int64)
    places[order] = np.arange(len(F)) - np.searchsorted(which[order], which[order])
    return places


def spread_out(F: Floats, count: int) -> Ints:
    """Up to `count` rows, far apart, with the best in each objective and in their sum."""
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


def most_telling(F: Floats, count: int) -> Ints:
    """Up to `count` rows of a front: its ends, and those that add most to its hypervolume.

    Unlike `spread_out`, this prefers the better of two rows that lie close together.
    """
    if len(F) <= count or not 1 < F.shape[1] <= 3:
        return spread_out(F, count)
    scaled = unit_scaled(F)
    rows = np.arange(len(F))
    while len(rows) > count:
        shares = moocore.hv_contributions(scaled[rows], ref=[1.1] * F.shape[1])
        shares[scaled[rows].argmin(axis=0)] = np.inf
        rows = np.delete(rows, shares.argmin())
    return rows


def unit_scaled(F: Floats) -> Floats:
    """Each objective from 0 at its best to 1 at its worst; 0 if it is constant."""
    span = np.ptp(F, axis=0)
    return (F - F.min(axis=0)) / np.where(span > 0, span, 1)


def hypervolume(scaled: Floats) -> float:
    """For objectives on a scale of 0 to 1. The corner at 1.1 lets the ends of a front count."""
    corner = [1.1] * scaled.shape[1]
    if scaled.shape[1] > MOST_EXACT_OBJECTIVES:
        return float(moocore.hv_approx(scaled, ref=corner, nsamples=2**14, method="Rphi-FWE+"))
    return float(moocore.hypervolume(scaled, ref=corner))


def _distinct_rows(F: Floats) -> tuple[Floats, Ints]:
    order = np.lexsort(F.T)
    is_new = np.ones(len(F), dtype=bool)
    is_new[1:] = (F[order[1:]] != F[order[:-1]]).any(axis=1)
    which = np.empty(len(F), dtype=np.int64)
    which[order] = np.cumsum(is_new) - 1
    return F[order[is_new]], which


class Archive:
    """The first `depth` fronts of the feasible designs seen, and the `misses` nearest others.

    It keeps up to `ties` designs with equal objectives. Past `capacity`, it is thinned evenly.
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
            self._kept = self._leaders(self._kept + batch[arriving])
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
        """A quick test that spares most steps of a single-objective search the full merge."""
        if self.depth == 1 and F.shape[1] == 1 and len(self.feasible):
            return F[:, 0] <= self.feasible.F[0, 0]
        return np.ones(len(F), dtype=bool)

    def _leaders(self, pool: Batch) -> Batch:
        rows = np.flatnonzero(ranks(pool.F) < self.depth)
        if self.ties > 1:
            rows = rows[first_occurrences(pool.X[rows])]
            # By lot, since the first to arrive in an enumeration all lie in one part of a map.
            rows = rows[np.argsort([zlib.crc32(x.tobytes()) for x in pool.X[rows]], kind="stable")]
        rows = np.sort(rows[places_among_ties(pool.F[rows]) < self.ties])
        if self.capacity and len(rows) > 2 * self.capacity:
            rows = rows[spread_out(pool.F[rows], self.capacity)]
        return pool[rows]


def quartiles(values: Floats) -> Floats:
    """The lower quartile, median and upper quartile along the first axis.

    Each is one of the values, or for the median the mean of two, so infinities do no harm.
    """
    ordered = np.sort(values, axis=0)
    count = len(values)
    median = (ordered[(count - 1) // 2] + ordered[count // 2]) / 2
    return np.array([ordered[(count - 1) // 4], median, ordered[-1 - (count - 1) // 4]])


def attainment(fronts: Sequence[Floats]) -> tuple[Floats, Floats]:
    """For fronts of two objectives: each value of the first, and `quartiles` of the best second
    that each front has reached by then. One that has reached nothing counts as infinite.
    """
    across = np.unique(np.concatenate([F[:, 0] for F in fronts]))
    reached = []
    for F in fronts:
        ordered = F[np.argsort(F[:, 0])]
        best = np.minimum.accumulate(np.append(np.inf, ordered[:, 1]))
        reached.append(best[np.searchsorted(ordered[:, 0], across, "right")])
    return across, quartiles(np.array(reached))
