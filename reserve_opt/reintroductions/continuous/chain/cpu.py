"""The cpu back end: replicates are spread over threads.

A tournament tree finds the next event. Two grids count the animals and the males in each cell, so a
female's neighbours are a few vector products away. Only the cells that a replicate has used are
cleared, so its cost does not grow with the map.
"""

import math
import threading
from typing import Any, NamedTuple

import numpy as np

from reserve_opt.arrays import Array, Floats, Ints
from reserve_opt.backends.compiling import compiled
from reserve_opt.backends.lanes import LANES, load, splat, total
from reserve_opt.backends.threads import spread
from reserve_opt.reintroductions.continuous.chain.founders import founders
from reserve_opt.reintroductions.continuous.chain.scheme import (
    MAX_ANIMALS,
    Chain,
    Fates,
    Runs,
    empty_fates,
    too_many_animals,
)
from reserve_opt.reintroductions.continuous.chain.streams import (
    GOLDEN,
    branch,
    lower_share,
    mix,
    upper_share,
)

# An entry of the tree is a time in ticks, followed by the bits of the animal's slot.
_SLOT_BITS = MAX_ANIMALS.bit_length() - 1
_TICKS = 2 ** (61 - _SLOT_BITS)
_NEVER = 2**63 - 1
_FIRST_LEAVES = 64
_RUNS_IN_A_CHUNK = 4
_MOST_CHUNKS_IN_A_TASK = 64
_VACANT = 2  # In place of a sex.

# `spot` is the animal's place in the counts, which have a margin round the map. `wait` is that of
# its next draw at its present `rate`: worked out one event early, it does not hold up the loop.
_ANIMAL = np.dtype(
    [
        ("due", float),
        ("luck", float),
        ("wait", float),
        ("rate", float),
        ("counter", np.uint64),
        ("cell", np.uint32),
        ("spot", np.uint32),
        ("sex", np.uint64),
    ]
)


class _Workspace(NamedTuple):
    animals: Array
    tree: Ints
    vacancies: Ints
    counts: Floats  # Of all animals, and of the males.
    kernels: Floats  # The chain's `weights` and `mating`, in rows of whole vectors.
    width: int  # Of a row of the counts.


def run(chain: Chain, runs: Runs, with_cells: bool) -> Fates:
    fates = empty_fates(chain, runs, with_cells)
    own = threading.local()
    sums = []

    def run_part(part: slice) -> None:
        if not vars(own):
            own.work = _workspace(chain)
            own.by_cell = np.zeros_like(fates.by_cell)
            sums.append(own.by_cell)
        outputs = (fates.by_year[part], own.by_cell)
        if not _run_all(chain, own.work, runs.plans, runs.which[part], runs.keys[part], *outputs):
            raise too_many_animals()

    spread(run_part, len(runs.keys), _RUNS_IN_A_CHUNK, _MOST_CHUNKS_IN_A_TASK)
    return Fates(fates.by_year, sum(sums, fates.by_cell))


