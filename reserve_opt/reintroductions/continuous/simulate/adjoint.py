"""The adjoint gradient of a plan's final abundance with respect to the animals released.

One backward sweep gives the derivative for each sex, in every cell and at every release time. It is
the discrete adjoint (reverse-mode differentiation) of the cpu back end's Runge-Kutta steps, with
checkpointing to bound the memory, and costs about five simulations. The derivative is 0 outside the
tiles that the plan's animals activate. The *tape* stores the state before each step of a segment.
"""

import math

import numpy as np

from reserve_opt.arrays import Floats, Ints
from reserve_opt.backends.compiling import compiled
from reserve_opt.backends.lanes import load, maximum, minimum, splat, store, zero_unless_above
from reserve_opt.reintroductions.continuous.simulate import cpu, scheme
from reserve_opt.reintroductions.continuous.simulate.scheme import Dynamics, TiledGrid

# States 0 to 3 of the workspace hold the inputs of a step's four stages. Three adjoint states
# follow. `_AVERAGE_ADJOINT` is the adjoint of the third stage's weighted average.
_ADJOINT, _AVERAGE_ADJOINT, _SPARE, _STATES = range(4, 8)
_MAX_TAPE_BYTES = 200_000_000  # A longer run is taped in segments, at the cost of one more sweep.
_HEAVISIDE_SLOPE = 1e30  # min(x * this, 1) is a step function that needs no branch.
_FLUSH_TO_ZERO = 1e-20  # Denormal numbers are slow.


