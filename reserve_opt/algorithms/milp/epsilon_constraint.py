"""The ε-constraint method (Haimes, Lasdon and Wismer, 1971): which program to solve next.

It first minimizes each objective alone, which gives their ranges. It then minimizes the first
objective under a grid of limits on the others. To prove a front complete, it goes on to every
search zone: the region below a local upper bound, which no point found so far dominates.
"""

import itertools
from typing import NamedTuple

import numpy as np

from reserve_opt.arrays import Floats, State

_RESOLUTION = 1e-7  # A strict inequality becomes a step of this share, far above rounding.
_FINE_ENOUGH = 1e-4  # Of the least term. A step so small cannot pass over a whole item.
_MOST_POINTS = 400  # A longer front is not completed, since a result reports only 100 points.


class Subproblem(NamedTuple):
    """Minimize the objective of this number, with every objective at most its limit."""

    objective: int
    limits: Floats


class EpsilonConstraint:
    """Hands out the subproblems in turn. All objectives are minimized.

    `sizes` has the least and the largest term of each objective. The grid has about `points`
    points, and the zones are searched only if it `completes`.
    """

    def __init__(self, sizes: Floats, points: int, completes: bool) -> None:
        self._sizes = sizes
        self._count = len(sizes)
        self._per_axis = max(round(points ** (1 / max(self._count - 1, 1))), 2)
        self._completes = completes and self._count > 1
        self.found = np.empty((0, self._count))
        self.done = 0
        self._grid = np.empty((0, self._count))
        self._zones = np.full((1, self._count), np.inf)

    @property
    def planned(self) -> int:
        """The number of programs, before any completion."""
        return self._count + self._per_axis ** (self._count - 1) - 1

    @property
    def is_complete(self) -> bool:
        """Whether every zone has been searched, in steps too fine to miss a point."""
        is_fine = (self.steps_at(self.found) <= _FINE_ENOUGH * self._sizes[:, 0]).all()
        return self._completes and not len(self._zones) and bool(is_fine)

    def steps_at(self, values: Floats) -> Floats:
        """Return the least difference from each of these values that counts as an improvement."""
        return _RESOLUTION * np.clip(abs(values), *self._sizes.T)

    def next_subproblem(self) -> Subproblem | None:
        if self.done < self._count:
            return Subproblem(self.done, np.full(self._count, np.inf))
        if len(self._grid):
            return Subproblem(0, self._grid[0])
        if self._completes and len(self._zones) and len(self.found) < _MOST_POINTS:
            return Subproblem(0, self._zones[0] - self.steps_at(self._zones[0]))
        return None

    def record(self, point: Floats | None) -> None:
        """Record the answer to the current subproblem: its best point, or None if it has none."""
        self.done += 1
        if self.done > self._count and len(self._grid):
            # A tighter limit that the point still keeps to has the same answer.
            is_tighter = (self._grid <= self._grid[0]).all(axis=1)
            is_answered = True if point is None else (point <= self._grid).all(axis=1)
            self._grid = self._grid[1:][~(is_tighter & is_answered)[1:]]
        elif self.done > self._count and (point is None or not (point < self._zones[0]).all()):
            self._zones = self._zones[1:]
        if point is not None:
            self.found = np.vstack([self.found, point])
            self._split_zones(point)
        if self.done == self._count and len(self.found) and self._count > 1:
            self._lay_grid()

    def state(self) -> State:
        return {"found": self.found, "done": self.done, "grid": self._grid, "zones": self._zones}

    def restore(self, state: State) -> None:
        self.found = state["found"]
        self.done = state["done"]
        self._grid = state["grid"]
        self._zones = state["zones"]

    def _lay_grid(self) -> None:
        ends = zip(self.found.max(axis=0), self.found.min(axis=0), strict=True)
        axes = [np.linspace(worst, best, self._per_axis) for worst, best in ends]
        grid = np.array(list(itertools.product([np.inf], *axes[1:])))
        self._grid = grid[1:] + self.steps_at(grid[1:]) / 2

    def _split_zones(self, point: Floats) -> None:
        """Replace each zone that holds the point by its parts that the point does not dominate."""
        if not self._completes:
            return
        holds = (point < self._zones).all(axis=1)
        parts = np.where(np.eye(self._count, dtype=bool), point, self._zones[holds][:, None])
        zones = np.unique(np.vstack([self._zones[~holds], *parts]), axis=0)
        within_another = (zones[:, None] <= zones).all(axis=2).sum(axis=1) > 1
        self._zones = zones[~within_another]
