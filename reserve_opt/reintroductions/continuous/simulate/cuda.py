"""Launches kernel.cu."""

import numpy as np

from reserve_opt.arrays import Floats, Ints
from reserve_opt.backends.gpu import Kernel, current_device
from reserve_opt.reintroductions.continuous.simulate.scheme import (
    KEPT_IN_THIRD_STAGE,
    STAGES,
    Course,
    Dynamics,
    Steps,
    empty_course,
)
from reserve_opt.reintroductions.plans import ANIMALS, CELL

KERNEL = Kernel(__package__, "expected_numbers")

_THREADS = 256
_SHARED_BYTES = 8 * (_THREADS + 4)
_ROWS = 6
_MOMENT = 4


def run(dynamics: Dynamics, steps: Steps, plans: Floats, with_cells: bool) -> Course:
    device = current_device()
    course = empty_course(dynamics, len(plans), with_cells)
    grid = dynamics.grid
    size = grid.layers.shape[1]
    moments = len(steps.times)
    year_at = np.full(moments, -1)
    year_at[steps.recorded] = np.arange(len(steps.recorded))
    counts = (len(grid.residents), plans.shape[1], len(steps.recorded), moments - 1)
    constants = (
        *(device.upload(x, np.float32) for x in (grid.layers, dynamics.rates, steps.lengths)),
        *(device.upload(x, np.int32) for x in (year_at, grid.resident_places)),
        device.upload(grid.residents, np.float32),
        *map(np.int32, (*counts, *dynamics.land.shape, size, grid.width, grid.origin)),
        np.float32(KEPT_IN_THIRD_STAGE),
    )
    bytes_each = 4 * _ROWS * size + 16 * (len(steps.recorded) + plans.shape[1] + 1)
    for part in device.parts(len(plans), bytes_each, STAGES * size):
        places, due, animals = dynamics.arrivals(steps, plans[part])
        count = len(places)
        states = device.zeros((count, _ROWS, size), np.float32)
        by_year = device.zeros((count, 2, len(steps.recorded)), np.float64)
        boxes = _first_boxes(dynamics, plans[part])
        progress = device.upload(np.column_stack([boxes, np.zeros(count)]), np.int32)
        arrays = (
            states,
            progress,
            by_year,
            device.upload(places, np.int32),
            device.upload(due, np.int32),
            device.upload(animals, np.float32),
        )
        running = count
        while running:
            work = np.int32(device.work_per_launch(running))
            device.launch(KERNEL, count, _THREADS, _SHARED_BYTES, *arrays, *constants, work)
            running = int((progress.get()[:, _MOMENT] < moments).sum())
        course.by_year[part] = by_year.get()
        if with_cells:
            course.by_cell[part] = states.get()[:, :2, grid.places]
        del states, by_year, arrays  # The next part needs their memory.
    return course


def _first_boxes(dynamics: Dynamics, plans: Floats) -> Ints:
    """The top, bottom, left and right of each plan's releases and the residents, with a margin."""
    land = dynamics.land
    settled = np.nonzero(land.residents.any(axis=0))
    is_used = plans[..., ANIMALS].any(axis=-1)
    released = np.divmod(plans[..., CELL].astype(np.int64), land.shape[1])
    sides = []
    for places, residents, length in zip(released, settled, land.shape, strict=True):
        least = places.min(axis=1, where=is_used, initial=residents.min(initial=length))
        most = places.max(axis=1, where=is_used, initial=residents.max(initial=0))
        low = np.maximum(least - STAGES, 0)
        sides += [low, np.clip(most + 1 + STAGES, low, length)]
    return np.transpose(sides)
