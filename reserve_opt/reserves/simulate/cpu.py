"""The cpu back end: lays a map out for cpu_kernel.py, and shares the work among threads.

The kernel takes forward Euler steps of a finite-volume scheme. Here a *block* is a run of SIMD
vectors of cells that fits the cache, and a *field* is a flat array with a value for each cell.

Each thread takes whole designs. A large design that would leave threads idle is cut into bands of
rows instead (domain decomposition). Each band also computes a deep halo of its neighbours' rows, so
the threads exchange halos only once in `STEPS_PER_SAMPLE` steps. The result is the same to the bit.
"""

import itertools
from concurrent.futures import ThreadPoolExecutor
from queue import SimpleQueue
from typing import NamedTuple

import numba
import numpy as np

from reserve_opt.arrays import Bools, Floats, Ints
from reserve_opt.backends.lanes import LANES, aligned_zeros
from reserve_opt.backends.threads import spread
from reserve_opt.reserves.simulate import cpu_kernel
from reserve_opt.reserves.simulate.cpu_kernel import Fields, Layout
from reserve_opt.reserves.simulate.scheme import (
    RECORD_SIZE,
    STEPS_PER_SAMPLE,
    ReserveGrid,
    ReserveScheme,
)

STEP_FACTOR = 0.025  # The step over the shortest time scale. Longer steps make taxis oscillate.

_CELL_STEPS_PER_TASK = 10_000_000  # Some hundredths of a second, so that Ctrl-C is soon heard.
# A small map fits in the processor's cache, and is one block. A larger one is cut into blocks that
# do, for the cache blocking of cpu_kernel.py.
_MOST_VECTORS_IN_ONE_BLOCK = 1024
_VECTORS_PER_BLOCK = 64
# A thinner band would spend much of its time on its halos.
_LEAST_BLOCKS_PER_BAND = 24
_LEAST_ROWS_PER_BAND = 48
_ROWS_PER_STEP = 2  # How far a cell's influence travels: a row for the prey, and one for predators.
_DENSITIES = ("u", "v")
_SCRATCH = ("rise_right", "rise_down", "flux_right", "flux_down")
_SUMS = ("prey_sum", "area_sum")

_Channel = SimpleQueue[list[Floats] | None]  # Carries halos to a band, and None at the end.


class _FlatMap(NamedTuple):
    """A scheme as the kernel takes it. `length` is that of each field."""

    scheme: ReserveScheme
    grid: ReserveGrid
    layout: Layout
    length: int

    @property
    def blocks(self) -> int:
        return len(self.layout.edges) - 1

    def new_fields(self) -> Fields:
        return Fields(*aligned_zeros(len(Fields._fields), self.length))

    def cells(self, field: Floats) -> Floats:
        """A field as rows and columns, without the frame."""
        rows = field[self.layout.start : self.layout.end].reshape(-1, self.layout.width)
        return rows[:, 1:-1] if self.scheme.rules.periodic else rows

    def unit_maps(self, fields: Fields) -> Floats:
        sums = np.array([self.cells(fields.prey_sum), self.cells(fields.area_sum)])
        return self.scheme.unit_maps(sums * self.cells(fields.counted))


def run(scheme: ReserveScheme, protected: Bools) -> Floats:
    """Return a record for each row of `protected`, which has a boolean for each unit."""
    records = np.empty((len(protected), scheme.record_size))
    flat = _lay_out(scheme)
    left_over = len(protected) % numba.get_num_threads()
    bands = _band_count(flat)
    whole = len(protected) - (left_over if bands > max(left_over, 1) else 0)

    def run_part(part: slice) -> None:
        part = slice(part.start, min(part.stop, whole))
        _run_whole(flat, protected[part], records[part])

    per_task = 1 + _CELL_STEPS_PER_TASK // (flat.length * scheme.rules.steps)
    spread(run_part, whole, most=1 if scheme.by_unit else per_task)
    for design in range(whole, len(protected)):
        _run_in_bands(flat, bands, protected[design], records[design])
    return records


