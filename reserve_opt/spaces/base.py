"""`Space`, the base of all search spaces, and the records in which it answers an algorithm.

A space supplies the repair, sampling, mutation and crossover of its designs. It also offers them in
other forms: as a few named parameters for Optuna (`Encoding`), as coordinates in the unit cube for
a surrogate model (`Chart`), and as a numbered list (`Enumeration`).
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from reserve_opt.arrays import Array, Bools, Floats, Ints
from reserve_opt.errors import InputError


@dataclass(frozen=True)
class Parameter:
    """A named number from `low` to `high`, on a linear, `log` or `integer` scale."""

    name: str
    low: float
    high: float
    log: bool = False
    integer: bool = False

    def at(self, share: Floats) -> Floats:
        """Return the value at a share of the way from `low` to `high`."""
        if self.log:
            return np.clip(self.low * (self.high / self.low) ** share, self.low, self.high)
        if self.integer:  # Each whole number gets an equal stretch.
            whole = np.floor(self.low + share * (self.high - self.low + 1))
            return np.clip(whole, self.low, self.high).astype(np.int64)
        return self.low + share * (self.high - self.low)

    def share_of(self, value: float) -> float:
        """Return the inverse of `at`, for the nearest value in range."""
        value = min(max(value, self.low), self.high)
        if self.integer:
            return (value - self.low + 0.5) / (self.high - self.low + 1)
        if self.low == self.high:
            return 0.5
        if self.log:
            return math.log(value / self.low) / math.log(self.high / self.low)
        return (value - self.low) / (self.high - self.low)


@dataclass(frozen=True)
class Encoding:
    """A space as a few named parameters.

    `designs` turns rows of parameter values into valid designs, whatever the values.
    `guess` has the values that come nearest to the space's first guess, if it has one.
    """

    parameters: tuple[Parameter, ...]
    designs: Callable[[Array], Array]
    guess: Floats | None = None

    def designs_at(self, shares: Floats) -> Array:
        """Return the designs for rows of shares, from 0 to 1, of the parameters' ranges."""
        values = [p.at(share) for p, share in zip(self.parameters, shares.T, strict=True)]
        return self.designs(np.transpose(values))

    def guessed_shares(self) -> Floats | None:
        if self.guess is None:
            return None
        return np.array([p.share_of(x) for p, x in zip(self.parameters, self.guess, strict=True)])


@dataclass(frozen=True)
class Chart:
    """Real coordinates from 0 to 1 in which near points are alike, so that a model can fit them.

    `designs` turns rows of them into valid designs. `sample` draws rows to start from, of which the
    first is any first guess. A search frees as many leading coordinates as each of the `stages`
    says, in turn. If the chart `is_partial`, the space has designs that it does not reach.
    """

    designs: Callable[[Floats], Array]
    sample: Callable[[int, np.random.Generator], Floats]
    stages: tuple[int, ...]
    is_partial: bool = False


class Enumeration(NamedTuple):
    """`designs` turns numbers from 0 to `size` − 1 into designs, so any range can be listed."""

    size: int
    designs: Callable[[Ints], Array]


class SearchDefaults(NamedTuple):
    """The default settings of the general searches on one kind of space."""

    annealing_evaluations: int
    genetic_evaluations: int
    chains: int  # Of annealing on one objective.
    restarts_chains: bool = True  # Whether the worst chains start again from the best designs.


class Preset(NamedTuple):
    """The moves, the first designs and the starting temperature of a published annealing."""

    move: Callable[..., Array]  # It is called as the `move` of `SimulatedAnnealing` is.
    starts: Array
    temperature: float


