"""The cuda back end: uploads the scheme and the designs, and launches a kernel of kernel.cu.

Both kernels take forward Euler steps of the finite-volume scheme that reference.py states.
In `reserve`, one block of threads simulates a whole design. In `reserve_wide`, a large design, or
one whose maps are wanted, is cut into tiles that many blocks share. Either way a run is split over
several launches, each of a bounded amount of work.
"""

from collections.abc import Iterator

import numpy as np

from reserve_opt.arrays import Bools, Floats
from reserve_opt.backends.gpu import Device, Kernel, current_device
from reserve_opt.reserves.simulate.scheme import RECORD_SIZE, STEPS_PER_SAMPLE, ReserveScheme

KERNEL = Kernel(__package__, "reserve")
WIDE_KERNEL = Kernel(__package__, "reserve_wide")
MOST_THREADS = 512
# From this size, one thread block takes far longer over a step than many take to synchronize.
LEAST_CELLS_TO_SPREAD = 32_768

# The rows, threads and bytes repeat the layout of kernel.cu.
_WARP = 32
_ROWS = 5  # Prey, predators, the fluxes right and down, and the cells' flags.
_SHARED_BYTES_PER_CELL = 4 * 4 + 1  # Four floats, and a byte of flags.

_WIDE_ROWS = 6  # The sixth is the prey summed since the last sample.
_WIDE_THREADS = 256
_WIDE_SHARED_BYTES = 8
_WIDE_BLOCKS_PER_PROCESSOR = 4  # While one block waits for a tile, the others can work.
_MOST_CELLS_PER_THREAD = 8
# A step's four waits for other blocks count as the work of updating so many cells once.
_LEAST_WORK_OF_A_WIDE_STEP = 10_000
_MOST_TILE_STEPS = 1 << 28  # Each is four tasks, which the kernel counts in 32 bits.


def run(scheme: ReserveScheme, protected: Bools) -> Floats:
    """Return a record for each row of `protected`, which has a boolean for each unit."""
    launch = _run_wide if uses_wide_kernel(scheme) else _run_by_block
    return launch(current_device(), scheme, protected)


def uses_wide_kernel(scheme: ReserveScheme) -> bool:
    """Whether many blocks share a design.

    This ignores the size of the batch, since the two kernels add in different orders, and a
    design's result must not depend on its batch.
    """
    return scheme.by_unit or scheme.cells >= LEAST_CELLS_TO_SPREAD


