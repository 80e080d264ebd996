"""Watches a search from the problem's side, so that all algorithms are measured alike."""

import itertools
import time
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from pymoo.core.problem import Problem

from reserve_opt.arrays import Array, Floats, State
from reserve_opt.pareto import Archive, Batch, hypervolume
from reserve_opt.problems import protocols
from reserve_opt.problems.any_problem import directions_of, signs_of
from reserve_opt.problems.base import DesignProblem

_SNAPSHOT_SPACING = 1.03  # A few hundred points for any length of search.
_MOST_HYPERVOLUME_OBJECTIVES = 4
_MOST_WAITING = 200


class Snapshot(NamedTuple):
    evaluations: int
    seconds: float
    front: Floats


def pack_snapshots(snapshots: Sequence[Snapshot]) -> State:
    """With all the fronts in one array, which is quicker to save than hundreds."""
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
    """Counts evaluations, and keeps the best of them. If it `follows_algorithm`, see `follow`.

    After `restore`, it passes over the designs that it has recorded before, with its clock stopped.
    """

    def __init__(self, problem: Problem, follows_algorithm: bool = False) -> None:
        self.evaluations = 0
        self.seen = 0
        is_question = isinstance(problem, DesignProblem)
        self._kept = protocols.new_archive(problem)
        self._waiting: list[Batch] = []
        self._may_wait = not is_question  # Its archive is never thinned, so the order is all one.
        self._directions = directions_of(problem)
        self._feasible_values: set[bytes] | None = set() if follows_algorithm else None
        self._is_following = False
        self._started = time.perf_counter()
        self._restored_seconds = 0.0
        self._snapshots: dict[int, Snapshot] = {}
        self._next_snapshot = 0.0

    def add(self, batch: Batch) -> None:
        self.seen += len(batch)
        if self._feasible_values is not None:
            self._feasible_values.update(map(np.ndarray.tobytes, batch.F[batch.violation == 0]))
        if self.seen <= self.evaluations:
            self._started = time.perf_counter() - self._restored_seconds
            return
        if self._is_following:  # The last snapshot has waited for `follow`, and can wait no longer.
            self._snapshot_if_due()
        if self._may_wait and len(self._waiting) < _MOST_WAITING:
            self._waiting.append(batch)
        else:
            self._archive.add(batch)
        self.evaluations = self.seen
        if not self._is_following:
            self._snapshot_if_due()

    def follow(self, F: Floats) -> None:
        """Keep only the front that the algorithm holds, if the problem really gave those values."""
        known = self._feasible_values
        if known is None or not len(F) or not known.issuperset(map(np.ndarray.tobytes, F)):
            return
        like = self._waiting[0] if self._waiting else self._kept.feasible
        X = np.zeros((len(F), like.X.shape[1]))
        self._kept = Archive()
        self._waiting = [Batch(X, F, np.zeros((len(F), like.G.shape[1])))]
        self._is_following = True
        if self._snapshots.pop(self.evaluations, None):
            self._snapshot()
        self._snapshot_if_due()

    @property
    def _archive(self) -> Archive:
        if waiting := self._waiting:
            self._waiting = []
            parts = zip(*((each.X, each.F, each.G) for each in waiting), strict=True)
            self._kept.add(Batch(*map(np.concatenate, parts)))
        return self._kept

    def __deepcopy__(self, _: object) -> Self:
        return self  # A copy of the watched problem must not count apart.

    def count_probes(self, count: int) -> None:
        self.seen += count
        self.evaluations = max(self.evaluations, self.seen)

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._started

    def candidates(self) -> Array:
        """The designs that are worth confirming."""
        feasible = self._archive.feasible
        misses = self._archive.nearest_misses
        return (feasible + misses).X if self._archive.misses > 1 else self._archive.best.X

    def snapshots(self) -> list[Snapshot]:
        """The front at growing intervals, from the first feasible design to now."""
        self._snapshot()
        return list(self._snapshots.values())

    def convergence(self) -> tuple[dict[str, float], ...]:
        """The best of each objective so far."""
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
