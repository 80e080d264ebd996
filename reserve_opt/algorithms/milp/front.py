"""Which program comes next, in a walk along a front by ε-constraints.

A walk first finds the best of each objective. It then minimizes the first objective under evenly
spaced limits on the others. To be complete, it goes on to search every zone that the points found
so far leave open.
"""

import itertools
from typing import NamedTuple

import numpy as np

from reserve_opt.arrays import Floats, State

_RESOLUTION = 1e-7
_FINE_ENOUGH = 1e-4
_MOST_POINTS = 400  # A longer front is not completed. Only 100 points are ever reported.


class Aim(NamedTuple):
    """Minimize one objective, with each objective at most its `ceiling`."""

    objective: int
    ceilings: Floats


class FrontWalk:
    """All objectives are minimized. `sizes` has the least and the largest term of each."""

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
        """Not if the steps were so coarse that they could have passed over a whole item."""
        is_fine = (self.steps_at(self.found) <= _FINE_ENOUGH * self._sizes[:, 0]).all()
        return self._completes and not len(self._zones) and bool(is_fine)

    def steps_at(self, values: Floats) -> Floats:
        """The least differences from these values that count."""
        return _RESOLUTION * np.clip(abs(values), *self._sizes.T)

    def aim(self) -> Aim | None:
        if self.done < self._count:
            return Aim(self.done, np.full(self._count, np.inf))
        if len(self._grid):
            return Aim(0, self._grid[0])
        if self._completes and len(self._zones) and len(self.found) < _MOST_POINTS:
            return Aim(0, self._zones[0] - self.steps_at(self._zones[0]))
        return None

    def settle(self, point: Floats | None) -> None:
        """Take in the answer to the current aim: the best point, or None if there is none."""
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
        """A zone is all that lies below its corner. It loses what a point in it dominates."""
        if not self._completes:
            return
        holds = (point < self._zones).all(axis=1)
        parts = np.where(np.eye(self._count, dtype=bool), point, self._zones[holds][:, None])
        zones = np.unique(np.vstack([self._zones[~holds], *parts]), axis=0)
        within_another = (zones[:, None] <= zones).all(axis=2).sum(axis=1) > 1
        self._zones = zones[~within_another]