def _run_by_block(device: Device, scheme: ReserveScheme, protected: Bools) -> Floats:
    records = np.empty((len(protected), RECORD_SIZE))
    steps = scheme.rules.steps
    cells = scheme.cells
    # A power of two, for the reductions.
    threads = min(max(1 << (cells.bit_length() - 1), _WARP), MOST_THREADS)
    in_shared = 8 * threads + _SHARED_BYTES_PER_CELL * cells <= device.shared_bytes
    shared = 8 * threads + _SHARED_BYTES_PER_CELL * cells * in_shared
    constants = _scheme_arguments(device, scheme)

    def run_part(designs: Bools) -> Floats:
        count = len(designs)
        totals = device.zeros((count, RECORD_SIZE), np.float64)
        arrays = (
            totals,
            device.zeros((count, _ROWS, cells), np.float32),
            device.zeros((count, threads, 2), np.float64),  # Each thread's sums of prey and area.
            device.upload(designs, np.uint8),
        )
        for span in _spans(steps, device.work_per_launch(count) // max(cells, threads)):
            layout = (*span, np.int32(in_shared))
            device.launch(KERNEL, count, threads, shared, *arrays, *constants, *layout)
        return totals.get() * (1 / steps, STEPS_PER_SAMPLE / steps, scheme.rules.allee_threshold)

    bytes_each = 4 * _ROWS * cells + 8 * (2 * threads + RECORD_SIZE) + scheme.units
    for part in device.parts(len(protected), bytes_each, cells):
        records[part] = run_part(protected[part])
    return records


def _run_wide(device: Device, scheme: ReserveScheme, protected: Bools) -> Floats:
    records = np.empty((len(protected), scheme.record_size))
    cells = scheme.cells
    most_blocks = _WIDE_BLOCKS_PER_PROCESSOR * device.processors
    constants = _scheme_arguments(device, scheme)

    def run_part(designs: Bools) -> Floats:
        count = len(designs)
        states = device.zeros((count, _WIDE_ROWS, cells), np.float32)
        sums = device.zeros((count, 2, cells), np.float64)  # Over time: prey, and recovered share.
        arrays = (states, sums, device.upload(designs, np.uint8))
        per_thread = -(-count * cells // (most_blocks * _WIDE_THREADS))
        tile_cells = _WIDE_THREADS * min(per_thread, _MOST_CELLS_PER_THREAD)
        tiles = count * -(-cells // tile_cells)
        blocks = min(tiles, most_blocks)
        step_work = max(tiles * tile_cells // device.processors, _LEAST_WORK_OF_A_WIDE_STEP)
        stride = min(device.work_per_launch() // step_work, _MOST_TILE_STEPS // tiles)
        for span in _spans(scheme.rules.steps, stride):
            counters = device.zeros((1 + count,), np.int32)
            layout = (*span, np.int32(count), np.int32(tile_cells))
            arguments = (counters, *arrays, *constants, *layout)
            device.launch(WIDE_KERNEL, blocks, _WIDE_THREADS, _WIDE_SHARED_BYTES, *arguments)
        runs = zip(designs, states.get()[:, 0], sums.get(), strict=True)
        return np.array([_record(scheme, *each) for each in runs])

    bytes_each = (4 * _WIDE_ROWS + 2 * 8) * cells + scheme.units + 4
    for part in device.parts(len(protected), bytes_each, cells):
        records[part] = run_part(protected[part])
    return records


def _spans(steps: int, most: int) -> Iterator[tuple[np.int32, np.int32]]:
    """Yield the first step of each launch, and the step after its last."""
    stride = max(most, 1)
    for first in range(0, steps, stride):
        yield np.int32(first), np.int32(min(first + stride, steps))


def _record(scheme: ReserveScheme, protected: Bools, prey: Floats, sums: Floats) -> Floats:
    """Make a design's record from the final `prey` and the `sums` by cell of the wide kernel."""
    rules = scheme.rules
    units = scheme.grid.unit[1:-1, 1:-1]
    outside_cells = max(int(((units >= 0) & ~protected[units]).sum()), 1)
    means = sums.sum(axis=1) * (1, STEPS_PER_SAMPLE) / rules.steps / outside_cells
    # Undo the threshold's rounding to float32, so that prey at the threshold are not above it.
    peak = float(prey.max()) / float(np.float32(rules.allee_threshold)) * rules.allee_threshold
    return np.concatenate([means, [peak], scheme.unit_maps(sums) if scheme.by_unit else []])


def _scheme_arguments(device: Device, scheme: ReserveScheme) -> tuple[object, ...]:
    rules = scheme.rules
    grid = scheme.grid
    layers = [layer[1:-1, 1:-1] for layer in (grid.prey, grid.predators, 1 / grid.capacity)]
    per_cell = rules.dt / rules.dx
    numbers = (
        rules.allee_threshold,
        rules.stocking_density,
        rules.dt * rules.prey_growth,
        rules.dt * rules.managed_growth,
        rules.dt * rules.predation,
        rules.dt * rules.conversion,
        rules.dt * rules.predator_mortality,
        per_cell * rules.prey_diffusion / rules.dx,
        per_cell * rules.fence_conductance,
        per_cell * rules.predator_diffusion / rules.dx,
        per_cell * -rules.prey_avoidance / 2,
        per_cell * rules.predator_pursuit / 2,
        rules.taxis_smoothing * rules.dx,
    )
    return (
        device.upload(grid.unit, np.int32),
        *(device.upload(layer, np.float32) for layer in layers),
        *map(np.int32, (scheme.units, layers[0].shape[1], layers[0].size)),
        *map(np.float32, numbers),
        np.int32(rules.logistic_inside),
    )
