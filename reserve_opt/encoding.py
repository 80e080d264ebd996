"""A few named parameters in place of a problem's variables, for general-purpose optimizers."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from reserve_opt.arrays import Array, Floats
from reserve_opt.spaces import Box, Shapes, Space, Subsets

_SMALLEST_SHARE = 0.02  # Of a first guess. A logarithmic scale needs a lower end above zero.


@dataclass(frozen=True)
class Parameter:
    name: str
    low: float
    high: float
    log: bool = False
    integer: bool = False

    def at(self, share: Floats) -> Floats:
        """The value at a share of the way from `low` to `high`."""
        if self.log:
            return np.clip(self.low * (self.high / self.low) ** share, self.low, self.high)
        return self.low + share * (self.high - self.low)


@dataclass(frozen=True)
class Encoding:
    """`designs` turns rows of parameter values into valid designs, whatever the values."""

    parameters: tuple[Parameter, ...]
    designs: Callable[[Array], Array]


def encoding_of(space: Space) -> Encoding:
    if isinstance(space, Box):
        return _box(space)
    return _shapes(space) if isinstance(space, Shapes) else _subsets(space)


def _box(space: Box) -> Encoding:
    names = space.names or [f"x{i}" for i in range(len(space.lower))]
    lower = space.lower if space.start is None else _SMALLEST_SHARE * space.start
    parameters = (
        Parameter(name, float(low), float(high), space.start is not None, space.integer)
        for name, low, high in zip(names, lower, space.upper, strict=True)
    )
    return Encoding(tuple(parameters), space.repair)


def _shapes(space: Shapes) -> Encoding:
    """Each profile is centred, with a width, a height, and a rim from −1 (an arch) to 1."""
    parameters: list[Parameter] = []
    for name, profile in zip(space.names, space.start, strict=True):
        width = float(profile.sum() / profile.max() * space.cell_size)
        parameters += [
            Parameter(
                f"{name}_width",
                0.1 * width,
                min(4 * width, len(profile) * space.cell_size),
                log=True,
            ),
            Parameter(f"{name}_height", 0.05, 1.0),
            Parameter(f"{name}_rim", -1.0, 1.0),
        ]
    return Encoding(tuple(parameters), partial(_profiles, space))


def _profiles(space: Shapes, values: Array) -> Floats:
    width, height, rim = values.reshape(len(values), -1, 3, 1).transpose(2, 0, 1, 3)
    half = width / space.cell_size / 2
    curve = 1 + rim * np.minimum(space.distances / half, 1) ** 2
    return space.repair((height * curve * space.cover(2 * half)).reshape(len(values), -1))


def _subsets(space: Subsets) -> Encoding:
    """Each member is a position, so that near values mean near designs."""
    if not space.items:
        return Encoding(
            (Parameter("count", 0, 0, integer=True),), partial(_nearest_free_items, space)
        )
    bounds = list(zip(space.names, space.positions.min(0), space.positions.max(0), strict=True))
    parameters = [
        Parameter(f"{name}_{member}", int(low), int(high), integer=True)
        for member in range(1, space.size + 1)
        for name, low, high in bounds
    ]
    if len(space.sizes) > 1:
        parameters.append(Parameter("count", space.sizes[0], space.sizes[-1], integer=True))
    return Encoding(tuple(parameters), partial(_nearest_free_items, space))


def _nearest_free_items(space: Subsets, values: Array) -> Array:
    def design(row: Array) -> Array:
        wanted = row[: len(row) - len(row) % len(space.names)].reshape(-1, len(space.names))
        size = int(row[-1]) if len(space.sizes) > 1 else space.sizes[0]
        nothing = np.empty(0, dtype=np.int64)
        return space.extend(nothing, size, lambda i: ((space.positions - wanted[i]) ** 2).sum(1))

    return np.reshape([design(row) for row in values], (len(values), space.size))
