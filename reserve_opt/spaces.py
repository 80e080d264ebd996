"""What a problem tells an algorithm about its variables, in terms free of ecology."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from reserve_opt.arrays import Array, Bools, Floats, Ints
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
        shape = (count, len(self.lower))
        slack = 0.5 * self.integer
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


class Limits(Protocol):
    """Constraints on a subset that cost next to nothing to check."""

    def violations(self, X: Ints) -> Floats:
        """One column a constraint, above zero where it is broken."""

    def detours(self, chosen: Ints, remaining: int) -> Floats:
        """For each item, how ill it suits as the next of a subset with `remaining` more to come."""


@dataclass(frozen=True, eq=False)
class Subsets:
    """From `least` to `size` different items, as rising numbers. `least` is `size` by default.

    Each item has a row of `positions`. The number `items` fills the places that are not used.
    """

    positions: Array
    size: int
    names: tuple[str, ...] = ("row", "column")
    least: int | None = None
    limits: Limits | None = None

    @property
    def items(self) -> int:
        return len(self.positions)

    @property
    def sizes(self) -> range:
        return range(
            self.size if self.least is None else self.least, min(self.size, self.items) + 1
        )

    @property
    def count(self) -> int:
        """The number of subsets, whatever the limits."""
        return sum(math.comb(self.items, size) for size in self.sizes)

    @property
    def lower(self) -> Floats:
        return np.zeros(self.size)

    @property
    def upper(self) -> Floats:
        return self.items - (np.arange(self.size) < self.sizes[0]).astype(float)

    def allows(self, X: Ints) -> Bools:
        if self.limits is None:
            return np.ones(len(X), dtype=bool)
        return np.asarray((self.limits.violations(X) <= 0).all(axis=1))

    def repair(self, X: Array) -> Ints:
        """Round, sort, and move repeated items on to the next free ones."""
        rank = np.arange(self.size)
        numbers = np.sort(np.clip(np.rint(X), 0, self.upper).astype(np.int64), axis=1)
        used = (numbers < self.items).sum(axis=1, keepdims=True)
        gaps = np.minimum(np.maximum.accumulate(numbers - rank, axis=1), self.items - used)
        return np.where(rank < used, gaps + rank, self.items)

    def extend(self, chosen: Ints, size: int, dislike: Callable[[int], Floats]) -> Ints:
        """Add the least disliked items that keep within the limits, as far as there are any."""
        # Every move comes here, and np.pad and np.append would take longer than all the rest.
        design = np.full(self.size, self.items)
        least = self.sizes[0]
        design[: len(chosen)] = chosen
        for count in range(len(chosen), size):
            chosen = design[:count]
            needed = least - count
            detours: Floats = np.zeros(self.items)
            if self.limits:
                detours = self.limits.detours(chosen, max(needed - 1, 0))
            detours[chosen] = np.nan
            if needed <= 0 and not np.isfinite(detours).any():
                break
            design[count] = np.lexsort((dislike(count), detours))[0]
        design.sort()
        return design

    def sample(self, count: int, random: np.random.Generator) -> Ints:
        nothing = np.empty(0, dtype=np.int64)
        sizes = random.choice(self.sizes, count)
        return np.array(
            [self.extend(nothing, n, lambda _: random.random(self.items)) for n in sizes]
        )


Space = Box | Shapes | Subsets


def space_of(problem: Any) -> Space:
    """A problem's own `space`, or the box between the bounds of any other pymoo problem."""
    if isinstance(space := getattr(problem, "space", None), Space):
        return space
    lower = problem.xl
    upper = problem.xu
    bounded = all(isinstance(b, np.ndarray) and np.isfinite(b).all() for b in (lower, upper))
    if not bounded or (lower > upper).any():
        raise InputError(
            f"{problem.name()} has xl = {lower} and xu = {upper}: "
            "give every variable finite bounds, with xl at most xu."
        )
    whole = problem.vtype is not None and np.dtype(problem.vtype).kind in "biu"
    return Box(lower, upper, integer=whole)
