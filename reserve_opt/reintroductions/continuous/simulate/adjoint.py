"""What one more female or male is worth at the horizon, in every cell and at every release time.

It is the exact derivative of the cpu back end's steps, run backwards, and costs about five
simulations. Cells that a plan's animals never come near are given no worth.
"""

import math

import numpy as np

from reserve_opt.arrays import Floats, Ints
from reserve_opt.backends.compiling import compiled
from reserve_opt.backends.lanes import load, maximum, minimum, splat, store, zero_unless_above
from reserve_opt.reintroductions.continuous.simulate import tiles
from reserve_opt.reintroductions.continuous.simulate.cpu import release, settle
from reserve_opt.reintroductions.continuous.simulate.scheme import (
    CROWDING,
    FROM_EAST,
    FROM_NORTH,
    FROM_SOUTH,
    FROM_WEST,
    HAZARD,
    KEPT_IN_THIRD_STAGE,
    LEAVING,
    TILE_COLUMNS,
    TILE_ROWS,
    Dynamics,
    Grid,
)
from reserve_opt.reintroductions.continuous.simulate.tiles import (
    BIRTHS,
    DEATHS,
    JUMPS,
    MEETING,
    SATURATES,
)

# The workspace holds the input of each of a step's stages, and then three states of worth.
_WORTH, _BLEND_WORTH, _SPARE, _STATES = range(4, 8)
_MOST_TAPE_BYTES = 200_000_000
_SHARP = 1e30
_NO_WORTH = 1e-20


