"""The vector kernels of the cpu back end, which work only on tiles near animals.

A row of a tile is one vector. Once a tile holds more than a negligible number, it wakes those above
and below it, and those beside it once that number is within a step of them. What jumps out of the
tiles that are awake is lost, and is far less than that number.
"""

from typing import Any, NamedTuple

import numpy as np

from reserve_opt.arrays import Array, Floats, Ints
from reserve_opt.backends.compiling import compiled
from reserve_opt.backends.lanes import (
    aligned_zeros,
    load,
    maximum,
    minimum,
    splat,
    store,
    total,
    zero_unless_above,
)
from reserve_opt.reintroductions.continuous.simulate.scheme import (
    CROWDING,
    FROM_EAST,
    FROM_NORTH,
    FROM_SOUTH,
    FROM_WEST,
    HAZARD,
    KEPT_IN_THIRD_STAGE,
    LEAVING,
    STAGES,
    TILE_COLUMNS,
    TILE_ROWS,
    Grid,
)

# A tile's bits: whether it is awake, and whether it has woken the tiles west, in line and east.
AWAKE = 1
_HAS_WOKEN = (2, 4, 8)
# The lanes from which animals can reach each of those three columns within a step.
_IN_REACH = np.ones((3, TILE_COLUMNS), np.float32)
_IN_REACH[0, STAGES:] = 0
_IN_REACH[2, :-STAGES] = 0
# The places in `Dynamics.rates`. The first three have the females, and then the males.
JUMPS, DEATHS, BIRTHS = 0, 2, 4
MEETING, SATURATES, NOTHING, NEGLIGIBLE = range(6, 10)


class Workspace(NamedTuple):
    """`states` are pairs of rows, for females and males. The first pair is the current one.

    `awake` lists the tiles to work on, by the place of their first cell.
    """

    states: Floats
    wakefulness: Array
    awake: Ints
    awake_count: Ints


def workspace_for(grid: Grid, states: int) -> Workspace:
    tiles = grid.tiles_down * grid.tiles_across
    return Workspace(
        aligned_zeros(2 * states, grid.layers.shape[1]),
        np.zeros(tiles, np.uint8),
        np.zeros(tiles, np.int64),
        np.zeros(1, np.int64),
    )


@compiled(inline="always")
def mated_share(met: Any) -> Any:
    """1 − exp(−met), to five digits even where it is tiny: a short series, doubled four times."""
    x = minimum(met * (1 / 16), 1)
    share = x * (1 + x * (-1 / 2 + x * (1 / 6 - x * (1 / 24))))
    for _ in range(4):
        share = share * (2 - share)
    return share


@compiled(inline="always")
def moved(states: Floats, at: int, width: int, shares: Any) -> Any:
    """The net gain from jumps, at a rate of 1."""
    west, east, north, south, leaving = shares
    sideways = west * load(states, at - 1) + east * load(states, at + 1)
    upright = north * load(states, at - width) + south * load(states, at + width)
    return sideways + upright - leaving * load(states, at)


@compiled(nogil=True)
def stage(
    grid: Grid, rates: Floats, work: Workspace, source: int, target: int, length: float, kept: float
) -> None:
    """An Euler step from one state to another, blended with the share `kept` of the first state."""
    layers = grid.layers
    states = work.states
    size = layers.shape[1]
    width = grid.width
    female_jumps = splat(length * rates[JUMPS])
    male_jumps = splat(length * rates[JUMPS + 1])
    female_deaths = splat(length * rates[DEATHS])
    male_deaths = splat(length * rates[DEATHS + 1])
    female_births = splat(length * rates[BIRTHS])
    male_births = splat(length * rates[BIRTHS + 1])
    meeting = splat(rates[MEETING])
    nothing = splat(rates[NOTHING])  # Denormal numbers are slow.
    saturates = rates[SATURATES] > 0
    for corner in work.awake[: work.awake_count[0]]:
        for row in range(TILE_ROWS):
            cell = corner + row * width
            at = 2 * source * size + cell
            females = load(states, at)
            males = load(states, at + size)
            met = meeting * males
            room = maximum(1 - (females + males) * load(layers, CROWDING * size + cell), 0)
            mothers = females * room * (mated_share(met) if saturates else met)
            shares = (
                load(layers, FROM_WEST * size + cell),
                load(layers, FROM_EAST * size + cell),
                load(layers, FROM_NORTH * size + cell),
                load(layers, FROM_SOUTH * size + cell),
                load(layers, LEAVING * size + cell),
            )
            hazard = load(layers, HAZARD * size + cell)
            females += (
                female_jumps * moved(states, at, width, shares)
                - female_deaths * hazard * females
                + female_births * mothers
            )
            males += (
                male_jumps * moved(states, at + size, width, shares)
                - male_deaths * hazard * males
                + male_births * mothers
            )
            if kept:
                females += kept * (load(states, cell) - females)
                males += kept * (load(states, size + cell) - males)
            store(states, 2 * target * size + cell, zero_unless_above(females, nothing))
            store(states, (2 * target + 1) * size + cell, zero_unless_above(males, nothing))


