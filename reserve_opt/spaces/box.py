"""`Box`, the space of real or whole numbers between bounds.

It mutates by Gaussian steps, and recombines by simulated binary crossover (Deb and Agrawal 1995).
A variable with a positive first guess is searched on a logarithmic scale round that guess.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pymoo.operators.crossover.sbx import SBX

from reserve_opt.arrays import Array, Bools, Floats, Ints
from reserve_opt.errors import InputError
from reserve_opt.spaces.base import (
    Chart,
    Encoding,
    Enumeration,
    Parameter,
    SearchDefaults,
    Space,
    names_for,
)
from reserve_opt.validation import finite_floats

# These four are in multiples of a first guess.
_WIDEST_SOUND_RANGE = 20  # With a higher bound, under 5% of uniform samples fall below the guess.
_SMALLEST_SHARE = 0.02  # A logarithmic scale needs a lower end above zero.
_SAMPLED_LOGS = (-1, 1.5)  # From 1/e to 4.5. Larger designs are often the feasible ones.
_NEAR_ZERO = 0.05  # Below this, steps stop shrinking with the value, so that it can leave zero.
# A default grid has about this many designs, whatever the number of variables, but no finer steps
# than a ten-thousandth of a variable's range.
_GRID_DESIGNS = 250_000
_MOST_GRID_POINTS = 10_001


@dataclass(frozen=True, eq=False, init=False)
class Box(Space):
    """A space of real or whole numbers, each between two bounds.

    A design is a row with one number for each variable.

    Args:
        lower: The least value of each variable, in the question's own units.
        upper: The greatest value of each variable.
        integer: Whether all variables are whole numbers. By default they are real.
        start: A good first guess, or None. Searches begin round it. A variable that cannot be
            negative, and whose guess is positive, is searched on a logarithmic scale. Optuna's
            samplers, `de` and `cmaes` then try it from 2% of the guess upwards.
        threshold_variable: The index of a variable that turns a design feasible as it grows, or
            None. `ThresholdSearch` bisects it, and needs real variables and a positive `start`.
        names: The name of each variable, for tables and for Optuna. By default x0, x1 and so on.

    Raises:
        InputError: If a bound is not finite, the bounds are swapped, or the lengths differ.

    Examples:
        >>> import numpy as np
        >>> import reserve_opt as ro
        >>> pond = ro.Box([0, 1], [500, 4], names=["area", "depth"])
        >>> pond.repair(np.array([[600.0, 2.5]])).tolist()
        [[500.0, 2.5]]
    """

    SEARCH_DEFAULTS = SearchDefaults(20_000, 10_000, chains=16)

    lower: Floats
    upper: Floats
    integer: bool
    start: Floats | None
    threshold_variable: int | None
    names: tuple[str, ...]

    def __init__(
        self,
        lower: ArrayLike,
        upper: ArrayLike,
        integer: bool = False,
        start: ArrayLike | None = None,
        threshold_variable: int | None = None,
        names: Sequence[str] = (),
    ) -> None:
        lower, upper = _checked_bounds(lower, upper, integer)
        if start is not None:
            start = np.atleast_1d(finite_floats("start", start)).copy()
            if start.shape != lower.shape:
                raise InputError(
                    f"start has the shape {start.shape}: give one number for each of the "
                    f"{len(lower)} variables."
                )
        if threshold_variable not in (None, *range(len(lower))):
            raise InputError(
                f"threshold_variable = {threshold_variable!r} is not allowed: it must be the index "
                f"of a variable, from 0 to {len(lower) - 1}."
            )
        if len(names) == 0:
            names = [f"x{i}" for i in range(len(lower))]
        vars(self).update(
            lower=lower,
            upper=upper,
            integer=integer,
            start=start,
            threshold_variable=threshold_variable,
            names=names_for(names, len(lower), "variable"),
        )

    @property
    def first_guess(self) -> Array | None:
        if self.start is None or not self.integer:
            return self.start
        return self.repair(self.start)

    @property
    def has_whole_numbers(self) -> bool:
        return self.integer

    @property
    def has_sound_bounds(self) -> bool:
        """False where the first guess shows that good designs lie in a sliver next to zero."""
        if self.start is None:
            return True
        is_far = self.upper > _WIDEST_SOUND_RANGE * self.start
        return self.integer or not (is_far & self._is_logarithmic).any()

    @property
    def threshold_axis(self) -> int | None:
        can_be_bisected = self._is_logarithmic.all() and not self.integer
        return self.threshold_variable if can_be_bisected else None

    def repair(self, X: Array) -> Array:
        if self.integer:
            return np.clip(np.rint(X), np.ceil(self.lower), np.floor(self.upper)).astype(np.int64)
        return X.clip(self.lower, self.upper)

    def sample(self, count: int, random: np.random.Generator) -> Array:
        shape = (count, len(self.lower))
        slack = 0.5 * self.integer
        if self.start is None:
            return self.repair(random.uniform(self.lower - slack, self.upper + slack, shape))
        X = self.start * np.exp(random.uniform(*_SAMPLED_LOGS, shape))
        if not self._is_logarithmic.all():
            anywhere = random.uniform(self.lower - slack, self.upper + slack, shape)
            X = np.where(self._is_logarithmic, X, anywhere)
        return self.repair(X)

    def move(self, X: Array, random: np.random.Generator, heat: float) -> Array:
        """Take Gaussian steps of log-uniform size, so that no step size needs tuning."""
        scale = self.upper - self.lower
        if self.start is not None:
            scale = np.where(self._is_logarithmic, np.abs(X) + _NEAR_ZERO * self.start, scale)
        size = 0.3 * (3e-3 * np.sqrt(heat)) ** random.random((len(X), 1))
        moving = random.random(X.shape) < random.random((len(X), 1))
        moving[np.arange(len(X)), random.integers(X.shape[1], size=len(X))] = True
        step = random.normal(size=X.shape) * size * scale * moving
        return X + (np.sign(step) * np.ceil(np.abs(step)) if self.integer else step)

    def cross(self, parents: Array, random: np.random.Generator) -> Array:
        """Simulated binary crossover, as pymoo does it."""
        bounds = SimpleNamespace(xl=self.lower, xu=self.upper)
        return self.repair(SBX(eta=15)._do(bounds, parents, random_state=random))

    def encoding(self) -> Encoding:
        """One parameter for each variable."""
        parameters = tuple(map(self._parameter, range(len(self.lower))))
        return Encoding(parameters, self.repair, self.first_guess)

    def chart(self) -> Chart | None:
        """One coordinate for each variable. Whole numbers have none."""
        if self.integer:
            return None
        return Chart(self._at_coordinates, self._sampled_coordinates, (len(self.lower),))

    def enumeration(self, grid_points: int | None = None) -> Enumeration:
        if self.integer:
            first, last = np.ceil(self.lower), np.floor(self.upper)
            shape = [int(count) for count in last - first + 1]
        else:
            first, last = self.lower, self.upper
            fitting = round(_GRID_DESIGNS ** (1 / len(first))) + 1
            points = grid_points or min(fitting, _MOST_GRID_POINTS)
            shape = [points if free else 1 for free in last > first]
        return Enumeration(math.prod(shape), functools.partial(self._on_grid, first, last, shape))

    def describe(self, x: Array) -> dict[str, Any]:
        return dict(zip(self.names, x.tolist(), strict=True))

    def summary(self) -> str:
        return f"{len(self.lower)} {'whole' if self.integer else 'real'} variables"

    @functools.cached_property
    def _is_logarithmic(self) -> Bools:
        """Which variables are searched in multiples of their first guess."""
        if self.start is None:
            return np.zeros(len(self.lower), dtype=bool)
        return (self.start > 0) & (self.lower >= 0)

    def _on_grid(self, first: Floats, last: Floats, shape: list[int], numbers: Ints) -> Array:
        """Return these points of a grid, with the last variable running fastest."""
        steps = np.column_stack(np.unravel_index(numbers, shape))
        return self.repair(first + steps * (last - first) / np.maximum(np.array(shape) - 1, 1))

    def _with_logarithms(self, X: Floats) -> Floats:
        """Return the designs with the logarithm of each variable on that scale."""
        logs = np.array(X, dtype=float)
        if self.start is not None:
            is_log = self._is_logarithmic
            logs[..., is_log] = np.log(X[..., is_log] + _NEAR_ZERO * self.start[is_log])
        return logs

    def _at_coordinates(self, shares: Floats) -> Floats:
        low, high = self._with_logarithms(np.array([self.lower, self.upper]))
        X = (1 - shares) * low + shares * high
        if self.start is not None:
            is_log = self._is_logarithmic
            X[:, is_log] = np.exp(X[:, is_log]) - _NEAR_ZERO * self.start[is_log]
        return self.repair(X)

    def _sampled_coordinates(self, count: int, random: np.random.Generator) -> Floats:
        X = self.sample(count, random)
        if self.start is not None:
            X[0] = self.repair(self.start)
        low, high = self._with_logarithms(np.array([self.lower, self.upper]))
        return (self._with_logarithms(X) - low) / np.where(high > low, high - low, 1)

    def _parameter(self, index: int) -> Parameter:
        name = self.names[index]
        low = float(self.lower[index])
        high = float(self.upper[index])
        if self.integer:
            return Parameter(name, math.ceil(low), math.floor(high), integer=True)
        if self.start is None or not self._is_logarithmic[index] or low == high:
            return Parameter(name, low, high)
        guess = min(float(self.start[index]), high)
        return Parameter(name, max(low, _SMALLEST_SHARE * guess), high, log=True)


class LinearBox(Box):
    """A box whose `start` is the first design of every search, and gives no hint of a scale."""

    IMPOSES_FIRST_GUESS = True

    @functools.cached_property
    def _is_logarithmic(self) -> Bools:
        return np.zeros(len(self.lower), dtype=bool)


def space_of(problem: Any) -> Space:
    """Return a problem's own `space`, or the box of any other pymoo problem's bounds."""
    space = getattr(problem, "space", None)
    if isinstance(space, Space):
        return space
    lower, upper = problem.xl, problem.xu
    if isinstance(lower, dict):
        raise InputError(
            f"{type(problem).__name__} names its variables in vars, and this algorithm needs "
            "arrays of bounds. Give xl and xu, or use one of pymoo's mixed-variable algorithms."
        )
    bounded = all(isinstance(b, np.ndarray) and np.isfinite(b).all() for b in (lower, upper))
    if not bounded or (lower > upper).any():
        raise InputError(
            f"{type(problem).__name__} has xl = {lower} and xu = {upper}: "
            "give every variable finite bounds, with xl at most xu."
        )
    whole = problem.vtype is not None and np.dtype(problem.vtype).kind in "biu"
    return Box(lower, upper, integer=whole)


def _checked_bounds(lower: ArrayLike, upper: ArrayLike, integer: bool) -> tuple[Floats, Floats]:
    low = np.atleast_1d(finite_floats("lower", lower)).copy()
    high = np.atleast_1d(finite_floats("upper", upper)).copy()
    if low.ndim != 1 or low.shape != high.shape or not len(low):
        raise InputError(
            f"lower has the shape {low.shape} and upper {high.shape}: "
            "give each one number for every variable."
        )
    is_empty = np.ceil(low) > np.floor(high) if integer else low > high
    if is_empty.any():
        index = is_empty.argmax()
        raise InputError(
            f"Variable {index} has no value from lower = {low[index]:g} to upper = "
            f"{high[index]:g}. Widen its bounds, or swap them."
        )
    return low, high
