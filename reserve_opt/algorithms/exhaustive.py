"""Evaluates every design, in batches that keep the memory flat."""

import itertools
import math
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from reserve_opt.algorithms.base import ArraySearch
from reserve_opt.arrays import Array, Ints, State
from reserve_opt.errors import InputError
from reserve_opt.pareto import Archive, Batch
from reserve_opt.spaces import Box, Space, Subsets
from reserve_opt.validation import Count, checked

MAX_DESIGNS = 10**9

_GRID_DESIGNS = 250_000
_MOST_TIES = 10_000
_MOST_GRID_POINTS = 10_001
_FIRST_BATCH = 512
_LARGEST_BATCH = 32_768
_FEWEST_BATCHES = 10


class Exhaustive(ArraySearch):
    """Visits all subsets, all whole numbers in the bounds, or a grid on real variables.

    `grid_points` is the number along each real variable; left out, the grid has about 250,000
    points in all. The result holds every tie, up to 10,000 for each point of the front.
    `result.algorithm` has `design_count` and `coverage`, the share visited.
    """

    @checked
    def __init__(
        self,
        *,
        grid_points: Annotated[int, Field(ge=2)] | None = None,
        batch_size: Annotated[Count, Field(le=1_000_000)] | None = None,
    ) -> None:
        super().__init__()
        self.grid_points = grid_points
        self.batch_size = batch_size
        self.found = Archive(ties=_MOST_TIES)
        self.visited = 0

    @property
    def design_count(self) -> int:
        return self._enumeration.size

    @property
    def coverage(self) -> float:
        return self.visited / self.design_count

    @property
    def finished(self) -> bool:
        return self.visited == self.design_count

    @property
    def planned_evaluations(self) -> int:
        return int(min(self.design_count, self._budget))

    def state(self) -> State:
        return {"visited": self.visited, "found": self.found.state()}

    def restore(self, state: State) -> None:
        self.visited = state["visited"]
        self.found.restore(state["found"])

    def _setup(self, problem: Any, **kwargs: Any) -> None:
        self._enumeration = enumeration_of(self.space, self.grid_points)
        if self.design_count > MAX_DESIGNS:
            raise InputError(
                f"There are about 10^{math.log10(self.design_count):.0f} designs, and enumeration "
                f"is limited to {MAX_DESIGNS:,}. Make the problem smaller, or try annealing."
            )

    def _propose(self) -> Array:
        end = min(self.visited + (self.batch_size or self._usual_batch()), self.design_count)
        X = self._enumeration.designs(np.arange(self.visited, end))
        # A subset that breaks a limit is visited, but not evaluated.
        rows = (
            np.flatnonzero(self.space.allows(X))
            if isinstance(self.space, Subsets)
            else np.arange(len(X))
        )
        left = self._evaluations_left
        self.visited += int(rows[left]) if len(rows) > left else len(X)
        if self.finished and self.found.is_new and not len(rows):
            return X[:1]  # There must be a nearest miss to report.
        return X[rows[:left]]

    def _usual_batch(self) -> int:
        """Small at first, for early results. Then large, since workers wait at each one's end."""
        size = min(self.visited // 3, self.design_count // _FEWEST_BATCHES, _LARGEST_BATCH)
        return max(size, _FIRST_BATCH)

    def _learn(self, batch: Batch) -> None:
        """The order is fixed."""


class SubsetEnumeration:
    """Numbers the subsets by the combinatorial number system, so any range can be listed."""

    def __init__(self, space: Subsets) -> None:
        self.size = space.count
        self._space = space

    def designs(self, numbers: Ints) -> Ints:
        space = self._space
        X = np.full((len(numbers), space.size), space.items)
        for size in space.sizes:
            count = math.comb(space.items, size)
            rows = (numbers >= 0) & (numbers < count)
            X[rows, :size] = self._of_size(numbers[rows], size)
            numbers = numbers - count
        return X

    def _of_size(self, numbers: Ints, size: int) -> Ints:
        spare = self._space.items - size
        X = np.empty((len(numbers), size), dtype=np.int64)
        counts = [list(range(spare + 1))]  # counts[k][j] = C(k + j, k + 1)
        for _ in range(size - 1):
            counts.append(list(itertools.accumulate(counts[-1])))
        for place in reversed(range(size)):
            below = np.array(counts[place])
            step = np.searchsorted(below, numbers, side="right") - 1
            X[:, place] = place + step
            numbers = numbers - below[step]
        return X


class GridEnumeration:
    """Numbers the points of a grid, with the last variable running fastest."""

    def __init__(self, space: Box, points: int | None) -> None:
        self._space = space
        if space.integer:
            self._first = np.ceil(space.lower)
            self._last = np.floor(space.upper)
            self._shape = [int(count) for count in self._last - self._first + 1]
        else:
            self._first = space.lower
            self._last = space.upper
            fitting = round(_GRID_DESIGNS ** (1 / len(space.lower))) + 1
            points = points or min(fitting, _MOST_GRID_POINTS)
            self._shape = [points if free else 1 for free in space.upper > space.lower]
        self.size = math.prod(self._shape)

    def designs(self, numbers: Ints) -> Array:
        steps = np.column_stack(np.unravel_index(numbers, self._shape))
        intervals = np.maximum(np.array(self._shape) - 1, 1)
        return self._space.repair(self._first + steps * (self._last - self._first) / intervals)


def enumeration_of(space: Space, grid_points: int | None) -> SubsetEnumeration | GridEnumeration:
    if isinstance(space, Subsets):
        if grid_points:
            raise InputError(f"grid_points = {grid_points} is for real variables: leave it out.")
        return SubsetEnumeration(space)
    if isinstance(space, Box):
        return GridEnumeration(space, grid_points)
    raise InputError("Shapes are too many to enumerate. Try annealing.")
