"""The record of a search's evaluations: their count, the best designs, and the convergence curve.

It keeps an archive of the non-dominated designs, and snapshots of that front at geometrically
spaced counts of evaluations. It is fed from the problem's side, so all algorithms are measured
alike.
"""

import itertools
import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from pymoo.core.problem import Problem

from reserve_opt.arrays import Array, Floats, State
from reserve_opt.pareto import Archive, Batch, hypervolume
from reserve_opt.problems import protocols
from reserve_opt.problems.any_problem import directions_of, signs_of
from reserve_opt.problems.base import DesignProblem

_SNAPSHOT_SPACING = 1.03  # Growing by 3% gives a few hundred snapshots, even for millions.
_MOST_HYPERVOLUME_OBJECTIVES = 4  # Its time grows exponentially with their number.
_MOST_BUFFERED = 200  # Small batches join the archive together, in one non-dominated sort.


class Snapshot(NamedTuple):
    evaluations: int
    seconds: float
    front: Floats


def pack_snapshots(snapshots: Sequence[Snapshot]) -> State:
    """Return a checkpoint's state with all fronts in one array, which is quick to save."""
    moments = [(shot.evaluations, shot.seconds, len(shot.front)) for shot in snapshots]
    fronts = np.vstack([shot.front for shot in snapshots] or [np.empty((0, 0))])
    return {"moments": moments, "fronts": fronts}


def unpack_snapshots(state: State) -> list[Snapshot]:
    ends = itertools.accumulate(size for *_, size in state["moments"])
    return [
        Snapshot(evaluations, seconds, state["fronts"][end - size : end])
        for (evaluations, seconds, size), end in zip(state["moments"], ends, strict=True)
    ]


class History:
    """Counts evaluations, and keeps the best of them.

    `evaluations` is the count over the whole search, and `seen` is where the algorithm stands. They
    differ only while a restored search replays: then nothing is recorded, and the clock stands.
    """

    def __init__(self, problem: Problem, follows_algorithm: bool = False) -> None:
        self.evaluations = 0
        self.seen = 0
        self._kept = protocols.new_archive(problem)
        self._buffer: list[Batch] = []
        # A question's archive may be thinned, and then depends on how the batches are grouped.
        self._may_buffer = not isinstance(problem, DesignProblem)
        self._directions = directions_of(problem)
        self.follows_algorithm = follows_algorithm
        self._feasible_values: set[bytes] = set()
        self._is_following = False
        self._started = time.perf_counter()
        self._restored_seconds = 0.0
        self._snapshots: dict[int, Snapshot] = {}
        self._next_snapshot = 0.0

    def add(self, batch: Batch) -> None:
        self.seen += len(batch)
        if self.follows_algorithm:
            self._feasible_values.update(map(np.ndarray.tobytes, batch.F[batch.violation == 0]))
        if self.seen <= self.evaluations:
            self._started = time.perf_counter() - self._restored_seconds
            return
        if self._is_following:  # Take the previous batch's snapshot, if `follow` has not.
            self._snapshot_if_due()
        if self._may_buffer and len(self._buffer) < _MOST_BUFFERED:
            self._buffer.append(batch)
        else:
            self._archive.add(batch)
        self.evaluations = self.seen
        if not self._is_following:
            self._snapshot_if_due()

    def follow(self, F: Floats) -> None:
        """Replace the archive with the front that the algorithm holds, as pymoo would report it.

        Values that the problem never gave for a feasible design are not believed.
        """
        if not self._feasible_values.issuperset(map(np.ndarray.tobytes, F)):
            return
        like = self._buffer[0] if self._buffer else self._kept.feasible
        X = np.zeros((len(F), like.X.shape[1]))
        self._kept = Archive()
        self._buffer = [Batch(X, F, np.zeros((len(F), like.G.shape[1])))]
        self._is_following = True
        if self._snapshots.pop(self.evaluations, None):
            self._snapshot()
        self._snapshot_if_due()

    @property
    def _archive(self) -> Archive:
        if buffered := self._buffer:
            self._buffer = []
            parts = zip(*((each.X, each.F, each.G) for each in buffered), strict=True)
            self._kept.add(Batch(*map(np.concatenate, parts)))
        return self._kept

    def count_probes(self, count: int) -> None:
        """Count work that the algorithm did without the problem's `evaluate`."""
        self.seen += count
        self.evaluations = max(self.evaluations, self.seen)

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._started

    def candidates(self) -> Array:
        """Return the best designs, with the nearest misses if the archive keeps several."""
        feasible = self._archive.feasible
        misses = self._archive.nearest_misses
        return (feasible + misses).X if self._archive.misses > 1 else self._archive.best.X

    def snapshots(self) -> list[Snapshot]:
        """Return the front at growing intervals, from the first feasible design to now."""
        self._snapshot()
        return list(self._snapshots.values())

    def convergence(self) -> tuple[dict[str, float], ...]:
        """Return a row for each snapshot, with the best of each objective and the hypervolume."""
        if not self.evaluations:
            return ()
        final = self._archive.best.F
        return tuple(
            {"evaluations": evaluations, "seconds": seconds, **self._measures(F, final)}
            for evaluations, seconds, F in self.snapshots()
        )

    def state(self) -> State:
        return {
            "evaluations": self.evaluations,
            "seconds": self.seconds,
            "archive": self._archive.state(),
            "snapshots": pack_snapshots(list(self._snapshots.values())),
        }

    def restore(self, state: State) -> None:
        self.evaluations = state["evaluations"]
        self._restored_seconds = state["seconds"]
        self._started = time.perf_counter() - self._restored_seconds
        self._archive.restore(state["archive"])
        self._snapshots = {shot.evaluations: shot for shot in unpack_snapshots(state["snapshots"])}
        self._next_snapshot = max(self._snapshots, default=0) * _SNAPSHOT_SPACING

    def _snapshot_if_due(self) -> None:
        if self.evaluations >= self._next_snapshot:
            self._snapshot()

    def _snapshot(self) -> None:
        if self.evaluations and len(self._archive.feasible):
            front = np.unique(self._archive.best.F, axis=0)
            snapshot = Snapshot(self.evaluations, self.seconds, front)
            self._snapshots.setdefault(self.evaluations, snapshot)
            self._next_snapshot = self.evaluations * _SNAPSHOT_SPACING

    def _measures(self, F: Floats, final: Floats) -> dict[str, float]:
        best = zip(self._directions, F.min(axis=0) * signs_of(self._directions), strict=True)
        measures = {f"best_{name}": float(value) for name, value in best}
        if 1 < F.shape[1] <= _MOST_HYPERVOLUME_OBJECTIVES:
            span = np.ptp(final, axis=0)
            scaled = (F - final.min(axis=0)) / np.where(span > 0, span, 1)
            measures["hypervolume"] = hypervolume(scaled)
        return measures