@compiled(nogil=True)
def step(grid: Grid, rates: Floats, work: Workspace, length: float) -> None:
    """Advance the current state, by way of the next two."""
    stage(grid, rates, work, 0, 1, length / 2, 0.0)
    stage(grid, rates, work, 1, 2, length / 2, 0.0)
    stage(grid, rates, work, 2, 1, length / 2, KEPT_IN_THIRD_STAGE)
    stage(grid, rates, work, 1, 0, length / 2, 0.0)


@compiled(nogil=True)
def add(grid: Grid, work: Workspace, place: int, animals: Floats) -> None:
    if animals[0] or animals[1]:
        work.states[0, place] += animals[0]
        work.states[1, place] += animals[1]
        down, across = _tile_at(grid, place)
        for side in range(3):
            _wake(grid, work, down, across, side)


@compiled(nogil=True)
def follow_animals(grid: Grid, rates: Floats, work: Workspace) -> None:
    """Wake the tiles that the next step may bring animals to."""
    size = grid.layers.shape[1]
    for corner in work.awake[: work.awake_count[0]]:
        down, across = _tile_at(grid, corner)
        for side in range(3):
            if not work.wakefulness[down * grid.tiles_across + across] & _HAS_WOKEN[side]:
                animals = _in_tile(grid, work, corner) + _in_tile(grid, work, size + corner)
                if total(animals * load(_IN_REACH, side * TILE_COLUMNS)) > rates[NEGLIGIBLE]:
                    _wake(grid, work, down, across, side)


@compiled(nogil=True)
def count(grid: Grid, work: Workspace, sex: int) -> float:
    animals = 0.0
    for corner in work.awake[: work.awake_count[0]]:
        animals += total(_in_tile(grid, work, sex * grid.layers.shape[1] + corner))
    return animals


@compiled(nogil=True)
def clear(grid: Grid, work: Workspace) -> None:
    """Empty every state, and put every tile to sleep."""
    states = work.states
    for corner in work.awake[: work.awake_count[0]]:
        for first in range(corner, states.size, states.shape[1]):
            for row in range(TILE_ROWS):
                store(states, first + row * grid.width, splat(0))
        down, across = _tile_at(grid, corner)
        work.wakefulness[down * grid.tiles_across + across] = 0
    work.awake_count[0] = 0


@compiled(inline="always")
def _in_tile(grid: Grid, work: Workspace, corner: int) -> Any:
    """The sum in each of its columns."""
    animals = splat(0)
    for row in range(TILE_ROWS):
        animals += load(work.states, corner + row * grid.width)
    return animals


@compiled(inline="always")
def _tile_at(grid: Grid, place: int) -> tuple[int, int]:
    row, column = divmod(place - grid.origin, grid.width)
    return row // TILE_ROWS, column // TILE_COLUMNS


@compiled(nogil=True)
def _wake(grid: Grid, work: Workspace, middle_down: int, middle_across: int, side: int) -> None:
    """Wake three tiles in one column: the one west of a tile, its own, or the one east of it."""
    across = middle_across + side - 1
    for down in range(max(middle_down - 1, 0), min(middle_down + 2, grid.tiles_down)):
        tile = down * grid.tiles_across + across
        if 0 <= across < grid.tiles_across and grid.has_land[tile]:
            if not work.wakefulness[tile] & AWAKE:
                corner = grid.origin + down * TILE_ROWS * grid.width + across * TILE_COLUMNS
                work.awake[work.awake_count[0]] = corner
                work.awake_count[0] += 1
            work.wakefulness[tile] |= AWAKE
    work.wakefulness[middle_down * grid.tiles_across + middle_across] |= _HAS_WOKEN[side]
