"""`Subsets`, the space of choices of some items among many.

Designs are built by a randomized greedy construction that keeps to the limits. A move swaps, adds
or drops an item, and crossover keeps what both parents have and deals out the rest.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Protocol

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field
from scipy.special import gammaln, logsumexp

from reserve_opt.arrays import Array, Bools, Floats, Ints
from reserve_opt.errors import InputError
from reserve_opt.spaces.base import (
    Encoding,
    Enumeration,
    Parameter,
    SearchDefaults,
    Space,
    names_for,
    nth_multisets,
)
from reserve_opt.validation import Count, finite_floats, validated

_USUAL_NAMES = ("row", "column")
_TRIES = 6  # Draws for a move within the limits. After that, a move may break them.
_MOST_EXACT_DIGITS = 300  # A larger count is slow to compute exactly, and soon overflows a float.
_DOUBLE_SHARE = 0.3  # The chance of a double swap under limits, where one often does not fit.
# Counting the allowed designs lists them all, so it is done only for a few million, and in
# batches with this many members in all.
_MOST_TO_COUNT = 5_000_000
_COUNTED_AT_ONCE = 1_000_000


class Limits(Protocol):
    """Constraints on a subset that take next to no time to check."""

    def violations(self, X: Ints) -> Floats:
        """Return one column for each constraint, above zero where it is broken."""

    def detours(self, chosen: Ints, remaining: int) -> Floats:
        """Return each item's penalty as the next member, with `remaining` more to come."""


