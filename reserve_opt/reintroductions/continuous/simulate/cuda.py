"""The cuda back end of expected numbers: it launches kernel.cu, with a thread block for each plan.

The kernel takes the SSP Runge-Kutta steps of scheme.py, only inside a bounding box of the plan's
animals. A launch does limited work, so it is repeated until every plan has reached the horizon.
"""

import numpy as np

from reserve_opt.arrays import Floats, Ints
from reserve_opt.backends.gpu import Kernel, current_device
from reserve_opt.reintroductions.continuous.simulate import scheme
from reserve_opt.reintroductions.continuous.simulate.scheme import Abundances, Dynamics, TimeSteps
from reserve_opt.reintroductions.plans import ANIMALS, CELL

KERNEL = Kernel(__package__, "expected_numbers")

# These must agree with kernel.cu.
_THREADS = 256
_SHARED_BYTES = 8 * (_THREADS + 4)  # A double for each thread, and one for each side of the box.
_ROWS = 6  # Three states, each of females and males.
_NEXT_STEP = 4  # The column of `progress` that follows the four sides of the box.


def run(dynamics: Dynamics, steps: TimeSteps, plans: Floats, with_cells: bool) -> Abundances:
    """Simulate plans that share their time steps, in parts that fit the GPU's memory."""
    device = current_device()
    result = scheme.empty_abundances(dynamics, len(plans), with_cells)
    tiled = dynamics.tiled
    size = tiled.layers.shape[1]
    time_count = len(steps.times)
    year_at = np.full(time_count, -1)  # For each time, its index in `by_year`, or −1 if none.
    year_at[steps.recorded] = np.arange(len(steps.recorded))
    counts = (len(tiled.residents), plans.shape[1], len(steps.recorded), time_count - 1)
    constants = (
        *(device.upload(x, np.float32) for x in (tiled.layers, dynamics.rates, steps.lengths)),
        *(device.upload(x, np.int32) for x in (year_at, tiled.resident_offsets)),
        device.upload(tiled.residents, np.float32),
        *map(np.int32, (*counts, *dynamics.grid.shape, size, tiled.width, tiled.origin)),
        np.float32(scheme.THIRD_STAGE_WEIGHT),
    )
    bytes_each = 4 * _ROWS * size + 16 * (len(steps.recorded) + plans.shape[1] + 1)
    for part in device.parts(len(plans), bytes_each, scheme.STAGES * size):
        offsets, release_steps, animals = dynamics.kernel_releases(steps, plans[part])
        count = len(offsets)
        states = device.zeros((count, _ROWS, size), np.float32)
        by_year = device.zeros((count, 2, len(steps.recorded)), np.float64)
        boxes = _first_boxes(dynamics, plans[part])
        progress = device.upload(np.column_stack([boxes, np.zeros(count)]), np.int32)
        arrays = (
            states,
            progress,
            by_year,
            device.upload(offsets, np.int32),
            device.upload(release_steps, np.int32),
            device.upload(animals, np.float32),
        )
        running = count
        while running:
            work = np.int32(device.work_per_launch(running))
            device.launch(KERNEL, count, _THREADS, _SHARED_BYTES, *arrays, *constants, work)
            running = int((progress.get()[:, _NEXT_STEP] < time_count).sum())
        result.by_year[part] = by_year.get()
        if with_cells:
            result.by_cell[part] = states.get()[:, :2, tiled.offsets]
        del states, by_year, arrays  # The next part needs their memory.
    return result


def _first_boxes(dynamics: Dynamics, plans: Floats) -> Ints:
    """Return the top, bottom, left and right of a box round each plan and the residents.

    It has a margin of one step's reach.
    """
    grid = dynamics.grid
    occupied = np.nonzero(grid.residents.any(axis=0))
    is_used = plans[..., ANIMALS].any(axis=-1)
    released = np.divmod(plans[..., CELL].astype(np.int64), grid.shape[1])
    sides = []
    for indices, residents, length in zip(released, occupied, grid.shape, strict=True):
        first = indices.min(axis=1, where=is_used, initial=residents.min(initial=length))
        last = indices.max(axis=1, where=is_used, initial=residents.max(initial=0))
        low = np.maximum(first - scheme.STAGES, 0)
        sides += [low, np.clip(last + 1 + scheme.STAGES, low, length)]
    return np.transpose(sides)
