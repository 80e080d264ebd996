"""What a problem tells an algorithm about its variables, in terms free of ecology."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from reserve_opt.arrays import Array, Floats, Ints
from reserve_opt.errors import InputError


@dataclass(frozen=True, eq=False)
class Box:
    """Real or whole numbers between bounds.

    `start` is a good first guess. `threshold_variable` is one that turns a design feasible as it
    grows, so that it can be bisected.
    """

    lower: Floats
    upper: Floats
    integer: bool = False
    start: Floats | None = None
    threshold_variable: int | None = None
    names: tuple[str, ...] = ()

    def repair(self, X: Array) -> Array:
        if self.integer:
            return np.clip(np.rint(X), np.ceil(self.lower), np.floor(self.upper)).astype(np.int64)
        return X.clip(self.lower, self.upper)

    def sample(self, count: int, random: np.random.Generator) -> Array:
        shape, slack = (count, len(self.lower)), 0.5 * self.integer
        if self.start is None:
            return self.repair(random.uniform(self.lower - slack, self.upper + slack, shape))
        return self.repair(self.start * np.exp(random.uniform(-1, 1.5, shape)))


@dataclass(frozen=True, eq=False)
class Shapes:
    """Profiles between 0 and 1 on one row of cells, laid end to end in a design.

    `start`, of shape (profiles, cells), is a compact and centred first guess.
    """

    start: Floats
    cell_size: float
    names: tuple[str, ...]

    @property
    def lower(self) -> Floats:
        return np.zeros(self.start.size)

    @property
    def upper(self) -> Floats:
        return np.ones(self.start.size)

    @property
    def distances(self) -> Floats:
        """From the middle of the row to each cell, in cells."""
        cells = self.start.shape[1]
        return np.abs(np.arange(cells) - (cells - 1) / 2)

    def cover(self, widths: Floats) -> Floats:
        """The share of each cell that a centred stretch of so many cells covers."""
        return np.clip(widths / 2 - self.distances + 0.5, 0, 1)

    def unflatten(self, X: Array) -> Floats:
        return X.reshape(len(X), *self.start.shape)

    def repair(self, X: Array) -> Array:
        return X.clip(0.0, 1.0)

    def sample(self, count: int, random: np.random.Generator) -> Array:
        """Centred rectangles, with sizes and heights scattered round the first guess."""
        profiles = len(self.start)
        heights = self.start.max(axis=1, keepdims=True)
        widths = self.start.sum(axis=1, keepdims=True) / heights
        widths = widths * np.exp(random.uniform(-1, 1.5, (count, profiles, 1)))
        heights = heights * np.exp(random.uniform(-0.3, 0.3, (count, profiles, 1)))
        return self.repair((heights * self.cover(widths)).reshape(count, -1))


@dataclass(frozen=True, eq=False)
class Subsets:
    """`size` different items, as rising numbers. Each item has a row of `positions`."""

    positions: Array
    size: int
    names: tuple[str, ...] = ("row", "column")

    @property
    def items(self) -> int:
        return len(self.positions)

    @property
    def lower(self) -> Floats:
        return np.zeros(self.size)

    @property
    def upper(self) -> Floats:
        return np.full(self.size, self.items - 1.0)

    def repair(self, X: Array) -> Ints:
        """Round, sort, and move repeated items on to the next free ones."""
        rank = np.arange(self.size)
        gaps = np.sort(np.clip(np.rint(X), 0, self.items - 1).astype(np.int64), axis=1) - rank
        return np.minimum(np.maximum.accumulate(gaps, axis=1), self.items - self.size) + rank

    def sample(self, count: int, random: np.random.Generator) -> Ints:
        draws = [random.choice(self.items, self.size, replace=False) for _ in range(count)]
        return np.sort(draws, axis=1)


Space = Box | Shapes | Subsets


def space_of(problem: Any) -> Space:
    """A problem's own `space`, or the box between the bounds of any other pymoo problem."""
    if isinstance(space := getattr(problem, "space", None), Space):
        return space
    lower, upper = problem.xl, problem.xu
    bounded = all(isinstance(b, np.ndarray) and np.isfinite(b).all() for b in (lower, upper))
    if not bounded or (lower > upper).any():
        raise InputError(
            f"{problem.name()} has xl = {lower} and xu = {upper}: "
            "give every variable finite bounds, with xl at most xu."
        )
    whole = problem.vtype is not None and np.dtype(problem.vtype).kind in "biu"
    return Box(lower, upper, integer=whole)
