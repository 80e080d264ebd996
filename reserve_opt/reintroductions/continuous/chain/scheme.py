"""The rules of the Markov chain of whole animals, which all three back ends follow.

The chain is simulated exactly, in continuous time, by the next reaction method (Gibson and Bruck,
2000) with thinning (Lewis and Shedler, 1979). Each animal has an exponential clock whose rate
depends only on its cell and sex: four attempted jumps, death and, for a female, an upper bound on
her birth rate. A proposed jump or birth is then accepted with the chance that gives its true rate.
So there is no time step, and an event never changes another animal's clock. A jump over an open
edge of the map counts as a death.

Each animal has its own random stream (streams.py). The upper half of a draw's bits gives the
waiting time, and the lower half selects the event. The stream's key itself decides whether the
animal survives its release, or which sex it is born with.
"""

import math
import weakref
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from reserve_opt.arrays import Array, Floats, Ints
from reserve_opt.backends.compiling import compiled
from reserve_opt.errors import InputError
from reserve_opt.reintroductions.continuous.chain import streams
from reserve_opt.reintroductions.continuous.simulate.scheme import (
    Dynamics,
    exit_shares,
    jump_shares,
)
from reserve_opt.reintroductions.plans import CELL, FEMALES, TIME

MAX_ANIMALS = 2**17  # A power of 2, as an animal's index takes the low bits of its event's time.
EXPECTED_NUMBERS = (
    "So many animals are well described by expected numbers: leave replicates and min_chance out, "
    "and chance out of the objectives."
)

_LOG_OF_ZERO = -60.0  # It keeps sums finite where two animals are sure to meet.


class Chain(NamedTuple):
    """The chain's parameters, in a form that Numba can read. Cells are flat indices of the map."""

    columns: int
    jumps: Floats  # Each sex's rate of attempted jumps in one direction.
    fecundity: float
    sex_ratio: float
    saturates: bool  # Whether the chance of mating levels off with the males. If not: mass action.
    loss: float  # The chance that an animal dies on release.
    years: Floats  # The times at which animals are counted. The last is the horizon.
    shares: Floats  # By cell, the chance that a jump west, east, north or south is accepted.
    # By cell, the weighted number of neighbours at which births stop: the capacity in mating range.
    range_capacity: Floats
    birth_bounds: Floats  # By cell, the upper bound on a female's birth rate.
    total_rates: Floats  # By cell and sex, the rate of an animal's clock.
    weights: Floats  # The Gaussian kernel of meeting, with distance 0 at its centre.
    # The kernel that is summed over the males. It is −log(1 − weights), so that exp(−sum) is the
    # chance of meeting none. Under mass action it is `weights`.
    mating: Floats
    resident_cells: Ints
    residents: Floats  # For each sex, the cumulative sum over the `resident_cells`.


class ReplicateBatch(NamedTuple):
    """A batch to simulate. Each replicate has an index into `plans`, and a random key.

    The releases of each plan must be sorted, as `plans.in_order` sorts them.
    """

    plans: Floats
    plan_index: Ints
    keys: Array


class Counts(NamedTuple):
    """The animals that a batch of replicates had.

    `by_year` has each replicate's females and males, in the shape (replicates, 2, years). `by_cell`
    has three sums over each plan's replicates at the horizon: of the females, of the males, and of
    1 where a cell is occupied. Its shape is (plans, 3, cells), with no cells unless they were asked
    for.
    """

    by_year: Ints
    by_cell: Ints


def empty_counts(chain: Chain, batch: ReplicateBatch, with_cells: bool) -> Counts:
    cells = len(chain.shares) if with_cells else 0
    return Counts(
        np.zeros((len(batch.keys), 2, len(chain.years)), np.int32),
        np.zeros((len(batch.plans), 3, cells), np.int64),
    )


def add_survivors(by_cell: Ints, cells: Ints, sexes: Ints) -> None:
    """Add one replicate's final animals to its plan's part of `Counts.by_cell`."""
    np.add.at(by_cell, (sexes, cells), 1)
    by_cell[2, np.unique(cells)] += 1


