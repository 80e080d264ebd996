"""Watches a search from the problem's side, so that all algorithms are measured alike."""

import itertools
import time
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from reserve_opt.arrays import Array, Floats, State
from reserve_opt.pareto import Batch, hypervolume
from reserve_opt.problems.base import DesignProblem

_SNAPSHOT_SPACING = 1.03  # A few hundred points for any length of search.
_MOST_HYPERVOLUME_OBJECTIVES = 4


class Snapshot(NamedTuple):
    evaluations: int
    seconds: float
    front: Floats


def packed(snapshots: Sequence[Snapshot]) -> State:
    """With all the fronts in one array, which is quicker to save than hundreds."""
    moments = [(shot.evaluations, shot.seconds, len(shot.front)) for shot in snapshots]
    fronts = np.vstack([shot.front for shot in snapshots] or [np.empty((0, 0))])
    return {"moments": moments, "fronts": fronts}


def unpacked(state: State) -> list[Snapshot]:
    ends = itertools.accumulate(size for *_, size in state["moments"])
    return [
        Snapshot(evaluations, seconds, state["fronts"][end - size : end])
        for (evaluations, seconds, size), end in zip(state["moments"], ends, strict=True)
    ]


class Recorder:
    """A pymoo problem's `callback`: counts evaluations, and keeps the contenders.

    After `restore`, it passes over the designs that it has recorded before, with its clock stopped.
    """

    def __init__(self, problem: DesignProblem) -> None:
        self.evaluations = 0
        self.seen = 0
        self._archive = problem.new_archive()
        self._objectives = problem.objectives
        self._signs = problem.signs
        self._is_constrained = bool(problem.constraints)
        self._started = time.perf_counter()
        self._restored_seconds = 0.0
        self._snapshots: dict[int, Snapshot] = {}
        self._next_snapshot = 0.0

    def __call__(self, X: Array, scores: Mapping[str, Floats]) -> None:
        X = np.atleast_2d(X)
        self.seen += len(X)
        if self.seen <= self.evaluations:
            self._started = time.perf_counter() - self._restored_seconds
            return
        F = scores["F"].reshape(len(X), -1)
        G = scores["G"].reshape(len(X), -1) if self._is_constrained else np.empty((len(X), 0))
        self._archive.add(Batch(X, F, G))
        self.evaluations = self.seen
        if self.evaluations >= self._next_snapshot:
            self._snapshot()

    def count_probes(self, count: int) -> None:
        self.seen += count
        self.evaluations = max(self.evaluations, self.seen)

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._started

    def contenders(self) -> Array:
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
            "snapshots": packed(list(self._snapshots.values())),
        }

    def restore(self, state: State) -> None:
        self.evaluations = state["evaluations"]
        self._restored_seconds = state["seconds"]
        self._started = time.perf_counter() - self._restored_seconds
        self._archive.restore(state["archive"])
        self._snapshots = {shot.evaluations: shot for shot in unpacked(state["snapshots"])}
        self._next_snapshot = max(self._snapshots, default=0) * _SNAPSHOT_SPACING

    def _snapshot(self) -> None:
        if self.evaluations and len(self._archive.feasible):
            front = np.unique(self._archive.best.F, axis=0)
            snapshot = Snapshot(self.evaluations, self.seconds, front)
            self._snapshots.setdefault(self.evaluations, snapshot)
            self._next_snapshot = self.evaluations * _SNAPSHOT_SPACING

    def _measures(self, F: Floats, final: Floats) -> dict[str, float]:
        best = zip(self._objectives, F.min(axis=0) * self._signs, strict=True)
        measures = {f"best_{name}": float(value) for name, value in best}
        if 1 < F.shape[1] <= _MOST_HYPERVOLUME_OBJECTIVES:
            span = np.ptp(final, axis=0)
            scaled = (F - final.min(axis=0)) / np.where(span > 0, span, 1)
            measures["hypervolume"] = hypervolume(scaled)
        return measures