def worth(dynamics: Dynamics, plan: Floats, times: Floats) -> tuple[float, Floats]:
    """A plan's abundance, and its derivative by the animals released: (times, 2, cells)."""
    steps = dynamics.steps(times)
    grid = dynamics.grid
    work = tiles.workspace_for(grid, _STATES)
    course = (grid, dynamics.rates, work, steps.lengths, *dynamics.arrivals(steps, plan))
    count = len(steps.lengths)
    no_tape = np.empty((0, 0), np.float32)

    settle(grid, work)
    _advance(*course, 0, count, no_tape, True)
    abundance = tiles.count(grid, work, 0) + tiles.count(grid, work, 1)

    # The states are kept for a stretch of steps at a time, so that a long run fits in memory.
    length = 2 * int(work.awake_count[0]) * TILE_ROWS * TILE_COLUMNS
    stretch = min(max(_MOST_TAPE_BYTES // (4 * length + 1), math.isqrt(count)), count)
    firsts = range(0, count, stretch)
    starts = np.empty((len(firsts), length), np.float32)
    tape = np.empty((stretch, length), np.float32)
    _restart(grid, work)
    for number, first in enumerate(firsts):
        _copy(grid, work, starts[number], True)
        if first + stretch < count:
            _advance(*course, first, first + stretch, no_tape, False)
    found = np.zeros((len(times), 2, len(grid.places)), np.float32)
    for first, start in zip(reversed(firsts), starts[::-1], strict=True):
        last = min(first + stretch, count)
        _copy(grid, work, start, False)
        _advance(*course, first, last, tape, False)
        _go_back(*course[:4], first, last, tape, steps.moments_of(times), found)
    return abundance, (1 - dynamics.loss) * found


@compiled(nogil=True)
def _advance(
    grid: Grid,
    rates: Floats,
    work: tiles.Workspace,
    lengths: Floats,
    places: Ints,
    moments: Ints,
    animals: Floats,
    first: int,
    last: int,
    tape: Floats,
    may_wake: bool,
) -> None:
    for moment in range(first, last):
        release(grid, work, moment, places, moments, animals)
        if len(tape):
            _copy(grid, work, tape[moment - first], True)
        tiles.step(grid, rates, work, lengths[moment])
        if may_wake:
            tiles.follow_animals(grid, rates, work)


@compiled(nogil=True)
def _restart(grid: Grid, work: tiles.Workspace) -> None:
    """Go back to the residents, with the same tiles awake. At the horizon an animal is worth 1."""
    size = work.states.shape[1]
    for corner in work.awake[: work.awake_count[0]]:
        for cell in range(corner, corner + TILE_ROWS * grid.width, grid.width):
            for sex in range(2):
                store(work.states, sex * size + cell, splat(0))
                store(work.states, (2 * _WORTH + sex) * size + cell, splat(1))
    settle(grid, work)


@compiled(nogil=True)
def _copy(grid: Grid, work: tiles.Workspace, packed: Floats, is_saving: bool) -> None:
    """Between the current state and a row that holds only the tiles that are awake."""
    size = work.states.shape[1]
    at = 0
    for corner in work.awake[: work.awake_count[0]]:
        for cell in range(corner, corner + TILE_ROWS * grid.width, grid.width):
            for place in (cell, size + cell):
                if is_saving:
                    store(packed, at, load(work.states, place))
                else:
                    store(work.states, place, load(packed, at))
                at += TILE_COLUMNS


@compiled(nogil=True)
def _go_back(
    grid: Grid,
    rates: Floats,
    work: tiles.Workspace,
    lengths: Floats,
    first: int,
    last: int,
    tape: Floats,
    wanted: Ints,
    found: Floats,
) -> None:
    kept = KEPT_IN_THIRD_STAGE
    for moment in range(last - 1, first - 1, -1):
        half = lengths[moment] / 2
        _copy(grid, work, tape[moment - first], False)
        tiles.stage(grid, rates, work, 0, 1, half, 0.0)
        tiles.stage(grid, rates, work, 1, 2, half, 0.0)
        tiles.stage(grid, rates, work, 2, 3, half, kept)
        _stage_back(grid, rates, work, 3, _WORTH, _BLEND_WORTH, half, 0.0)
        _stage_back(grid, rates, work, 2, _BLEND_WORTH, _WORTH, half, 0.0)
        _stage_back(grid, rates, work, 1, _WORTH, _SPARE, half, 0.0)
        _stage_back(grid, rates, work, 0, _SPARE, _WORTH, half, kept)
        for time in range(len(wanted)):
            if wanted[time] == moment:
                for sex in range(2):
                    for cell, place in enumerate(grid.places):
                        found[time, sex, cell] = work.states[2 * _WORTH + sex, place]


@compiled(nogil=True)
def _stage_back(
    grid: Grid,
    rates: Floats,
    work: tiles.Workspace,
    animals: int,
    source: int,
    target: int,
    length: float,
    kept: float,
) -> None:
    """The worth before a stage, from that after it. The share `kept` is the blend's worth."""
    layers = grid.layers
    states = work.states
    size = layers.shape[1]
    width = grid.width
    saturates = rates[SATURATES] > 0
    for corner in work.awake[: work.awake_count[0]]:
        for cell in range(corner, corner + TILE_ROWS * width, width):
            females = load(states, 2 * animals * size + cell)
            males = load(states, (2 * animals + 1) * size + cell)
            crowding = load(layers, CROWDING * size + cell)
            room = maximum(1 - (females + males) * crowding, 0)
            met = rates[MEETING] * males
            mated = tiles.mated_share(met) if saturates else met
            by_male = rates[MEETING] * (1 - mated if saturates else splat(1))
            crowded_out = females * mated * minimum(room * _SHARP, 1) * crowding
            mothers = (mated * room - crowded_out, females * by_male * room - crowded_out)

            at = 2 * source * size + cell
            young = rates[BIRTHS] * load(states, at) + rates[BIRTHS + 1] * load(states, at + size)
            shares = (
                load(layers, FROM_EAST * size + cell - 1),
                load(layers, FROM_WEST * size + cell + 1),
                load(layers, FROM_SOUTH * size + cell - width),
                load(layers, FROM_NORTH * size + cell + width),
                load(layers, LEAVING * size + cell),
            )
            hazard = load(layers, HAZARD * size + cell)
            for sex in range(2):
                later = load(states, at + sex * size)
                change = rates[JUMPS + sex] * tiles.moved(states, at + sex * size, width, shares)
                change += young * mothers[sex] - rates[DEATHS + sex] * hazard * later
                now = later + length * change
                if kept:
                    now += kept * (load(states, (2 * _BLEND_WORTH + sex) * size + cell) - now)
                now = zero_unless_above(now, _NO_WORTH) - zero_unless_above(0 - now, _NO_WORTH)
                store(states, (2 * target + sex) * size + cell, now)
