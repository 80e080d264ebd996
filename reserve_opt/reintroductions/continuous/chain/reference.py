"""The reference back end of whole animals, against which the tuned ones are tested.

It follows the next reaction method with thinning of scheme.py in the plainest way: one list of
animals is searched in full for the next event, and for a female's neighbours. It is compiled but
not tuned, and its work grows with the square of the number of animals.
"""

from typing import Any

import numpy as np

from reserve_opt.arrays import Array, Floats, Ints
from reserve_opt.backends.compiling import compiled
from reserve_opt.reintroductions.continuous.chain import scheme, streams
from reserve_opt.reintroductions.continuous.chain.scheme import Chain, Counts, ReplicateBatch

_ANIMAL = np.dtype([("due", float), ("cell", np.int64), ("sex", np.int64), ("counter", np.uint64)])


def run(chain: Chain, batch: ReplicateBatch, with_cells: bool) -> Counts:
    """Simulate the replicates, and return their counts by year and, if `with_cells`, by cell."""
    result = scheme.empty_counts(chain, batch, with_cells)
    animals = np.empty(scheme.MAX_ANIMALS + 1, _ANIMAL)
    for by_year, plan, key in zip(result.by_year, batch.plan_index, batch.keys, strict=True):
        count = _replicate(chain, batch.plans[plan], key, animals, by_year)
        if count > scheme.MAX_ANIMALS:
            raise scheme.too_many_animals()
        if with_cells:
            alive = animals[:count]
            scheme.add_survivors(result.by_cell[plan], alive["cell"], alive["sex"])
    return result


@compiled()
def _replicate(chain: Chain, plan: Floats, key: Any, animals: Array, by_year: Ints) -> int:
    """Fill in `by_year`, and return the number alive at the end, who are the first of `animals`."""
    times, cells, sexes, keys = scheme.founders(chain, plan, key)
    arrived = 0
    count = 0
    for year, end in enumerate(chain.years):
        while count <= scheme.MAX_ANIMALS:
            first = np.argmin(animals["due"][:count]) if count else 0
            now = animals[first].due if count else np.inf
            if arrived < len(times) and times[arrived] <= min(now, end):
                newcomer = (cells[arrived], sexes[arrived], keys[arrived])
                _schedule(chain, animals[count], times[arrived], *newcomer)
                arrived += 1
                count += 1
            elif now <= end:
                count = _apply_event(chain, animals, count, first)
            else:
                break
        for animal in animals[:count]:
            by_year[animal.sex, year] += 1
    return count


@compiled()
def _schedule(chain: Chain, animal: Any, now: float, cell: int, sex: int, counter: Any) -> None:
    """Put an animal in a cell, and draw when its next event is due."""
    animal.cell = cell
    animal.sex = sex
    animal.counter = counter + streams.GOLDEN_GAMMA
    rate = chain.total_rates[cell, sex]
    animal.due = now + streams.exponential(animal.counter) / rate if rate else np.inf


@compiled()
def _apply_event(chain: Chain, animals: Array, count: int, index: int) -> int:
    """Carry out one animal's jump, birth or death, and return the new number of animals."""
    animal = animals[index]
    cell = animal.cell
    jumps = chain.jumps[animal.sex]
    bound = 0.0 if animal.sex else chain.birth_bounds[cell]
    bits = streams.mix(animal.counter)
    event_draw = streams.lower_uniform(bits) * chain.total_rates[cell, animal.sex]
    if event_draw < 4 * jumps:
        direction, rest = divmod(event_draw / jumps, 1)
        if rest < chain.shares[cell, int(direction)]:
            cell += (-1, 1, -chain.columns, chain.columns)[int(direction)]
    elif event_draw < 4 * jumps + bound:
        if event_draw - 4 * jumps < _birth_rate(chain, animals[:count], index):
            key = streams.split(animal.counter, 1)
            sex = int(streams.upper_uniform(key) >= chain.sex_ratio)
            _schedule(chain, animals[count], animal.due, cell, sex, key)
            count += 1
    else:
        animals[index] = animals[count - 1]
        return count - 1
    _schedule(chain, animal, animal.due, cell, animal.sex, animal.counter)
    return count


@compiled()
def _birth_rate(chain: Chain, animals: Array, mother: int) -> Any:
    """Return a female's true birth rate, from the males and the crowding in her range."""
    cell = animals[mother].cell
    reach_down = chain.weights.shape[0] // 2
    reach_across = chain.weights.shape[1] // 2
    crowd = 0.0
    males_met = 0.0
    meets_none = 1.0
    for number, other in enumerate(animals):
        down = other.cell // chain.columns - cell // chain.columns
        across = other.cell % chain.columns - cell % chain.columns
        if number != mother and abs(down) <= reach_down and abs(across) <= reach_across:
            weight = chain.weights[reach_down + down, reach_across + across]
            crowd += weight
            if other.sex:
                males_met += weight
                meets_none *= 1 - weight
    mated = 1 - meets_none if chain.saturates else males_met
    return chain.fecundity * mated * max(1 - crowd / chain.range_capacity[cell], 0)