class Space(ABC):
    """The designs that a question allows. Each is one row of an array `X`.

    A space brings all that depends on what its variables mean, so no algorithm needs to know
    which space it has been given.
    """

    SEARCH_DEFAULTS: ClassVar[SearchDefaults]
    VARIABLE_TYPE: ClassVar[type] = float
    IMPOSES_FIRST_GUESS: ClassVar[bool] = False  # Whether every algorithm must try that first.
    has_long_designs: ClassVar[bool] = False  # Too long to be stored with every trial of a search.

    if TYPE_CHECKING:  # A space may hold these as fields, or derive them.

        @property
        def lower(self) -> Floats: ...

        @property
        def upper(self) -> Floats: ...

    @abstractmethod
    def repair(self, X: Array) -> Array:
        """Turn any rows of numbers into valid designs. A valid design stays as it is.

        Args:
            X: An array of shape (designs, variables).

        Returns:
            The nearest valid designs, in the same shape.
        """

    @abstractmethod
    def sample(self, count: int, random: np.random.Generator) -> Array:
        """Draw random designs, such as a search starts from.

        Args:
            count: The number of designs.
            random: The NumPy generator to draw from.

        Returns:
            An array of shape (count, variables).
        """

    @abstractmethod
    def move(self, X: Array, random: np.random.Generator, heat: float) -> Array:
        """Return a neighbour of each valid design, which is still to be repaired.

        `X` is left as it is, and all draws come from `random`. `heat` is the temperature over the
        starting one, from 0 to 1, and steps may shrink with it.
        """

    @abstractmethod
    def cross(self, parents: Array, random: np.random.Generator) -> Array:
        """Return two unrepaired children for each pair. Both arrays are (2, pairs, variables)."""

    @abstractmethod
    def encoding(self) -> Encoding:
        """Return a few named parameters in place of the variables, for general optimizers."""

    @abstractmethod
    def enumeration(self, grid_points: int | None = None) -> Enumeration:
        """Return a numbering of all designs, with `grid_points` values along each real variable."""

    @abstractmethod
    def describe(self, x: Array) -> dict[str, Any]:
        """Return the design `x` as plain data, for a question with no better words for it."""

    @property
    def first_guess(self) -> Array | None:
        """A design that is known to be good."""
        return None

    @property
    def count(self) -> int | None:
        """The number of designs, if they are separate choices rather than points on a scale."""
        return None

    @property
    def threshold_axis(self) -> int | None:
        """The variable, if there is one, that turns a design feasible as it grows."""
        return None

    @property
    def has_whole_numbers(self) -> bool:
        return self.VARIABLE_TYPE is int

    @property
    def has_sound_bounds(self) -> bool:
        """Whether an optimizer that knows only `lower` and `upper` can search it well.

        If not, a comparison gives such an optimizer the `encoding` instead.
        """
        return False

    def count_allowed(self) -> int | None:
        """Return how many of the `count` designs the space `allows`, or an upper bound on that."""
        return self.count

    def allows(self, X: Array) -> Bools:
        """Return which rows of `X` keep to the limits that can be checked without simulating."""
        return np.ones(len(X), dtype=bool)

    def chart(self) -> Chart | None:
        """Return coordinates for annealing's surrogate, if the designs are continuous."""
        return None

    def published_annealing(self) -> Preset | None:
        """Return what `preset = "published"` stands for in this space."""
        return None

    def summary(self) -> str:
        """Return the size of the space, in a few words."""
        return f"{len(self.lower)} real variables"


def nth_multisets(numbers: Ints, kinds: int, size: int) -> Ints:
    """Return the multisets that have these numbers in the combinatorial number system.

    Each is a row of `size` values below `kinds`, in rising order and with any repeats.
    """
    rows = np.empty((len(numbers), size), dtype=np.int64)
    counts = [list(range(kinds))]  # counts[k][j] = C(k + j, k + 1)
    for _ in range(size - 1):
        counts.append(list(itertools.accumulate(counts[-1])))
    for place in reversed(range(size)):
        below = np.array(counts[place])
        rows[:, place] = np.searchsorted(below, numbers, side="right") - 1
        numbers = numbers - below[rows[:, place]]
    return rows


def names_for(names: Sequence[str], count: int, what: str) -> tuple[str, ...]:
    """Return the names, if there is a different one for each of `count` things."""
    is_list = isinstance(names, Collection) and not isinstance(names, str)
    if not is_list or not all(isinstance(name, str) for name in names):
        raise InputError(f"names = {names!r} must be a list of names, one for each {what}.")
    if not len(names) == len(set(names)) == count:
        raise InputError(
            f"names = {list(names)} is not allowed: give a different name for each {what}, "
            f"which is {count} in all."
        )
    return tuple(names)
