"""The cpu back end of whole animals: the next reaction method of scheme.py, tuned.

Replicates are spread over threads. A tournament tree is the priority queue that finds the next
event. Two grids count all animals and the males in each cell, so the sums over a female's
neighbours take a few SIMD products. Only the cells that a replicate has used are cleared, so its
cost does not grow with the map. A *slot* is an animal's index in `animals`, and is used again after
its death. *Ticks* are times as integers, by which the tree orders events.
"""

import math
import threading
from typing import Any, NamedTuple

import numpy as np

from reserve_opt.arrays import Array, Floats, Ints
from reserve_opt.backends.compiling import compiled
from reserve_opt.backends.lanes import LANES, load, splat, total
from reserve_opt.backends.threads import spread
from reserve_opt.reintroductions.continuous.chain import scheme, streams
from reserve_opt.reintroductions.continuous.chain.scheme import Chain, Counts, ReplicateBatch

# An entry of the tree is one integer: an event's time in ticks, then the bits of the animal's slot.
_SLOT_BITS = scheme.MAX_ANIMALS.bit_length() - 1
_TICKS = 2 ** (61 - _SLOT_BITS)  # The horizon. This leaves room for later times in an int64.
_NEVER = 2**63 - 1
_FIRST_LEAVES = 64  # The tree doubles as it fills, so that it is shallow for a small population.
# A task has enough replicates to pay for its call, and few enough that an interrupt is soon felt.
_REPLICATES_PER_CHUNK = 4
_MAX_CHUNKS_PER_TASK = 64
_VACANT = 2  # The sex of a slot that holds no animal.

# `due` is the time of the animal's next event, and `event_draw`, uniform up to `rate`, selects that
# event. `wait` is the waiting time after it if the rate stays the same: computed one event early,
# its logarithm does not stall the loop. `offset` is the animal's index in the padded counts.
_ANIMAL = np.dtype(
    [
        ("due", float),
        ("event_draw", float),
        ("wait", float),
        ("rate", float),
        ("counter", np.uint64),
        ("cell", np.uint32),
        ("offset", np.uint32),
        ("sex", np.uint64),
    ]
)


class _Workspace(NamedTuple):
    animals: Array
    tree: Ints
    vacancies: Ints  # A stack of the slots that deaths have freed.
    counts: Floats  # Two flat maps with a margin: all animals, and the males.
    kernels: Floats  # The chain's `weights` and `mating`, with rows padded to whole vectors.
    width: int  # The length of a row of those maps.


def run(chain: Chain, batch: ReplicateBatch, with_cells: bool) -> Counts:
    """Simulate the replicates, and return their counts by year and, if `with_cells`, by cell."""
    result = scheme.empty_counts(chain, batch, with_cells)
    local = threading.local()
    sums = []

    def run_part(part: slice) -> None:
        if not vars(local):
            local.work = _workspace(chain)
            local.by_cell = np.zeros_like(result.by_cell)
            sums.append(local.by_cell)
        own = (batch.plan_index[part], batch.keys[part], result.by_year[part])
        if not _run_all(chain, local.work, batch.plans, *own, local.by_cell):
            raise scheme.too_many_animals()

    spread(run_part, len(batch.keys), _REPLICATES_PER_CHUNK, _MAX_CHUNKS_PER_TASK)
    return Counts(result.by_year, sum(sums, result.by_cell))


