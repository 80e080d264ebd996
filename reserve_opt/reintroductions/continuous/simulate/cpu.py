"""The cpu back end of expected numbers: SSP Runge-Kutta steps (scheme.py), in single precision.

Plans are spread over threads. The map is cut into tiles, each row of which is one SIMD vector, and
only the active tiles, those near animals, are stepped. Once a tile holds more than a threshold,
`rates[NEGLIGIBLE]`, it activates the tiles above and below it. It activates the tiles to either
side once so many animals are within one step's reach of that side. Animals that jump out of the
active tiles are lost, but they are far fewer than the threshold.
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
from reserve_opt.backends.threads import spread
from reserve_opt.reintroductions.continuous.simulate import scheme
from reserve_opt.reintroductions.continuous.simulate.scheme import Dynamics, TiledGrid, TimeSteps

# The bits of a tile's flags: it is active; it has activated the tiles to its west, in its own
# column, and to its east.
_ACTIVE = 1
_HAS_ACTIVATED = (2, 4, 8)
# The lanes from which animals can reach each of those three columns within a step.
_IN_REACH = np.ones((3, scheme.TILE_COLUMNS), np.float32)
_IN_REACH[0, scheme.STAGES :] = 0
_IN_REACH[2, : -scheme.STAGES] = 0
_MAX_PLANS_PER_TASK = 256  # Short tasks let an interrupt or an error stop the threads soon.


class Workspace(NamedTuple):
    """The memory of one thread.

    `states` has pairs of rows, for females and males: the current state, then those of the stages.
    `flags` has each tile's bits. The first `active_count[0]` entries of `active` are the offsets of
    the first cells of the active tiles.
    """

    states: Floats
    flags: Array
    active: Ints
    active_count: Ints


def workspace_for(grid: TiledGrid, states: int) -> Workspace:
    tiles = grid.tiles_down * grid.tiles_across
    return Workspace(
        aligned_zeros(2 * states, grid.layers.shape[1]),
        np.zeros(tiles, np.uint8),
        np.zeros(tiles, np.int64),
        np.zeros(1, np.int64),
    )


def run(dynamics: Dynamics, steps: TimeSteps, plans: Floats, with_cells: bool) -> scheme.Abundances:
    """Simulate plans that share their time steps."""
    result = scheme.empty_abundances(dynamics, len(plans), with_cells)
    grid = dynamics.tiled
    rates = dynamics.rates
    kernel_releases = dynamics.kernel_releases(steps, plans)

    def run_part(part: slice) -> None:
        work = workspace_for(grid, states=3)
        own = (each[part] for each in (*kernel_releases, *result))
        _run_plans(grid, rates, work, steps.lengths, steps.recorded, *own)

    spread(run_part, len(plans), most=_MAX_PLANS_PER_TASK)
    return result


@compiled(nogil=True)
def _run_plans(
    grid: TiledGrid,
    rates: Floats,
    work: Workspace,
    lengths: Floats,
    recorded: Ints,
    offsets: Ints,
    release_steps: Ints,
    animals: Floats,
    by_year: Floats,
    by_cell: Floats,
) -> None:
    for plan in range(len(offsets)):
        add_residents(grid, work)
        year = 0
        for step in range(len(lengths) + 1):
            add_releases(grid, work, step, offsets[plan], release_steps[plan], animals[plan])
            if step == recorded[year]:
                for sex in range(2):
                    by_year[plan, sex, year] = count_animals(grid, work, sex)
                year += 1
            if step < len(lengths):
                ssp_step(grid, rates, work, lengths[step])
                extend_active_tiles(grid, rates, work)
        for sex in range(2):
            for cell in range(by_cell.shape[2]):
                by_cell[plan, sex, cell] = work.states[sex, grid.offsets[cell]]
        _clear(grid, work)


@compiled(nogil=True)
def add_residents(grid: TiledGrid, work: Workspace) -> None:
    for number, offset in enumerate(grid.resident_offsets):
        _add(grid, work, offset, grid.residents[number])


@compiled(nogil=True)
def add_releases(
    grid: TiledGrid, work: Workspace, step: int, offsets: Ints, release_steps: Ints, animals: Floats
) -> None:
    """Add those of a plan's releases that take place at the start of this step."""
    for number in range(len(offsets)):
        if release_steps[number] == step:
            _add(grid, work, offsets[number], animals[number])


