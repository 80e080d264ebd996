"""Launches kernel.cu. A replicate that outgrows its memory is run again with more."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from reserve_opt.arrays import Ints
from reserve_opt.backends.gpu import Device, Kernel, current_device
from reserve_opt.reintroductions.chain.plan import (
    MAX_ANIMALS,
    Chain,
    Fates,
    Runs,
    add_survivors,
    empty_fates,
    too_many_animals,
)

KERNEL = Kernel(__package__, "whole_animals")
FIRST_CAPACITY = 1024
EVENTS_IN_A_LAUNCH = 20_000

_THREADS = 32
_GROWTH = 8
_TALLIES = 9
_STATE, _SLOTS = range(2)
_DONE, _OVERFLOWED = 2, 3
_BYTES_FOR_AN_ANIMAL = 36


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
        parts = device.parts(len(waiting), size, EVENTS_IN_A_LAUNCH)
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
        device.zeros((count, 2, capacity), np.float64),
        slots,
        device.zeros((count, 2 * capacity), np.int32),
        device.zeros((count, len(chain.shares), 2), np.int32),
        by_year,
        device.upload(runs.keys[part].view(np.float64), np.float64),
        device.upload(runs.which[part], np.int32),
        *constants,
        *map(np.int32, (count, capacity, EVENTS_IN_A_LAUNCH)),
    )
    while ((ends := tallies.get())[:, _STATE] < _DONE).any():
        device.launch(KERNEL, -(-count // _THREADS), _THREADS, 0, *arguments)
    fates.by_year[part] = by_year.get()
    if fates.by_cell.size:
        for plan, end, (cells, sexes, _) in zip(runs.which[part], ends, slots.get(), strict=True):
            if end[_STATE] == _DONE:
                alive = np.flatnonzero(sexes[: end[_SLOTS]] >= 0)
                add_survivors(fates.by_cell[plan], cells[alive], sexes[alive])
    return part[ends[:, _STATE] == _OVERFLOWED]


def _constants(device: Device, chain: Chain, runs: Runs) -> Iterator[Any]:
    rates = [
        chain.loss,
        chain.fecundity,
        chain.sex_ratio,
        chain.saturates,
        *chain.jumps,
    ]
    by_cell = (chain.shares, chain.total_rates, chain.crowded, chain.birth_bounds)
    tables = (
        runs.plans,
        rates,
        chain.years,
        *by_cell,
        chain.weights,
        chain.mating,
        chain.residents,
    )
    yield from (device.upload(np.asarray(table), np.float64) for table in tables)
    yield device.upload(chain.resident_cells, np.int32)
    counts = (len(chain.resident_cells), runs.plans.shape[1], len(chain.years))
    shape = (len(chain.shares) // chain.columns, chain.columns)
    reaches = (length // 2 for length in chain.weights.shape)
    yield from map(np.int32, (*counts, *shape, *reaches))