def _workspace(chain: Chain) -> _Workspace:
    down, across = chain.weights.shape
    kernels = np.zeros((2, down, -(-across // LANES) * LANES), np.float32)
    kernels[..., :across] = chain.weights, chain.mating
    width = chain.columns + kernels.shape[2]
    rows = len(chain.shares) // chain.columns + down
    return _Workspace(
        np.empty(scheme.MAX_ANIMALS, _ANIMAL),
        np.empty(2 * scheme.MAX_ANIMALS, np.int64),
        np.empty(scheme.MAX_ANIMALS, np.int64),
        np.zeros((2, rows * width), np.float32),
        kernels,
        width,
    )


@compiled(nogil=True, error_model="numpy")
def _run_all(
    chain: Chain,
    work: _Workspace,
    plans: Floats,
    plan_index: Ints,
    keys: Array,
    by_year: Ints,
    by_cell: Ints,
) -> bool:
    """Simulate these replicates, and return whether each stayed within `MAX_ANIMALS`."""
    for run in range(len(keys)):
        slots = _replicate(chain, work, plans[plan_index[run]], keys[run], by_year[run])
        if slots > scheme.MAX_ANIMALS:
            return False
        for animal in work.animals[:slots]:
            if animal.sex == _VACANT:
                continue
            if by_cell.shape[2]:
                by_cell[plan_index[run], animal.sex, animal.cell] += 1
                by_cell[plan_index[run], 2, animal.cell] += work.counts[0, animal.offset] > 0
            work.counts[0, animal.offset] = 0
            work.counts[1, animal.offset] = 0
    return True


@compiled(nogil=True, error_model="numpy")
def _replicate(chain: Chain, work: _Workspace, plan: Floats, key: Any, by_year: Ints) -> int:
    """Simulate one replicate, fill in `by_year`, and return the number of slots that it used.

    Each pass of the loop adds a newcomer, or stops for a release or a yearly count, or carries out
    the next event. It is one long function because Numba counts references to the arrays that are
    passed in a call, which would slow every event.
    """
    times, cells, sexes, keys = scheme.founders(chain, plan, key)
    animals, tree, vacancies, counts, kernels, width = work
    shares = chain.shares
    total_rates = chain.total_rates
    jump_rates = 4 * chain.jumps
    years_per_jump = 1 / chain.jumps
    cell_steps = np.array([-1, 1, -chain.columns, chain.columns])
    offset_steps = np.array([-1, 1, -width, width])
    corner = chain.weights.shape[0] // 2 * width + chain.weights.shape[1] // 2
    own_weight = chain.weights[chain.weights.shape[0] // 2, chain.weights.shape[1] // 2]
    time_cap = 1.5 * chain.years[-1]  # Any time past the horizon whose ticks fit an entry.
    ticks_per_year = _TICKS / chain.years[-1]

    leaves = _FIRST_LEAVES
    tree[: 2 * leaves] = _NEVER
    alive = np.zeros(2, np.int32)
    slots = 0
    vacant = 0
    arrived = 0
    year = 0
    next_stop = 0.0  # Until then, nothing is released or counted.
    newcomer: tuple[Any, ...] = (0.0, 0, _VACANT, key)  # Its time, cell, sex and key.
    while True:
        slot = np.uint32(tree[1] & (scheme.MAX_ANIMALS - 1))
        now = animals[slot].due if tree[1] != _NEVER else np.inf
        if newcomer[2] != _VACANT:
            now = newcomer[0]
            if vacant:
                vacant -= 1
                slot = np.uint32(vacancies[vacant])
            else:
                slot = np.uint32(slots)
                slots += 1
                if slots > scheme.MAX_ANIMALS:
                    return slots
                if slots > leaves:
                    leaves = _double_tree(tree, leaves)
            animal = animals[slot]
            _, animal.cell, animal.sex, animal.counter = newcomer
            newcomer = (0.0, 0, _VACANT, key)
            row = animal.cell // chain.columns
            animal.offset = corner + row * width + animal.cell % chain.columns
            animal.rate = -1
            alive[animal.sex] += 1
            _count(counts, animal, 1)
        elif now > next_stop:
            if arrived < len(times) and times[arrived] <= next_stop:
                newcomer = (times[arrived], cells[arrived], sexes[arrived], keys[arrived])
                arrived += 1
            elif chain.years[year] <= next_stop:
                by_year[:, year] = alive
                year += 1
                if year == len(chain.years):
                    return slots
            else:
                next_arrival = times[arrived] if arrived < len(times) else np.inf
                next_stop = min(chain.years[year], next_arrival)
            continue
        else:
            animal = animals[slot]
            event_draw = animal.event_draw - jump_rates[animal.sex]
            if event_draw < 0:
                jump_draw = animal.event_draw * years_per_jump[animal.sex]
                direction = np.uint8(min(int(jump_draw), 3))
                is_accepted = jump_draw - direction < shares[animal.cell, direction]
                _count(counts, animal, -1)
                animal.cell += is_accepted * cell_steps[direction]
                animal.offset += is_accepted * offset_steps[direction]
                _count(counts, animal, 1)
            elif not animal.sex and event_draw < chain.birth_bounds[animal.cell]:
                crowd, mates = _neighbour_sums(counts, kernels, animal.offset - corner, width)
                room = 1 - (crowd - own_weight) / chain.range_capacity[animal.cell]
                mated_rate = chain.fecundity * room
                if mated_rate > 0 and event_draw < mated_rate * (
                    -math.expm1(-mates) if chain.saturates else mates
                ):
                    child = streams.split(animal.counter, 1)
                    sex = int(streams.upper_uniform(child) >= chain.sex_ratio)
                    newcomer = (now, np.int64(animal.cell), sex, child)
            else:
                alive[animal.sex] -= 1
                _count(counts, animal, -1)
                animal.sex = _VACANT
                vacancies[vacant] = slot
                vacant += 1
                _update_tree(tree, leaves + slot, _NEVER)
                continue

        counter = animal.counter = animal.counter + streams.GOLDEN_GAMMA
        if total_rates[animal.cell, animal.sex] != animal.rate:
            animal.rate = total_rates[animal.cell, animal.sex]
            animal.wait = streams.exponential(counter) / animal.rate
        animal.due = now + animal.wait
        ticks = int(min(animal.due, time_cap) * ticks_per_year)
        _update_tree(tree, leaves + slot, ticks << _SLOT_BITS | slot)
        animal.event_draw = streams.lower_uniform(streams.mix(counter)) * animal.rate
        animal.wait = streams.exponential(counter + streams.GOLDEN_GAMMA) / animal.rate


@compiled(inline="always")
def _count(counts: Floats, animal: Any, change: int) -> None:
    counts[0, animal.offset] += np.float32(change)
    counts[1, animal.offset] += np.float32(change) * np.float32(np.uint8(animal.sex))


@compiled(inline="always")
def _update_tree(tree: Ints, leaf: int, entry: int) -> None:
    """Set a leaf, and make each node above it the smaller of its two children."""
    node = np.uint64(leaf)
    one = np.uint64(1)
    tree[node] = entry
    while node > one:
        entry = min(entry, tree[node ^ one])
        node >>= one
        tree[node] = entry


@compiled(nogil=True)
def _double_tree(tree: Ints, leaves: int) -> int:
    """Double the number of leaves, and return the new number."""
    tree[2 * leaves : 3 * leaves] = tree[leaves : 2 * leaves]
    tree[3 * leaves : 4 * leaves] = _NEVER
    for node in range(2 * leaves - 1, 0, -1):
        tree[node] = min(tree[2 * node], tree[2 * node + 1])
    return 2 * leaves


@compiled(inline="always")
def _neighbour_sums(counts: Floats, kernels: Floats, first: int, width: int) -> tuple[float, float]:
    """Return the sums in a female's range: of `weights` over all, and of `mating` over males."""
    _, rows, length = kernels.shape
    crowd = splat(0)
    mates = splat(0)
    for row in range(rows):
        for column in range(0, length, LANES):
            at = first + row * width + column
            weight = row * length + column
            crowd += load(kernels, weight) * load(counts, at)
            mates += load(kernels, rows * length + weight) * load(counts, counts.shape[1] + at)
    return np.float64(total(crowd)), np.float64(total(mates))
