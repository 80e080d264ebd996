"""Random steps from one design to a nearby one, for annealing and for mutation."""

from typing import Any, Protocol

import numpy as np

from reserve_opt.algorithms.shape_moves import move_shapes
from reserve_opt.arrays import Array
from reserve_opt.spaces import Box, Shapes, Space, Subsets

_TRIES = 6
_DOUBLE_SHARE = 0.3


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
    """Trade an item for any other, for one near it, or for one near another that is kept.

    Where sizes may vary, the subset also grows and shrinks. It keeps within the limits if it can.
    """
    moved = X.copy()
    waiting = np.arange(len(X) if space.count > 1 else 0)
    for _ in range(_TRIES):
        for row in waiting:
            moved[row] = _swapped(X[row, X[row] < space.items], space, random)
        waiting = waiting[~space.allows(moved[waiting]) | (moved[waiting] == X[waiting]).all(1)]
        if not len(waiting):
            break
    return moved


def _swapped(members: Array, space: Subsets, random: np.random.Generator) -> Array:
    # Under a budget or contiguity, one trade often needs another to make room.
    leaving = min(1 + (space.limits is not None and random.random() < _DOUBLE_SHARE), len(members))
    size = len(members)
    sizes = space.sizes
    if len(sizes) > 1:
        size = min(max(size + (-1, 0, 0, 1)[random.integers(4)], sizes[0]), sizes[-1])
        leaving *= size <= len(members) or random.random() < 0.5
    order = random.permutation(members)
    dislike = random.random(space.items)
    if (kind := random.integers(3)) and len(order):
        anchor = space.positions[order[0 if kind == 1 else -1]]
        dislike *= 1 + ((space.positions - anchor) ** 2).sum(axis=1) ** 2
    dislike[members] = np.inf
    return space.extend(order[leaving:], size, lambda _: dislike)