def gradient(dynamics: Dynamics, plan: Floats, times: Floats) -> tuple[float, Floats]:
    """Return a plan's abundance at the horizon, and its derivative by the animals released.

    `times` must include the plan's own release times. The derivative has the shape (times, 2,
    cells), with the females first.
    """
    steps = dynamics.steps(times)
    grid = dynamics.tiled
    work = cpu.workspace_for(grid, _STATES)
    inputs = (grid, dynamics.rates, work, steps.lengths, *dynamics.kernel_releases(steps, plan))
    count = len(steps.lengths)
    no_tape = np.empty((0, 0), np.float32)

    # The first sweep finds the abundance and the active tiles, which then stay fixed.
    cpu.add_residents(grid, work)
    _forward_sweep(*inputs, 0, count, no_tape, True)
    abundance = cpu.count_animals(grid, work, 0) + cpu.count_animals(grid, work, 1)

    # The second saves a checkpoint at the start of each segment of steps. Then each segment, from
    # the last to the first, is run again onto the tape and reversed.
    length = 2 * int(work.active_count[0]) * scheme.TILE_ROWS * scheme.TILE_COLUMNS
    segment = min(max(_MAX_TAPE_BYTES // (4 * length + 1), math.isqrt(count)), count)
    firsts = range(0, count, segment)
    checkpoints = np.empty((len(firsts), length), np.float32)
    tape = np.empty((segment, length), np.float32)
    _restart(grid, work)
    for number, first in enumerate(firsts):
        _copy(grid, work, checkpoints[number], True)
        if first + segment < count:
            _forward_sweep(*inputs, first, first + segment, no_tape, False)
    derivatives = np.zeros((len(times), 2, len(grid.offsets)), np.float32)
    for first, checkpoint in zip(reversed(firsts), checkpoints[::-1], strict=True):
        last = min(first + segment, count)
        _copy(grid, work, checkpoint, False)
        _forward_sweep(*inputs, first, last, tape, False)
        _reverse_sweep(*inputs[:4], first, last, tape, steps.index_of(times), derivatives)
    return abundance, (1 - dynamics.loss) * derivatives


@compiled(nogil=True)
def _forward_sweep(
    grid: TiledGrid,
    rates: Floats,
    work: cpu.Workspace,
    lengths: Floats,
    offsets: Ints,
    release_steps: Ints,
    animals: Floats,
    first: int,
    last: int,
    tape: Floats,
    may_activate: bool,
) -> None:
    """Take the steps from `first` to before `last`, saving each one's input if there is a tape."""
    for step in range(first, last):
        cpu.add_releases(grid, work, step, offsets, release_steps, animals)
        if len(tape):
            _copy(grid, work, tape[step - first], True)
        cpu.ssp_step(grid, rates, work, lengths[step])
        if may_activate:
            cpu.extend_active_tiles(grid, rates, work)


@compiled(nogil=True)
def _restart(grid: TiledGrid, work: cpu.Workspace) -> None:
    """Reset the state to the residents and the adjoint to 1, and keep the same tiles active."""
    size = work.states.shape[1]
    for corner in work.active[: work.active_count[0]]:
        for cell in range(corner, corner + scheme.TILE_ROWS * grid.width, grid.width):
            for sex in range(2):
                store(work.states, sex * size + cell, splat(0))
                store(work.states, (2 * _ADJOINT + sex) * size + cell, splat(1))
    cpu.add_residents(grid, work)


@compiled(nogil=True)
def _copy(grid: TiledGrid, work: cpu.Workspace, packed: Floats, is_saving: bool) -> None:
    """Save the active tiles of the current state in the row `packed`, or restore them from it."""
    size = work.states.shape[1]
    at = 0
    for corner in work.active[: work.active_count[0]]:
        for cell in range(corner, corner + scheme.TILE_ROWS * grid.width, grid.width):
            for offset in (cell, size + cell):
                if is_saving:
                    store(packed, at, load(work.states, offset))
                else:
                    store(work.states, offset, load(packed, at))
                at += scheme.TILE_COLUMNS


@compiled(nogil=True)
def _reverse_sweep(
    grid: TiledGrid,
    rates: Floats,
    work: cpu.Workspace,
    lengths: Floats,
    first: int,
    last: int,
    tape: Floats,
    wanted: Ints,
    derivatives: Floats,
) -> None:
    """Carry the adjoint back over a taped segment, and store it at the `wanted` steps."""
    weight = scheme.THIRD_STAGE_WEIGHT
    for step in range(last - 1, first - 1, -1):
        half = lengths[step] / 2
        _copy(grid, work, tape[step - first], False)
        cpu.stage(grid, rates, work, 0, 1, half, 0.0)
        cpu.stage(grid, rates, work, 1, 2, half, 0.0)
        cpu.stage(grid, rates, work, 2, 3, half, weight)
        _adjoint_stage(grid, rates, work, 3, _ADJOINT, _AVERAGE_ADJOINT, half, 0.0)
        _adjoint_stage(grid, rates, work, 2, _AVERAGE_ADJOINT, _ADJOINT, half, 0.0)
        _adjoint_stage(grid, rates, work, 1, _ADJOINT, _SPARE, half, 0.0)
        _adjoint_stage(grid, rates, work, 0, _SPARE, _ADJOINT, half, weight)
        for time in range(len(wanted)):
            if wanted[time] == step:
                for sex in range(2):
                    for cell, offset in enumerate(grid.offsets):
                        derivatives[time, sex, cell] = work.states[2 * _ADJOINT + sex, offset]


@compiled(nogil=True)
def _adjoint_stage(
    grid: TiledGrid,
    rates: Floats,
    work: cpu.Workspace,
    animals: int,
    source: int,
    target: int,
    length: float,
    weight: float,
) -> None:
    """Apply the transposed Jacobian of an Euler stage, taken at the state `animals`.

    It maps the adjoint state `source` to `target`. The result is averaged with the state
    `_AVERAGE_ADJOINT`, which has this `weight`.
    """
    layers = grid.layers
    states = work.states
    size = layers.shape[1]
    width = grid.width
    saturates = rates[scheme.SATURATES] > 0
    for corner in work.active[: work.active_count[0]]:
        for cell in range(corner, corner + scheme.TILE_ROWS * width, width):
            females = load(states, 2 * animals * size + cell)
            males = load(states, (2 * animals + 1) * size + cell)
            crowding = load(layers, scheme.CROWDING * size + cell)
            room = maximum(1 - (females + males) * crowding, 0)
            met = rates[scheme.MEETING] * males
            mated = cpu.mated_share(met) if saturates else met
            mated_slope = rates[scheme.MEETING] * (1 - mated if saturates else splat(1))
            crowded_out = females * mated * minimum(room * _HEAVISIDE_SLOPE, 1) * crowding
            mothers_slopes = (
                mated * room - crowded_out,
                females * mated_slope * room - crowded_out,
            )

            at = 2 * source * size + cell
            daughters, sons = load(states, at), load(states, at + size)
            offspring_value = rates[scheme.BIRTHS] * daughters + rates[scheme.BIRTHS + 1] * sons
            shares = (
                load(layers, scheme.FROM_EAST * size + cell - 1),
                load(layers, scheme.FROM_WEST * size + cell + 1),
                load(layers, scheme.FROM_SOUTH * size + cell - width),
                load(layers, scheme.FROM_NORTH * size + cell + width),
                load(layers, scheme.LEAVING * size + cell),
            )
            hazard = load(layers, scheme.HAZARD * size + cell)
            for sex in range(2):
                later = load(states, at + sex * size)
                jumps = cpu.net_jumps(states, at + sex * size, width, shares)
                change = rates[scheme.JUMPS + sex] * jumps
                deaths = rates[scheme.DEATHS + sex] * hazard * later
                change += offspring_value * mothers_slopes[sex] - deaths
                now = later + length * change
                if weight:
                    now += weight * (load(states, (2 * _AVERAGE_ADJOINT + sex) * size + cell) - now)
                positive_part = zero_unless_above(now, _FLUSH_TO_ZERO)
                now = positive_part - zero_unless_above(0 - now, _FLUSH_TO_ZERO)
                store(states, (2 * target + sex) * size + cell, now)
