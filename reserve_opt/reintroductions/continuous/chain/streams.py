"""Counter-based random streams, so that a replicate depends only on its seed and its number.

Draw n of a stream is the SplitMix64 hash (Steele, Lea and Flood, 2014) of key + n × GOLDEN_GAMMA.
Each replicate has a key, which is split into a key for each animal: a founder's by its sex and its
rank in the plan, and a newborn's from its mother's counter. So the tenth female of two plans gets
the same draws in both. This gives common random numbers, which make the difference between two
similar plans less noisy.
"""

import math
from typing import Any

import numpy as np

from reserve_opt.arrays import Array
from reserve_opt.backends.compiling import compiled

GOLDEN_GAMMA = np.uint64(0x9E3779B97F4A7C15)
# The substreams of a replicate's key. To each of the first three, 1 is added for the males.
RELEASED, RESIDENT, RESIDENT_OFFSET, MEMBER = 0, 2, 4, 6

_HALF = np.uint64(32)
_LOWER_HALF = np.uint64(2**32 - 1)


@compiled(inline="always")
def mix(counter: Any) -> Any:
    """Return the 64 random bits that SplitMix64 makes of a counter."""
    counter = (counter ^ (counter >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    counter = (counter ^ (counter >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return counter ^ (counter >> np.uint64(31))


@compiled(inline="always")
def split(key: Any, number: Any) -> Any:
    """Return the key of the substream with this number."""
    return mix(mix(key) + np.uint64(number) * GOLDEN_GAMMA)


@compiled(inline="always")
def upper_uniform(bits: Any) -> Any:
    """Return a uniform number in (0, 1) from the upper 32 bits of a draw."""
    return (np.int64(bits >> _HALF) + 0.5) * 2.0**-32


@compiled(inline="always")
def lower_uniform(bits: Any) -> Any:
    """Return a second, independent one from the lower 32 bits."""
    return (np.int64(bits & _LOWER_HALF) + 0.5) * 2.0**-32


@compiled(inline="always")
def exponential(counter: Any) -> Any:
    """Return the waiting time, at a rate of 1, from the upper half of this counter's draw."""
    return -math.log(upper_uniform(mix(counter)))


@compiled()
def replicate_keys(seed: int, numbers: Array) -> Array:
    keys = np.empty(len(numbers), np.uint64)
    for index, number in enumerate(numbers):
        keys[index] = split(np.uint64(seed) + GOLDEN_GAMMA, number)
    return keys


@compiled()
def drawn_members(keys: Array, count: int) -> Array:
    """Return the member that each replicate draws from an ensemble of `count`."""
    members = np.empty(len(keys), np.int64)
    for index, key in enumerate(keys):
        members[index] = int(count * upper_uniform(split(key, MEMBER)))
    return members
