"""The cuda back end of whole animals: it launches kernel.cu, with a thread for each replicate.

The kernel simulates the Markov chain of scheme.py exactly, by the next reaction method with
thinning. `Chain`, in that file, explains the parameters. A replicate's *key* seeds its random
numbers. Each replicate gets `capacity` *slots*, each the memory for one animal. A replicate that
overflows is run again from the start with more slots, and draws the same numbers.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from reserve_opt.arrays import Floats, Ints
from reserve_opt.backends.gpu import Device, Kernel, current_device
from reserve_opt.reintroductions.continuous.chain import scheme
from reserve_opt.reintroductions.continuous.chain.scheme import Chain, Counts, ReplicateBatch
from reserve_opt.reintroductions.plans import ANIMALS, CELL, TIME

KERNEL = Kernel(__package__, "whole_animals")
# Room for few animals lets many replicates run at once. Fast growth keeps the repeats few.
FIRST_CAPACITY = 1024
_CAPACITY_GROWTH = 8

# These must agree with kernel.cu.
_THREADS = 32
_PROGRESS_SIZE = 11  # The integers in `Progress`, which a replicate keeps between launches.
_STATE, _SLOTS = range(2)  # The first two: its state, and the number of slots that it has used.
_DONE, _OVERFLOWED = 2, 3  # The two final states.
_BYTES_PER_ANIMAL = 36  # Three int32 and three int64 for each slot: see `_run_part`.
_TICKS = 2.0**44  # The horizon, in the kernel's fixed-point time.
_FIXED_POINT_ONE = 2.0**62  # A probability of 1.

# The work of one event in every thread of a thread block, in the unit that limits a launch: the
# update of one grid cell for one time step. It grows with the cells in a female's mating range,
# since usually some thread proposes a birth, and the others wait while it sums over those cells.
_EVENT_WORK = 2000
_WORK_PER_CELL_IN_RANGE = 16
_MIN_EVENTS = 16  # A part is small enough for one launch to do this many events of each replicate.


def run(chain: Chain, batch: ReplicateBatch, with_cells: bool) -> Counts:
    """Simulate the replicates, and return their counts by year and, if `with_cells`, by cell."""
    device = current_device()
    result = scheme.empty_counts(chain, batch, with_cells)
    constants = tuple(_constants(device, chain, batch))
    waiting = np.arange(len(batch.keys))
    capacity = FIRST_CAPACITY
    while len(waiting):
        eight_byte_items = len(chain.shares) + len(chain.years) + _PROGRESS_SIZE
        bytes_each = _BYTES_PER_ANIMAL * capacity + 8 * eight_byte_items
        parts = device.parts(len(waiting), bytes_each, _MIN_EVENTS * _event_work(chain) // _THREADS)
        overflowed = [
            _run_part(device, chain, batch, waiting[part], constants, capacity, result)
            for part in parts
        ]
        waiting = np.concatenate(overflowed)
        if len(waiting) and capacity == scheme.MAX_ANIMALS:
            raise scheme.too_many_animals()
        capacity = min(capacity * _CAPACITY_GROWTH, scheme.MAX_ANIMALS)
    return result


def _run_part(
    device: Device,
    chain: Chain,
    batch: ReplicateBatch,
    part: Ints,
    constants: tuple[Any, ...],
    capacity: int,
    result: Counts,
) -> Ints:
    """Fill in `result` for the replicates in `part`, and return those that overflowed."""
    count = len(part)
    progress = device.zeros((count, _PROGRESS_SIZE), np.int32)
    slots = device.zeros((count, 3, capacity), np.int32)  # Rows: cells, sexes, vacant slots.
    by_year = device.zeros((count, 2, len(chain.years)), np.int32)  # Rows: females, males.
    arguments = (
        progress,
        slots,
        device.zeros((count, 3, capacity), np.int64),  # Random counters, and the event tree.
        device.zeros((count, len(chain.shares), 2), np.float32),  # By cell: all animals, and males.
        by_year,
        device.upload(batch.keys[part].view(np.int64), np.int64),
        device.upload(batch.plan_index[part], np.int32),
        *constants,
        *map(np.int32, (count, capacity)),
    )
    running = np.arange(count)
    while len(running):
        busy_blocks = len(np.unique(running // _THREADS))
        events = np.int32(max(device.work_per_launch(busy_blocks) // _event_work(chain), 1))
        device.launch(KERNEL, -(-count // _THREADS), _THREADS, 0, *arguments, events)
        ends = progress.get()
        running = np.flatnonzero(ends[:, _STATE] < _DONE)
    result.by_year[part] = by_year.get()
    if result.by_cell.size:
        plans = batch.plan_index[part]
        for plan, end, (cells, sexes, _) in zip(plans, ends, slots.get(), strict=True):
            if end[_STATE] == _DONE:
                alive = np.flatnonzero(sexes[: end[_SLOTS]] >= 0)
                scheme.add_survivors(result.by_cell[plan], cells[alive], sexes[alive])
    return part[ends[:, _STATE] == _OVERFLOWED]


def _event_work(chain: Chain) -> int:
    return _EVENT_WORK + _WORK_PER_CELL_IN_RANGE * chain.weights.size


def _event_shares(chain: Chain) -> Floats:
    """Return, by cell and sex, the chances of a jump in one direction and of a proposed birth."""
    totals = chain.total_rates[..., None]
    rates = np.stack(np.broadcast_arrays(chain.jumps, np.outer(chain.birth_bounds, (1, 0))), -1)
    return np.asarray(rates / np.where(totals > 0, totals, 1))


def _constants(device: Device, chain: Chain, batch: ReplicateBatch) -> Iterator[Any]:
    """Yield the kernel's arguments that every part shares, in the order of its signature."""
    ticks_per_year = _TICKS / chain.years[-1]

    def ticks(years: Floats) -> Floats:
        return np.minimum(years * ticks_per_year, 2 * _TICKS)

    plans = batch.plans
    released = np.floor(plans[..., ANIMALS]).cumsum(axis=1)
    integer_tables = (
        np.dstack([plans[..., CELL], ticks(plans[..., TIME]), released]),
        ticks(chain.years),
        _FIXED_POINT_ONE * _event_shares(chain),
        2.0**33 * chain.residents,  # In fixed point, with 33 bits after the point.
    )
    yield from (device.upload(table, np.int64) for table in integer_tables)
    # `shares` are the chances that a jump is accepted, and `weights` the Gaussian meeting kernel.
    by_cell = (chain.shares, chain.total_rates, chain.range_capacity)
    yield from (device.upload(x, np.float32) for x in (*by_cell, chain.weights, chain.mating))
    yield device.upload(chain.resident_cells, np.int32)
    yield from (np.int64(_FIXED_POINT_ONE * chance) for chance in (chain.loss, chain.sex_ratio))
    yield from map(np.float32, (chain.fecundity, ticks_per_year))
    counts = (chain.saturates, len(chain.resident_cells), plans.shape[1], len(chain.years))
    shape = (len(chain.shares) // chain.columns, chain.columns)
    radii = (length // 2 for length in chain.weights.shape)
    yield from map(np.int32, (*counts, *shape, *radii))