@compiled(inline="always")
def mated_share(met: Any) -> Any:
    """Return 1 − exp(−met), the chance of mating if `met` males are expected, to five digits.

    This is scaling and squaring: a Taylor series for met / 16, whose argument is then doubled four
    times. It keeps its digits even where the result is tiny.
    """
    x = minimum(met * (1 / 16), 1)
    share = x * (1 + x * (-1 / 2 + x * (1 / 6 - x * (1 / 24))))
    for _ in range(4):
        share = share * (2 - share)
    return share


@compiled(inline="always")
def net_jumps(states: Floats, at: int, width: int, shares: Any) -> Any:
    """Return a vector of cells' immigration less their emigration, for a jump rate of 1."""
    west, east, north, south, leaving = shares
    horizontal = west * load(states, at - 1) + east * load(states, at + 1)
    vertical = north * load(states, at - width) + south * load(states, at + width)
    return horizontal + vertical - leaving * load(states, at)


@compiled(nogil=True)
def stage(
    grid: TiledGrid,
    rates: Floats,
    work: Workspace,
    source: int,
    target: int,
    length: float,
    weight: float,
) -> None:
    """Take a forward Euler step from the state `source` to the state `target`.

    The result is averaged with state 0, which has this `weight`.
    """
    layers = grid.layers
    states = work.states
    size = layers.shape[1]
    width = grid.width
    female_jumps = splat(length * rates[scheme.JUMPS])
    male_jumps = splat(length * rates[scheme.JUMPS + 1])
    female_deaths = splat(length * rates[scheme.DEATHS])
    male_deaths = splat(length * rates[scheme.DEATHS + 1])
    female_births = splat(length * rates[scheme.BIRTHS])
    male_births = splat(length * rates[scheme.BIRTHS + 1])
    meeting = splat(rates[scheme.MEETING])
    tiny = splat(rates[scheme.FLUSH_TO_ZERO])  # Denormal numbers are slow.
    saturates = rates[scheme.SATURATES] > 0
    for corner in work.active[: work.active_count[0]]:
        for row in range(scheme.TILE_ROWS):
            cell = corner + row * width
            at = 2 * source * size + cell
            females = load(states, at)
            males = load(states, at + size)
            met = meeting * males
            room = maximum(1 - (females + males) * load(layers, scheme.CROWDING * size + cell), 0)
            mothers = females * room * (mated_share(met) if saturates else met)
            shares = (
                load(layers, scheme.FROM_WEST * size + cell),
                load(layers, scheme.FROM_EAST * size + cell),
                load(layers, scheme.FROM_NORTH * size + cell),
                load(layers, scheme.FROM_SOUTH * size + cell),
                load(layers, scheme.LEAVING * size + cell),
            )
            hazard = load(layers, scheme.HAZARD * size + cell)
            females += (
                female_jumps * net_jumps(states, at, width, shares)
                - female_deaths * hazard * females
                + female_births * mothers
            )
            males += (
                male_jumps * net_jumps(states, at + size, width, shares)
                - male_deaths * hazard * males
                + male_births * mothers
            )
            if weight:
                females += weight * (load(states, cell) - females)
                males += weight * (load(states, size + cell) - males)
            store(states, 2 * target * size + cell, zero_unless_above(females, tiny))
            store(states, (2 * target + 1) * size + cell, zero_unless_above(males, tiny))


