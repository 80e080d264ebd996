"""Counter-based random numbers, so that a replicate hangs on its seed and its number alone.

Draw n of a stream is SplitMix64's mix of key + n × GOLDEN. Each replicate has a key, from which
each of its animals gets one: a founder by its sex and its place in the plan, and a newborn from its
mother. So the tenth female of two plans lives as long, tries the same jumps and may breed at the
same moments. That is what makes their random numbers common.
"""

from typing import Any

import numpy as np

from reserve_opt.arrays import Array
from reserve_opt.backends.compiling import compiled

GOLDEN = np.uint64(0x9E3779B97F4A7C15)
# The uses of a replicate's key. The first two are followed by those of the males.
RELEASED, RESIDENT, RESIDENT_OFFSET, MEMBER = 0, 2, 4, 6

_HALF = np.uint64(32)
_LOWER_HALF = np.uint64(2**32 - 1)


@compiled(inline="always")
def mix(counter: Any) -> Any:
    counter = (counter ^ (counter >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    counter = (counter ^ (counter >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return counter ^ (counter >> np.uint64(31))


@compiled(inline="always")
def branch(key: Any, number: Any) -> Any:
    """The key of one of a stream's offshoots."""
    return mix(mix(key) + np.uint64(number) * GOLDEN)


@compiled(inline="always")
def upper_share(bits: Any) -> Any:
    """A number between 0 and 1 from one half of a draw. `lower_share` gives an independent one."""
    return (np.int64(bits >> _HALF) + 0.5) * 2.0**-32


@compiled(inline="always")
def lower_share(bits: Any) -> Any:
    return (np.int64(bits & _LOWER_HALF) + 0.5) * 2.0**-32


@compiled()
def replicate_keys(seed: int, numbers: Array) -> Array:
    keys = np.empty(len(numbers), np.uint64)
    for place, number in enumerate(numbers):
        keys[place] = branch(np.uint64(seed) + GOLDEN, number)
    return keys


@compiled()
def drawn_members(keys: Array, count: int) -> Array:
    """For each replicate, one of so many members of an ensemble."""
    members = np.empty(len(keys), np.int64)
    for place, key in enumerate(keys):
        members[place] = int(count * upper_share(branch(key, MEMBER)))
    return members
