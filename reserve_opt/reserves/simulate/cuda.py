"""Launches kernel.cu."""

import numpy as np

from reserve_opt.arrays import Bools, Floats
from reserve_opt.backends.gpu import Device, Kernel, current_device
from reserve_opt.reserves.simulate.plan import RECORD_SIZE, STEPS_PER_SAMPLE, ReservePlan

KERNEL = Kernel(__package__, "reserve")
WIDE_KERNEL = Kernel(__package__, "reserve_wide")
MOST_THREADS = 512
# A design of this many cells keeps a block busy for longer than the launches of a step would take.
LEAST_CELLS_TO_SPREAD = 32_768

_WARP = 32
_WIDE_THREADS = 256
_START, _PREY_FLUXES, _PREY, _PREDATOR_FLUXES, _PREDATORS, _PREDATORS_AND_SAMPLE = range(6)
_ROWS = 5
_SHARED_BYTES_PER_CELL = 4 * 4 + 1


def run(plan: ReservePlan, protected: Bools) -> Floats:
    device = current_device()
    is_large = plan.grid.unit[1:-1, 1:-1].size >= LEAST_CELLS_TO_SPREAD
    if plan.by_unit or (is_large and len(protected) < device.processors):
        return _run_wide(device, plan, protected)
    return _run_by_block(device, plan, protected)


def _run_by_block(device: Device, plan: ReservePlan, protected: Bools) -> Floats:
    records = np.empty((len(protected), RECORD_SIZE))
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


def _run_wide(device: Device, plan: ReservePlan, protected: Bools) -> Floats:
    records = np.empty((len(protected), plan.record_size))
    cells = plan.grid.unit[1:-1, 1:-1].size
    blocks_each = -(-cells // _WIDE_THREADS)
    constants = (*_plan_arguments(device, plan, protected.shape[1]), np.int32(blocks_each))
    sample = [_PREY_FLUXES, _PREY, _PREDATOR_FLUXES, _PREDATORS] * STEPS_PER_SAMPLE
    sample[len(sample) // 2 - 1] = _PREDATORS_AND_SAMPLE

    def run_part(designs: Bools) -> Floats:
        count = len(designs)
        states = device.zeros((count, _ROWS, cells), np.float32)
        sums = device.zeros((count, 2, cells), np.float64)
        arguments = (states, sums, device.upload(designs, np.uint8), *constants)
        for phases in [[_START], *[sample] * (plan.rules.steps // STEPS_PER_SAMPLE)]:
            calls = [(*arguments, np.int32(phase)) for phase in phases]
            device.launch_in_turn(WIDE_KERNEL, count * blocks_each, _WIDE_THREADS, calls)
        prey = states.get()[:, 0]
        return np.array(
            [_record(plan, *each) for each in zip(designs, prey, sums.get(), strict=True)]
        )

    bytes_each = (4 * _ROWS + 2 * 8) * cells + protected.shape[1]
    for part in device.parts(len(protected), bytes_each, cells):
        records[part] = run_part(protected[part])
    return records


def _record(plan: ReservePlan, protected: Bools, prey: Floats, sums: Floats) -> Floats:
    rules = plan.rules
    units = plan.grid.unit[1:-1, 1:-1]
    outside_cells = max(int(((units >= 0) & ~protected[units]).sum()), 1)
    means = sums.sum(axis=1) * (1, STEPS_PER_SAMPLE) / rules.steps / outside_cells
    # Measured against the threshold as the kernel rounds it, so that "equal" is not "above".
    peak = float(prey.max()) / float(np.float32(rules.allee_threshold)) * rules.allee_threshold
    return np.concatenate([means, [peak], plan.unit_maps(sums) if plan.by_unit else []])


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