@compiled(nogil=True)
def ssp_step(grid: TiledGrid, rates: Floats, work: Workspace, length: float) -> None:
    """Advance state 0 by one SSP Runge-Kutta step. States 1 and 2 are overwritten."""
    stage(grid, rates, work, 0, 1, length / 2, 0.0)
    stage(grid, rates, work, 1, 2, length / 2, 0.0)
    stage(grid, rates, work, 2, 1, length / 2, scheme.THIRD_STAGE_WEIGHT)
    stage(grid, rates, work, 1, 0, length / 2, 0.0)


@compiled(nogil=True)
def _add(grid: TiledGrid, work: Workspace, offset: int, animals: Floats) -> None:
    if animals[0] or animals[1]:
        work.states[0, offset] += animals[0]
        work.states[1, offset] += animals[1]
        down, across = _tile_at(grid, offset)
        for side in range(3):
            _activate(grid, work, down, across, side)


@compiled(nogil=True)
def extend_active_tiles(grid: TiledGrid, rates: Floats, work: Workspace) -> None:
    """Activate the tiles that the next step may bring animals to."""
    size = grid.layers.shape[1]
    for corner in work.active[: work.active_count[0]]:
        down, across = _tile_at(grid, corner)
        for side in range(3):
            if not work.flags[down * grid.tiles_across + across] & _HAS_ACTIVATED[side]:
                animals = _column_sums(grid, work, corner) + _column_sums(grid, work, size + corner)
                in_reach = load(_IN_REACH, side * scheme.TILE_COLUMNS)
                if total(animals * in_reach) > rates[scheme.NEGLIGIBLE]:
                    _activate(grid, work, down, across, side)


@compiled(nogil=True)
def count_animals(grid: TiledGrid, work: Workspace, sex: int) -> float:
    animals = 0.0
    for corner in work.active[: work.active_count[0]]:
        animals += total(_column_sums(grid, work, sex * grid.layers.shape[1] + corner))
    return animals


@compiled(nogil=True)
def _clear(grid: TiledGrid, work: Workspace) -> None:
    """Set every state to zero, and make every tile inactive."""
    states = work.states
    for corner in work.active[: work.active_count[0]]:
        for first in range(corner, states.size, states.shape[1]):
            for row in range(scheme.TILE_ROWS):
                store(states, first + row * grid.width, splat(0))
        down, across = _tile_at(grid, corner)
        work.flags[down * grid.tiles_across + across] = 0
    work.active_count[0] = 0


@compiled(inline="always")
def _column_sums(grid: TiledGrid, work: Workspace, corner: int) -> Any:
    """Return a vector with the sum of each of a tile's columns."""
    animals = splat(0)
    for row in range(scheme.TILE_ROWS):
        animals += load(work.states, corner + row * grid.width)
    return animals


@compiled(inline="always")
def _tile_at(grid: TiledGrid, offset: int) -> tuple[int, int]:
    row, column = divmod(offset - grid.origin, grid.width)
    return row // scheme.TILE_ROWS, column // scheme.TILE_COLUMNS


@compiled(nogil=True)
def _activate(
    grid: TiledGrid, work: Workspace, middle_down: int, middle_across: int, side: int
) -> None:
    """Activate three tiles in the column west of a tile (side 0), its own (1) or east of it (2)."""
    across = middle_across + side - 1
    for down in range(max(middle_down - 1, 0), min(middle_down + 2, grid.tiles_down)):
        tile = down * grid.tiles_across + across
        if 0 <= across < grid.tiles_across and grid.is_open[tile]:
            if not work.flags[tile] & _ACTIVE:
                top = grid.origin + down * scheme.TILE_ROWS * grid.width
                corner = top + across * scheme.TILE_COLUMNS
                work.active[work.active_count[0]] = corner
                work.active_count[0] += 1
            work.flags[tile] |= _ACTIVE
    work.flags[middle_down * grid.tiles_across + middle_across] |= _HAS_ACTIVATED[side]