def _workspace(chain: Chain) -> _Workspace:
    down, across = chain.weights.shape
    kernels = np.zeros((2, down, -(-across // LANES) * LANES), np.float32)
    kernels[..., :across] = chain.weights, chain.mating
    width = chain.columns + kernels.shape[2]
    rows = len(chain.shares) // chain.columns + down
    return _Workspace(
        np.empty(MAX_ANIMALS, _ANIMAL),
        np.empty(2 * MAX_ANIMALS, np.int64),
        np.empty(MAX_ANIMALS, np.int64),
        np.zeros((2, rows * width), np.float32),
        kernels,
        width,
    )


@compiled(nogil=True, error_model="numpy")
def _run_all(
    chain: Chain,
    work: _Workspace,
    plans: Floats,
    which: Ints,
    keys: Array,
    by_year: Ints,
    by_cell: Ints,
) -> bool:
    """Returns whether every population stayed within the limit."""
    for run in range(len(keys)):
        slots = _replicate(chain, work, plans[which[run]], keys[run], by_year[run])
        if slots > MAX_ANIMALS:
            return False
        for animal in work.animals[:slots]:
            if animal.sex == _VACANT:
                continue
            if by_cell.shape[2]:
                by_cell[which[run], animal.sex, animal.cell] += 1
                by_cell[which[run], 2, animal.cell] += work.counts[0, animal.spot] > 0
            work.counts[0, animal.spot] = 0
            work.counts[1, animal.spot] = 0
    return True


@compiled(nogil=True, error_model="numpy")
def _replicate(chain: Chain, work: _Workspace, plan: Floats, key: Any, by_year: Ints) -> int:
    """Returns the number of slots that were used.

    All of it is one loop, since Numba counts references to the arrays that a function is given.
    """
    times, cells, sexes, keys = founders(chain, plan, key)
    animals, tree, vacancies, counts, kernels, width = work
    shares = chain.shares
    total_rates = chain.total_rates
    jump_rates = 4 * chain.jumps
    years_a_jump = 1 / chain.jumps
    cell_steps = np.array([-1, 1, -chain.columns, chain.columns])
    spot_steps = np.array([-1, 1, -width, width])
    corner = chain.weights.shape[0] // 2 * width + chain.weights.shape[1] // 2
    own_weight = chain.weights[chain.weights.shape[0] // 2, chain.weights.shape[1] // 2]
    last_tick = 1.5 * chain.years[-1]
    ticks_a_year = _TICKS / chain.years[-1]

    leaves = _FIRST_LEAVES
    tree[: 2 * leaves] = _NEVER
    alive = np.zeros(2, np.int32)
    slots = 0
    vacant = 0
    arrived = 0
    year = 0
    pause = 0.0  # Until then, nothing is released or counted.
    newcomer: tuple[Any, ...] = (0.0, 0, _VACANT, key)  # Its time, cell, sex and key.
    while True:
        slot = np.uint32(tree[1] & (MAX_ANIMALS - 1))
        now = animals[slot].due if tree[1] != _NEVER else np.inf
        if newcomer[2] != _VACANT:
            now = newcomer[0]
            if vacant:
                vacant -= 1
                slot = np.uint32(vacancies[vacant])
            else:
                slot = np.uint32(slots)
                slots += 1
                if slots > MAX_ANIMALS:
                    return slots
                if slots > leaves:
                    leaves = _widen(tree, leaves)
            animal = animals[slot]
            _, animal.cell, animal.sex, animal.counter = newcomer
            newcomer = (0.0, 0, _VACANT, key)
            animal.spot = (
                corner + animal.cell // chain.columns * width + animal.cell % chain.columns
            )
            animal.rate = -1
            alive[animal.sex] += 1
            _count(counts, animal, 1)
        elif now > pause:
            if arrived < len(times) and times[arrived] <= pause:
                newcomer = (times[arrived], cells[arrived], sexes[arrived], keys[arrived])
                arrived += 1
            elif chain.years[year] <= pause:
                by_year[:, year] = alive
                year += 1
                if year == len(chain.years):
                    return slots
            else:
                pause = min(chain.years[year], times[arrived] if arrived < len(times) else np.inf)
            continue
        else:
            animal = animals[slot]
            luck = animal.luck - jump_rates[animal.sex]
            if luck < 0:
                turns = animal.luck * years_a_jump[animal.sex]
                direction = np.uint8(min(int(turns), 3))
                goes = turns - direction < shares[animal.cell, direction]
                _count(counts, animal, -1)
                animal.cell += goes * cell_steps[direction]
                animal.spot += goes * spot_steps[direction]
                _count(counts, animal, 1)
            elif not animal.sex and luck < chain.birth_bounds[animal.cell]:
                crowd, mates = _neighbours(counts, kernels, animal.spot - corner, width)
                most = chain.fecundity * (1 - (crowd - own_weight) / chain.crowded[animal.cell])
                if most > 0 and luck < most * (-math.expm1(-mates) if chain.saturates else mates):
                    child = branch(animal.counter, 1)
                    sex = int(upper_share(child) >= chain.sex_ratio)
                    newcomer = (now, np.int64(animal.cell), sex, child)
            else:
                alive[animal.sex] -= 1
                _count(counts, animal, -1)
                animal.sex = _VACANT
                vacancies[vacant] = slot
                vacant += 1
                _enter(tree, leaves + slot, _NEVER)
                continue

        animal.counter += GOLDEN
        bits = mix(animal.counter)
        if total_rates[animal.cell, animal.sex] != animal.rate:
            animal.rate = total_rates[animal.cell, animal.sex]
            animal.wait = -math.log(upper_share(bits)) / animal.rate
        animal.due = now + animal.wait
        ticks = int(min(animal.due, last_tick) * ticks_a_year)
        _enter(tree, leaves + slot, ticks << _SLOT_BITS | slot)
        animal.luck = lower_share(bits) * animal.rate
        animal.wait = -math.log(upper_share(mix(animal.counter + GOLDEN))) / animal.rate


@compiled(inline="always")
def _count(counts: Floats, animal: Any, change: int) -> None:
    counts[0, animal.spot] += np.float32(change)
    counts[1, animal.spot] += np.float32(change) * np.float32(np.uint8(animal.sex))


@compiled(inline="always")
def _enter(tree: Ints, leaf: int, entry: int) -> None:
    node = np.uint64(leaf)
    one = np.uint64(1)
    tree[node] = entry
    while node > one:
        entry = min(entry, tree[node ^ one])
        node >>= one
        tree[node] = entry


@compiled(nogil=True)
def _widen(tree: Ints, leaves: int) -> int:
    tree[2 * leaves : 3 * leaves] = tree[leaves : 2 * leaves]
    tree[3 * leaves : 4 * leaves] = _NEVER
    for node in range(2 * leaves - 1, 0, -1):
        tree[node] = min(tree[2 * node], tree[2 * node + 1])
    return 2 * leaves


@compiled(inline="always")
def _neighbours(counts: Floats, kernels: Floats, first: int, width: int) -> tuple[float, float]:
    """The sums of the weights of all animals, and of the mating weights of the males."""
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