@compiled(nogil=True)
def founders(chain: Chain, plan: Floats, key: Any) -> tuple[Array, Array, Array, Array]:
    """Return the times, cells, sexes and keys of a replicate's residents and released animals.

    They are in order of time, and leave out those that die on release. Residents are placed by
    systematic sampling: at unit steps along their cumulative sum, from a random start. So whole
    numbers are kept exactly, and fractions on average.
    """
    max_count = int(plan[:, FEMALES:].sum() + chain.residents[:, -1:].sum()) + 2
    times = np.zeros(max_count)
    cells = np.empty(max_count, np.int64)
    sexes = np.empty(max_count, np.int64)
    keys = np.empty(max_count, np.uint64)
    count = 0
    for sex in range(2 if len(chain.resident_cells) else 0):
        start = streams.upper_uniform(streams.split(key, streams.RESIDENT_OFFSET + sex))
        for number in range(int(np.ceil(chain.residents[sex, -1] - start))):
            place = np.searchsorted(chain.residents[sex], start + number)
            cells[count] = chain.resident_cells[place]
            sexes[count] = sex
            keys[count] = streams.split(streams.split(key, streams.RESIDENT + sex), number)
            count += 1
    released = np.zeros(2, np.int64)
    for release in plan:
        for sex in range(2):
            stream = streams.split(key, streams.RELEASED + sex)
            for _ in range(int(release[FEMALES + sex])):
                keys[count] = streams.split(stream, released[sex])
                times[count] = release[TIME]
                cells[count] = int(release[CELL])
                sexes[count] = sex
                released[sex] += 1
                count += streams.upper_uniform(keys[count]) >= chain.loss
    return times[:count], cells[:count], sexes[:count], keys[:count]


def too_many_animals() -> InputError:
    return InputError(
        f"The population passes {MAX_ANIMALS:,} animals, which is the most that can be followed "
        f"one by one. {EXPECTED_NUMBERS}"
    )


# A chain lasts as long as its dynamics, so an ensemble of any size builds each only once.
_CHAINS: weakref.WeakKeyDictionary[Dynamics, Chain] = weakref.WeakKeyDictionary()


def chain_of(dynamics: Dynamics) -> Chain:
    if dynamics not in _CHAINS:
        _CHAINS[dynamics] = _new_chain(dynamics)
    return _CHAINS[dynamics]


def _new_chain(dynamics: Dynamics) -> Chain:
    species, grid = dynamics.species, dynamics.grid
    weights = meeting_weights(species.mating_range, grid.side, grid.shape)
    saturates = species.mating == "saturating"
    range_capacity = weighted_sums(grid.capacity * grid.area, weights).ravel()
    # Under mass action, the x males that a female meets also crowd her, so her birth rate is at
    # most fecundity × x (1 − x / K), which peaks at fecundity × K / 4.
    bounds = species.fecundity * (range_capacity > 0 if saturates else range_capacity / 4)
    with np.errstate(divide="ignore"):
        mating = -np.maximum(np.log1p(-weights), _LOG_OF_ZERO) if saturates else weights
    occupied = np.flatnonzero(grid.residents.any(axis=0))
    total_rates = 4 * species.jump_rates(grid.side) + np.outer(bounds, (1, 0))
    total_rates += np.outer(grid.hazard, species.mortalities)
    total_rates += np.outer(exit_shares(grid), species.jump_rates(grid.side))
    return Chain(
        columns=grid.shape[1],
        jumps=species.jump_rates(grid.side),
        fecundity=species.fecundity,
        sex_ratio=species.sex_ratio,
        saturates=saturates,
        loss=dynamics.loss,
        years=np.array(dynamics.years),
        shares=np.ascontiguousarray(jump_shares(grid).reshape(4, -1).T),
        range_capacity=range_capacity,
        birth_bounds=bounds.astype(float),
        total_rates=total_rates,
        weights=weights,
        mating=mating,
        resident_cells=occupied,
        residents=np.ascontiguousarray(grid.residents.reshape(2, -1)[:, occupied].cumsum(axis=1)),
    )


def meeting_weights(mating_range: float, side: float, shape: tuple[int, int]) -> Floats:
    """Return the Gaussian kernel with which two animals meet, by their distance in cells.

    It is scaled to sum to the mating area in cells, with no weight above 1. It is then cut at the
    largest distance that fits on a map of this shape.
    """
    width = mating_range / side
    radius = math.ceil(3 * width)
    if radius > 10 * max(shape) + 100:  # So long a sum equals its integral.
        scale = 1.0
    else:
        scale = min(math.pi * (width / _gaussian(radius, width).sum()) ** 2, 1)
    down, across = (_gaussian(min(radius, length - 1), width) for length in shape)
    return scale * np.outer(down, across)


def weighted_sums(grid: Floats, weights: Floats) -> Floats:
    """Return the convolution of a map with the kernel of meeting, taking 0 outside the map."""
    row, column = (length // 2 for length in weights.shape)
    # A Gaussian kernel is separable, so each axis is summed alone.
    down = ndimage.correlate1d(grid, weights[:, column], axis=0, mode="constant")
    across = weights[row] / weights[row, column]
    return np.asarray(ndimage.correlate1d(down, across, axis=1, mode="constant"))


def _gaussian(reach: int, width: float) -> Floats:
    return np.asarray(np.exp(-((np.arange(-reach, reach + 1) / width) ** 2)))