@dataclass(frozen=True, eq=False, init=False)
class Subsets(Space):
    """A space of choices: a few different items out of many, such as sites on a map.

    A design is a row of `size` item numbers, rising from 0. Where fewer are chosen, the number
    `items`, one past the last, fills the rest of the row. `masks` turns designs into booleans.

    Args:
        positions: Where each item lies, of shape (items, axes) or (items,), in any one unit of
            length. Moves prefer items that are near, and Optuna's samplers choose by position.
            For items that have no place, give `range(items)`.
        size: The number of items in a design or, with `least`, the greatest number.
        names: The name of each axis, for Optuna. By default "row" and "column" for two axes,
            and otherwise x0, x1 and so on.
        least: The least number of items in a design. By default it is `size`.
        limits: Quick rules that searches keep to as they build designs, or None. It needs two
            methods. `violations(X)` gives an array of shape (designs, rules), above 0 where a
            rule is broken. `detours(chosen, remaining)` gives a new array with a number for each
            item: 0 if it may join the `chosen` ones, with `remaining` more to come, and infinity
            if not. The question must still report these rules among its constraints.

    Raises:
        InputError: If there are fewer items than a design needs, or the names do not fit.

    Examples:
        >>> import numpy as np
        >>> import reserve_opt as ro
        >>> sites = ro.Subsets([[0, 0], [0, 1], [3, 2], [5, 5]], size=2, least=1)
        >>> sites.count
        10
        >>> sites.masks(np.array([[0, 2], [3, 4]])).astype(int).tolist()
        [[1, 0, 1, 0], [0, 0, 0, 1]]
    """

    # Subsets have many local optima, and are better served by chains that stay apart.
    SEARCH_DEFAULTS = SearchDefaults(8_000, 8_000, chains=16, restarts_chains=False)
    VARIABLE_TYPE = int

    positions: Array
    size: int
    names: tuple[str, ...]
    least: int | None
    limits: Limits | None

    def __init__(
        self,
        positions: ArrayLike,
        size: int,
        names: Sequence[str] = _USUAL_NAMES,
        least: int | None = None,
        limits: Limits | None = None,
    ) -> None:
        places = _checked_positions(positions)
        axes = places.shape[1]
        if names is _USUAL_NAMES and axes != len(names):
            names = [f"x{axis}" for axis in range(axes)]
        vars(self).update(
            positions=places,
            size=validated("size", size, Count),
            names=names_for(names, axes, "axis"),
            least=validated("least", least, Annotated[int, Field(ge=0)] | None),
            limits=limits,
        )
        if not self.sizes:
            raise InputError(
                f"No subset of {self.items} items has size = {size} and least = {least}. "
                "Lower them, with least at most size, or give more positions."
            )

    @property
    def items(self) -> int:
        """The number of items to choose from."""
        return len(self.positions)

    @property
    def sizes(self) -> range:
        """The numbers of items that a design may have."""
        least = self.size if self.least is None else self.least
        return range(least, min(self.size, self.items) + 1)

    @functools.cached_property
    def count(self) -> int:
        """The number of subsets, whatever the limits. Beyond 10^300 it is only a power of ten."""
        sizes = np.array(self.sizes)
        logs = gammaln(self.items + 1) - gammaln(sizes + 1) - gammaln(self.items - sizes + 1)
        if (digits := logsumexp(logs) / math.log(10)) > _MOST_EXACT_DIGITS:
            return int(10 ** round(digits))
        return sum(math.comb(self.items, size) for size in self.sizes)

    @property
    def lower(self) -> Floats:
        return np.zeros(self.size)

    @property
    def upper(self) -> Floats:
        return self.items - (np.arange(self.size) < self.sizes[0]).astype(float)

    @property
    def has_sound_bounds(self) -> bool:
        """Where the size varies, nearly every random row between the bounds is a full set."""
        return len(self.sizes) == 1

    def masks(self, X: Ints) -> Bools:
        """Say which items each design holds.

        Args:
            X: Designs, one in each row.

        Returns:
            Booleans of shape (designs, items).
        """
        chosen = np.zeros((len(X), self.items + 1), dtype=bool)
        np.put_along_axis(chosen, np.asarray(X), True, axis=1)
        return chosen[:, :-1]

    def allows(self, X: Array) -> Bools:
        if self.limits is None:
            return super().allows(X)
        return np.asarray((self.limits.violations(X) <= 0).all(axis=1))

    def count_allowed(self) -> int:
        if not self.limits or self.count > _MOST_TO_COUNT:
            return self.count
        batches = 1 + self.count * self.size // _COUNTED_AT_ONCE
        parts = np.array_split(np.arange(self.count), batches)
        return sum(int(self.allows(self._numbered(part)).sum()) for part in parts)

    def repair(self, X: Array) -> Ints:
        # Round, sort, and move repeated items on to the next free ones.
        rank = np.arange(self.size)
        numbers = np.sort(np.clip(np.rint(X), 0, self.upper).astype(np.int64), axis=1)
        used = (numbers < self.items).sum(axis=1, keepdims=True)
        gaps = np.minimum(np.maximum.accumulate(numbers - rank, axis=1), self.items - used)
        return np.where(rank < used, gaps + rank, self.items)

    def sample(self, count: int, random: np.random.Generator) -> Ints:
        nothing = np.empty(0, dtype=np.int64)
        sizes = random.choice(self.sizes, count)
        return np.array(
            [self._extended(nothing, size, lambda _: random.random(self.items)) for size in sizes]
        )

    def move(self, X: Array, random: np.random.Generator, heat: float) -> Array:
        """Swap an item for any other, for one near it, or for one near another that is kept.

        Where sizes may vary, the subset also grows and shrinks. It keeps to the limits if it can.
        """
        moved = X.copy()
        waiting = np.arange(len(X) if self.count > 1 else 0)
        for _ in range(_TRIES):
            for row in waiting:
                moved[row] = self._swapped(X[row, X[row] < self.items], random)
            unchanged = (moved[waiting] == X[waiting]).all(axis=1)
            waiting = waiting[~self.allows(moved[waiting]) | unchanged]
            if not len(waiting):
                break
        return moved

    def cross(self, parents: Array, random: np.random.Generator) -> Array:
        """Both children keep the common items, and the rest are dealt between them.

        A child that breaks a limit gives way to its parent.
        """
        children = parents.copy()
        for first, second in zip(*children, strict=True):
            only_first = _missing(first, second)
            only_second = _missing(second, first)
            dealt = random.permutation(np.concatenate([first[only_first], second[only_second]]))
            cut = np.count_nonzero(only_first)
            first[only_first] = dealt[:cut]
            second[only_second] = dealt[cut:]
        allowed = [self.allows(self.repair(child)) for child in children]
        return np.where(np.array(allowed)[..., None], children, parents)

    def encoding(self) -> Encoding:
        """Each member is a position, so that near values mean near designs."""
        if not self.items:
            return Encoding((Parameter("count", 0, 0, integer=True),), self._nearest_free_items)
        is_whole = self.positions.dtype.kind == "i"
        lows = self.positions.min(axis=0).tolist()
        highs = self.positions.max(axis=0).tolist()
        parameters = [
            Parameter(f"{name}_{member}", low, high, integer=is_whole)
            for member in range(1, self.size + 1)
            for name, low, high in zip(self.names, lows, highs, strict=True)
        ]
        if len(self.sizes) > 1:
            parameters.append(Parameter("count", self.sizes[0], self.sizes[-1], integer=True))
        return Encoding(tuple(parameters), self._nearest_free_items)

    def enumeration(self, grid_points: int | None = None) -> Enumeration:
        if grid_points:
            raise InputError(f"grid_points = {grid_points} is for real variables: leave it out.")
        return Enumeration(self.count, self._numbered)

    def describe(self, x: Array) -> dict[str, Any]:
        return {"items": x[x < self.items].tolist()}

    def summary(self) -> str:
        is_short = self.count < 10**12
        number = f"{self.count:,}" if is_short else f"about 10^{math.log10(self.count):.0f}"
        return f"{number} designs, before the limits" if self.limits else f"{number} designs"

    def _numbered(self, numbers: Ints) -> Ints:
        """Return the subsets with these numbers, which run through one size after another."""
        X = np.full((len(numbers), self.size), self.items)
        for size in self.sizes:
            count = math.comb(self.items, size)
            rows = (numbers >= 0) & (numbers < count)
            gaps = nth_multisets(numbers[rows], self.items - size + 1, size)
            X[rows, :size] = gaps + np.arange(size)
            numbers = numbers - count
        return X

    def _extended(self, chosen: Ints, size: int, rank_at: Callable[[int], Floats]) -> Ints:
        """Add items greedily up to the size: of those that suit the limits best, the lowest rank.

        `rank_at` gives the rank of every item for each place in the design.
        """
        # Every move comes here, and np.pad and np.append would take longer than all the rest.
        design = np.full(self.size, self.items)
        design[: len(chosen)] = chosen
        least = self.sizes[0]
        for count in range(len(chosen), size):
            chosen = design[:count]
            needed = least - count
            detours: Floats = np.zeros(self.items)
            if self.limits:
                detours = self.limits.detours(chosen, max(needed - 1, 0))
            detours[chosen] = np.nan
            if needed <= 0 and not np.isfinite(detours).any():
                break
            design[count] = _first_by(detours, rank_at(count))
        design.sort()
        return design

    def _swapped(self, members: Array, random: np.random.Generator) -> Array:
        """Return one random neighbour of the design with these members."""
        is_double = self.limits is not None and random.random() < _DOUBLE_SHARE
        leaving = min(1 + is_double, len(members))
        size = len(members)
        sizes = self.sizes
        if len(sizes) > 1:
            size = min(max(size + (-1, 0, 0, 1)[random.integers(4)], sizes[0]), sizes[-1])
            if size > len(members) and random.random() >= 0.5:
                leaving = 0
        order = random.permutation(members)
        rank = random.random(self.items)
        kind = random.integers(3)  # Anywhere, near an item that leaves, or near one that stays.
        if kind and len(order):
            anchor = self.positions[order[0 if kind == 1 else -1]]
            rank *= 1 + (((self.positions - anchor) / self._spacing) ** 2).sum(axis=1) ** 2
        rank[members] = np.inf
        return self._extended(order[leaving:], size, lambda _: rank)

    @functools.cached_property
    def _spacing(self) -> float:
        """The usual distance between neighbours, so that moves do not depend on its unit."""
        from scipy.spatial import KDTree  # It is slow to import.

        places = np.unique(self.positions, axis=0)
        is_grid = self.positions.dtype.kind == "i" and self.names == _USUAL_NAMES
        if is_grid or len(places) < 2:
            return 1.0
        return float(np.median(KDTree(places).query(places, k=2)[0][:, 1]))

    def _nearest_free_items(self, values: Array) -> Array:
        """Return the designs for rows of the `encoding`'s parameters."""
        axes = len(self.names)
        nothing = np.empty(0, dtype=np.int64)

        def design(row: Array) -> Array:
            wanted = row[: len(row) - len(row) % axes].reshape(-1, axes)
            size = int(row[-1]) if len(self.sizes) > 1 else self.sizes[0]
            return self._extended(
                nothing, size, lambda place: ((self.positions - wanted[place]) ** 2).sum(axis=1)
            )

        return np.reshape([design(row) for row in values], (len(values), self.size))


def _checked_positions(positions: ArrayLike) -> Array:
    """Return one row for each item, as integers if all are whole."""
    places = finite_floats("positions", positions)
    if places.ndim == 1:
        places = places[:, None]
    if places.ndim != 2 or not places.shape[1]:
        raise InputError(
            f"positions has the shape {places.shape}: give one position for each item, "
            "or range(items) if they have none."
        )
    return places.astype(np.int64) if (places == np.rint(places)).all() else places.copy()


def _first_by(key: Floats, tie_break: Floats) -> int:
    """Return `np.lexsort((tie_break, key))[0]`, without the sort. NaN comes last."""
    least = np.flatnonzero(key == np.fmin.reduce(key))
    return int(least[tie_break[least].argmin()]) if len(least) else int(tie_break.argmin())


def _missing(items: Array, others: Array) -> Bools:
    """Return `~np.isin`, but faster on a handful of items, where NumPy's overhead dominates."""
    if len(items) > 50:
        return ~np.isin(items, others)
    known = set(others.tolist())
    return np.array([item not in known for item in items.tolist()])
