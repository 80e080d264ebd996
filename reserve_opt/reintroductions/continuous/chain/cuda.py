"""Launches kernel.cu. A replicate that outgrows its memory is run again with more."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from reserve_opt.arrays import Floats, Ints
from reserve_opt.backends.gpu import Device, Kernel, current_device
from reserve_opt.reintroductions.continuous.chain.scheme import (
    MAX_ANIMALS,
    Chain,
    Fates,
    Runs,
    add_survivors,
    empty_fates,
    too_many_animals,
)
from reserve_opt.reintroductions.plans import ANIMALS, CELL, TIME

KERNEL = Kernel(__package__, "whole_animals")
FIRST_CAPACITY = 1024

_THREADS = 32
_GROWTH = 8
_TALLIES = 11
_STATE, _SLOTS = range(2)
_DONE, _OVERFLOWED = 2, 3
_BYTES_FOR_AN_ANIMAL = 36
# What one event of each of a block's threads costs, in cell-steps. In most rounds one of them tries
# a birth, and the others wait while she looks over her range.
_EVENT_WORK = 2000
_WORK_FOR_A_CELL_IN_RANGE = 16
_LEAST_EVENTS = 16
# The kernel's fixed-point units: the ticks up to the horizon, and the whole of a draw.
_TICKS = 2.0**44
_WHOLE = 2.0**62


def run(chain: Chain, runs: Runs, with_cells: bool) -> Fates:
    device = current_device()
    fates = empty_fates(chain, runs, with_cells)
    constants = tuple(_constants(device, chain, runs))
    waiting = np.arange(len(runs.keys))
    capacity = FIRST_CAPACITY
    while len(waiting):
        size = _BYTES_FOR_AN_ANIMAL * capacity + 8 * (
            len(chain.shares) + len(chain.years) + _TALLIES
        )
        parts = device.parts(len(waiting), size, _LEAST_EVENTS * _event_work(chain) // _THREADS)
        waiting = np.concatenate(
            [
                _run_part(device, chain, runs, waiting[part], constants, capacity, fates)
                for part in parts
            ]
        )
        if len(waiting) and capacity == MAX_ANIMALS:
            raise too_many_animals()
        capacity = min(capacity * _GROWTH, MAX_ANIMALS)
    return fates


def _run_part(
    device: Device,
    chain: Chain,
    runs: Runs,
    part: Ints,
    constants: tuple[Any, ...],
    capacity: int,
    fates: Fates,
) -> Ints:
    """Fill in the fates of these runs. Returns those that had too little room."""
    count = len(part)
    tallies = device.zeros((count, _TALLIES), np.int32)
    slots = device.zeros((count, 3, capacity), np.int32)
    by_year = device.zeros((count, 2, len(chain.years)), np.int32)
    arguments = (
        tallies,
        slots,
        device.zeros((count, 3, capacity), np.int64),
        device.zeros((count, len(chain.shares), 2), np.float32),
        by_year,
        device.upload(runs.keys[part].view(np.int64), np.int64),
        device.upload(runs.which[part], np.int32),
        *constants,
        *map(np.int32, (count, capacity)),
    )
    running = np.arange(count)
    while len(running):
        busy_blocks = len(np.unique(running // _THREADS))
        events = np.int32(max(device.work_per_launch(busy_blocks) // _event_work(chain), 1))
        device.launch(KERNEL, -(-count // _THREADS), _THREADS, 0, *arguments, events)
        ends = tallies.get()
        running = np.flatnonzero(ends[:, _STATE] < _DONE)
    fates.by_year[part] = by_year.get()
    if fates.by_cell.size:
        for plan, end, (cells, sexes, _) in zip(runs.which[part], ends, slots.get(), strict=True):
            if end[_STATE] == _DONE:
                alive = np.flatnonzero(sexes[: end[_SLOTS]] >= 0)
                add_survivors(fates.by_cell[plan], cells[alive], sexes[alive])
    return part[ends[:, _STATE] == _OVERFLOWED]


def _event_work(chain: Chain) -> int:
    return _EVENT_WORK + _WORK_FOR_A_CELL_IN_RANGE * chain.weights.size


def _event_shares(chain: Chain) -> Floats:
    """By cell and sex: the shares of jumps in one direction, and of tries at a birth."""
    totals = chain.total_rates[..., None]
    rates = np.stack(np.broadcast_arrays(chain.jumps, np.outer(chain.birth_bounds, (1, 0))), -1)
    return np.asarray(rates / np.where(totals > 0, totals, 1))


def _constants(device: Device, chain: Chain, runs: Runs) -> Iterator[Any]:
    ticks_a_year = _TICKS / chain.years[-1]

    def ticks(years: Floats) -> Floats:
        return np.minimum(years * ticks_a_year, 2 * _TICKS)

    plans = runs.plans
    released = np.floor(plans[..., ANIMALS]).cumsum(axis=1)
    whole_numbers = (
        np.dstack([plans[..., CELL], ticks(plans[..., TIME]), released]),
        ticks(chain.years),
        _WHOLE * _event_shares(chain),
        2.0**33 * chain.residents,
    )
    yield from (device.upload(table, np.int64) for table in whole_numbers)
    by_cell = (chain.shares, chain.total_rates, chain.crowded)
    yield from (device.upload(x, np.float32) for x in (*by_cell, chain.weights, chain.mating))
    yield device.upload(chain.resident_cells, np.int32)
    yield from (np.int64(_WHOLE * share) for share in (chain.loss, chain.sex_ratio))
    yield from map(np.float32, (chain.fecundity, ticks_a_year))
    counts = (chain.saturates, len(chain.resident_cells), plans.shape[1], len(chain.years))
    shape = (len(chain.shares) // chain.columns, chain.columns)
    reaches = (length // 2 for length in chain.weights.shape)
    yield from map(np.int32, (*counts, *shape, *reaches))
