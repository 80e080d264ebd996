"""Launches kernel.cu."""

import numpy as np

from reserve_opt.arrays import Bools, Floats
from reserve_opt.backends.gpu import Device, Kernel, current_device
from reserve_opt.reserves.simulate.plan import STEPS_PER_SAMPLE, ReservePlan

KERNEL = Kernel(__package__, "reserve")
MOST_THREADS = 512

_WARP = 32
_ROWS = 5
_SHARED_BYTES_PER_CELL = 4 * 4 + 1


def run(plan: ReservePlan, protected: Bools) -> Floats:
    device = current_device()
    records = np.empty((len(protected), 3))
    steps = plan.rules.steps
    cells = plan.grid.unit[1:-1, 1:-1].size
    # A power of two, for the reductions.
    threads = min(max(1 << (cells.bit_length() - 1), _WARP), MOST_THREADS)
    in_shared = 8 * threads + _SHARED_BYTES_PER_CELL * cells <= device.shared_bytes
    shared = 8 * threads + _SHARED_BYTES_PER_CELL * cells * in_shared
    constants = _plan_arguments(device, plan, protected.shape[1])

    def run_part(designs: Bools) -> Floats:
        count = len(designs)
        sums = device.zeros((count, 3), np.float64)
        arrays = (
            device.zeros((count, _ROWS, cells), np.float32),
            sums,
            device.upload(designs, np.uint8),
        )
        stride = max(device.work_per_launch(count) // max(cells, threads), 1)
        for first in range(0, steps, stride):
            span = map(np.int32, (first, min(first + stride, steps), in_shared))
            device.launch(KERNEL, count, threads, shared, *arrays, *constants, *span)
        return sums.get() * (1 / steps, STEPS_PER_SAMPLE / steps, plan.rules.allee_threshold)

    for part in device.parts(len(protected), 4 * _ROWS * cells + protected.shape[1] + 24, cells):
        records[part] = run_part(protected[part])
    return records


def _plan_arguments(device: Device, plan: ReservePlan, unit_count: int) -> tuple[object, ...]:
    rules = plan.rules
    grid = plan.grid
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
        *map(np.int32, (unit_count, layers[0].shape[1], layers[0].size)),
        *map(np.float32, numbers),
        np.int32(rules.logistic_inside),
    )