def final_prey(scheme: ReserveScheme, protected: Bools) -> Floats:
    """Return one design's prey in each cell at the horizon, and NaN outside the habitat."""
    flat = _lay_out(scheme)
    records = np.empty((1, scheme.record_size))
    if (bands := _band_count(flat)) > 1:
        fields = _run_in_bands(flat, bands, protected.copy(), records[0])
    else:
        fields = _run_whole(flat, protected[None].copy(), records)
    return np.where(scheme.grid.unit[1:-1, 1:-1] < 0, np.nan, flat.cells(fields.u))


def _lay_out(scheme: ReserveScheme) -> _FlatMap:
    grid = scheme.grid
    if not scheme.rules.periodic:
        # Drop the ghost columns, so that loads stay aligned. Closed faces keep the rows apart.
        grid = ReserveGrid(*(np.ascontiguousarray(layer[:, 1:-1]) for layer in grid))
    height, width = grid.unit.shape
    start = _padding(width)
    is_used = np.zeros((start + grid.unit.size) // LANES + 1, bool)
    is_used[(start - width + np.flatnonzero(grid.unit >= 0)) // LANES] = True
    vectors = LANES * np.flatnonzero(is_used)
    block = len(vectors) if len(vectors) <= _MOST_VECTORS_IN_ONE_BLOCK else _VECTORS_PER_BLOCK
    edges = np.append(np.arange(0, len(vectors), block), len(vectors))
    lag = len(edges) - 2  # A periodic map's first block borders on its last.
    if not scheme.rules.periodic:
        lag = min(lag, width // (block * LANES) + 1)
    layout = Layout(start, start + (height - 2) * width, width, vectors, edges, lag)
    return _FlatMap(scheme, grid, layout, _field_length(layout.end + start))


def _padding(width: int) -> int:
    """Return the cells kept before and after a map, so that loads of neighbours stay in bounds."""
    return LANES * (2 * width // LANES + 3)


def _field_length(least: int) -> int:
    """Round to an odd number of cache lines, so that arrays do not compete for cache sets."""
    return LANES * (least // LANES | 1)


def _run_whole(flat: _FlatMap, protected: Bools, records: Floats) -> Fields:
    """Fill the `records`, and return the last design's fields. Only that design gets maps."""
    scheme, grid, layout, _ = flat
    fields = flat.new_fields()
    spans = np.tile([0, flat.blocks], (STEPS_PER_SAMPLE, 1))
    sums = np.empty((flat.blocks, 2))  # By block: the prey, and the recovered area.
    cpu_kernel.run_designs(
        fields, layout, grid, scheme.rules, protected, spans, sums, scheme.by_unit, records
    )
    if scheme.by_unit:
        records[-1, RECORD_SIZE:] = flat.unit_maps(fields)
    return fields


def _band_count(flat: _FlatMap) -> int:
    """How many bands a design is cut into. A periodic map wraps every step, so it stays whole."""
    rows = len(flat.grid.unit)
    max_bands = min(rows // _LEAST_ROWS_PER_BAND, flat.blocks // _LEAST_BLOCKS_PER_BAND)
    return 1 if flat.scheme.rules.periodic else max(min(numba.get_num_threads(), max_bands), 1)


class _Band:
    """One thread's part of a map: its `own` cells, and with their halos the `held` ones."""

    def __init__(self, flat: _FlatMap, whole: Fields, first: int, last: int) -> None:
        self._scheme = flat.scheme
        layout = flat.layout
        starts = layout.vectors[layout.edges[:-1]]
        ends = layout.vectors[layout.edges[1:] - 1] + LANES
        self.blocks = slice(first, last)
        self.own = slice(starts[first], ends[last - 1])

        # Each step computes a thinner halo: only the cells that can still affect the band's own
        # before the next exchange.
        halos = _ROWS_PER_STEP * (layout.width + 1) * np.arange(STEPS_PER_SAMPLE, 0, -1)
        lows = np.searchsorted(ends, self.own.start - halos, "right")
        highs = np.searchsorted(starts, self.own.stop + halos, "left")
        self._spans: Ints = np.column_stack([lows, highs])

        padding = _padding(layout.width)
        self.held = slice(max(starts[lows[0]] - padding, 0), ends[highs[0] - 1] + padding)
        self._layout = layout._replace(vectors=layout.vectors - self.held.start)
        # The first band works in the map's own fields. The others copy those that they write.
        self.fields = Fields(*(field[self.held.start :] for field in whole))
        summed = _SUMS if self._scheme.by_unit else ()
        written = [*_DENSITIES, *_SCRATCH, *summed] if first else []
        length = _field_length(self.held.stop - self.held.start + LANES)
        for name, ours in zip(written, aligned_zeros(len(written), length), strict=True):
            part = getattr(whole, name)[self.held]
            ours[: len(part)] = part
            self.fields = self.fields._replace(**{name: ours})
        self.sums = np.zeros((flat.blocks, 2))
        self.outgoing: list[tuple[slice, _Channel]] = []
        self.incoming: list[tuple[slice, _Channel]] = []

    def run(self) -> None:
        """Advance to the horizon, and exchange halos with the neighbours after each sample."""
        rules = self._scheme.rules
        arguments = self.fields, self._layout, rules, STEPS_PER_SAMPLE, self._spans, self.sums
        try:
            for _ in range(rules.steps // STEPS_PER_SAMPLE):
                cpu_kernel.advance(*arguments, self._scheme.by_unit)
                for cells, channel in self.outgoing:
                    channel.put([self.view(name, cells).copy() for name in _DENSITIES])
                for cells, channel in self.incoming:
                    if (halos := channel.get()) is None:
                        return
                    for name, halo in zip(_DENSITIES, halos, strict=True):
                        self.view(name, cells)[:] = halo
        finally:
            self.close()

    def close(self) -> None:
        """Tell the neighbours to stop waiting, so that an error or Ctrl-C ends all the bands."""
        for _, channel in self.outgoing:
            channel.put(None)

    def view(self, name: str, cells: slice) -> Floats:
        """Some cells of a field, by their places in the whole map."""
        field: Floats = getattr(self.fields, name)
        return field[cells.start - self.held.start : cells.stop - self.held.start]


def _run_in_bands(flat: _FlatMap, count: int, protected: Bools, record: Floats) -> Fields:
    scheme, grid, layout, _ = flat
    fields = flat.new_fields()
    outside_cells = cpu_kernel.start(fields, layout, grid, scheme.rules, protected)
    cuts = np.linspace(0, flat.blocks, count + 1).round().astype(int).tolist()
    bands = [_Band(flat, fields, *pair) for pair in itertools.pairwise(cuts)]
    for owner, reader in itertools.permutations(bands, 2):
        held, own = reader.held, owner.own
        shared = slice(max(held.start, own.start), min(held.stop, own.stop))
        if shared.start < shared.stop:
            channel: _Channel = SimpleQueue()
            owner.outgoing.append((shared, channel))
            reader.incoming.append((shared, channel))
    # Bands wait for each other, so they cannot queue for the threads of a shared pool.
    with ThreadPoolExecutor(count - 1, thread_name_prefix="reserve-opt") as pool:
        try:
            futures = [pool.submit(band.run) for band in bands[1:]]
            bands[0].run()
        finally:
            bands[0].close()
    for future in futures:
        future.result()
    for band, name in itertools.product(bands, ("u", *_SUMS)):
        getattr(fields, name)[band.own] = band.view(name, band.own)
    sums = np.vstack([band.sums[band.blocks] for band in bands])
    cpu_kernel.finish(fields, layout, scheme.rules, outside_cells, sums, record)
    if scheme.by_unit:
        record[RECORD_SIZE:] = flat.unit_maps(fields)
    return fields
