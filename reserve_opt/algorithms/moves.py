"""Random steps from one design to a nearby one, for annealing and for mutation."""

from typing import Any, Protocol

import numpy as np

from reserve_opt.algorithms.shape_moves import move_shapes
from reserve_opt.arrays import Array
from reserve_opt.spaces import Box, Shapes, Space, Subsets

_NEAR_SWAP_CANDIDATES = 6


class Move(Protocol):
    """Returns one neighbour for each row of `X`, and leaves `X` as it is.

    `heat` is the temperature over the starting one. All randomness must come from `random`.
    """

    def __call__(self, X: Array, space: Any, random: np.random.Generator, heat: float) -> Array: ...


def default_move(space: Space) -> Move:
    if isinstance(space, Subsets):
        return swap_items
    return move_shapes if isinstance(space, Shapes) else step_in_box


def step_in_box(X: Array, space: Box, random: np.random.Generator, heat: float) -> Array:
    """Gaussian steps of many sizes, so that no step size needs tuning."""
    span = space.upper - space.lower
    scale = span if space.start is None else np.abs(X) + 0.05 * space.start
    size = 0.3 * (3e-3 * np.sqrt(heat)) ** random.random((len(X), 1))
    moving = random.random(X.shape) < random.random((len(X), 1))
    moving[np.arange(len(X)), random.integers(X.shape[1], size=len(X))] = True
    step = random.normal(size=X.shape) * size * scale * moving
    return X + (np.sign(step) * np.ceil(np.abs(step)) if space.integer else step)


def swap_items(X: Array, space: Subsets, random: np.random.Generator, heat: float) -> Array:
    """Trade one item for any other, for one near it, or for one near another that is kept."""
    moved = X.copy()
    if space.size == space.items:
        return moved
    for row in moved:
        _swap_one(row, space, random)
    return moved


def _swap_one(row: Array, space: Subsets, random: np.random.Generator) -> None:
    free = np.delete(np.arange(space.items), row)
    leaving, other = random.integers(space.size, size=2)
    if (kind := random.integers(3)) and len(free) > _NEAR_SWAP_CANDIDATES:
        anchor = space.positions[row[leaving if kind == 1 else other]]
        distance = ((space.positions[free] - anchor) ** 2).sum(axis=1)
        farthest = np.partition(distance, _NEAR_SWAP_CANDIDATES - 1)[_NEAR_SWAP_CANDIDATES - 1]
        free = free[distance <= farthest]
    row[leaving] = free[random.integers(len(free))]
