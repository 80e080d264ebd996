"""The rules of the chain, as all back ends take them.

Each animal waits for its next event at a rate that only its own cell decides: its four jumps, its
death and, for a female, a bound on her births. A jump or a birth is then kept with the chance that
gives its true rate. So there is no time step, and an event changes no other animal's clock. A jump
over an open edge counts as a death.

An animal's draw gives its wait by the upper half of its bits, and its event by the lower. Before
its first draw, its key decides whether it survives its release, or which sex it is born with.
"""

import math
import weakref
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from reserve_opt.arrays import Array, Floats, Ints
from reserve_opt.errors import InputError
from reserve_opt.reintroductions.continuous.simulate.scheme import (
    Dynamics,
    exit_shares,
    jump_shares,
)

MAX_ANIMALS = 2**17
EXPECTED_NUMBERS = (
    "So many animals are well described by expected numbers: leave replicates and min_chance out, "
    "and chance out of the objectives."
)

_SURE_TO_MEET = -60.0  # In place of the logarithm of 0.


class Chain(NamedTuple):
    """Cells are flat indices in a map of so many `columns`.

    `shares` has those of the jumps west, east, north and south that are made, for each cell.
    `weights` are those with which two animals meet, by their distance down and across, from −reach
    to reach. Summed over the males, `mating` is minus the logarithm of the chance of meeting none
    or, under mass action, the weights again. `crowded` is the sum of weights at which births stop:
    that of the animals which the land in a female's range can hold.
    `birth_bounds` holds each cell's bound on a female's rate, and `total_rates` the rate of all
    events, by cell and sex. `residents` are running totals of each sex, over the `resident_cells`.
    """

    columns: int
    jumps: Floats
    fecundity: float
    sex_ratio: float
    saturates: bool
    loss: float
    years: Floats
    shares: Floats
    crowded: Floats
    birth_bounds: Floats
    total_rates: Floats
    weights: Floats
    mating: Floats
    resident_cells: Ints
    residents: Floats


class Runs(NamedTuple):
    """Replicates to simulate: for each, its place among the `plans`, and its key.

    The plans are `in_order`.
    """

    plans: Floats
    which: Ints
    keys: Array


class Fates(NamedTuple):
    """`by_year` has each run's females and males, in the shape (runs, 2, years).

    If it was asked for, `by_cell` has sums over each plan's runs at the horizon: of the females, of
    the males, and of 1 where a cell holds any animal. Its shape is (plans, 3, cells).
    """

    by_year: Ints
    by_cell: Ints


def empty_fates(chain: Chain, runs: Runs, with_cells: bool) -> Fates:
    cells = len(chain.shares) if with_cells else 0
    return Fates(
        np.zeros((len(runs.keys), 2, len(chain.years)), np.int32),
        np.zeros((len(runs.plans), 3, cells), np.int64),
    )


def add_survivors(by_cell: Ints, cells: Ints, sexes: Ints) -> None:
    """Count one run's animals into its plan's sums."""
    np.add.at(by_cell, (sexes, cells), 1)
    by_cell[2, np.unique(cells)] += 1


def too_many_animals() -> InputError:
    return InputError(
        f"The population passes {MAX_ANIMALS:,} animals, which is the most that can be "
        "followed one "
        f"by one. {EXPECTED_NUMBERS}"
    )


# A chain lasts as long as its dynamics, so an ensemble of any size builds each only once.
_CHAINS: weakref.WeakKeyDictionary[Dynamics, Chain] = weakref.WeakKeyDictionary()


def chain_of(dynamics: Dynamics) -> Chain:
    if dynamics not in _CHAINS:
        _CHAINS[dynamics] = _new_chain(dynamics)
    return _CHAINS[dynamics]


def _new_chain(dynamics: Dynamics) -> Chain:
    species = dynamics.species
    land = dynamics.land
    weights = meeting_weights(species.mating_range, land.side, land.shape)
    saturates = species.mating == "saturating"
    crowded = weighted_sums(land.capacity * land.area, weights).ravel()
    # The males that she meets also crowd her, and x (1 − x / crowded) is at most crowded / 4.
    bounds = species.fecundity * (crowded > 0 if saturates else crowded / 4)
    with np.errstate(divide="ignore"):
        mating = -np.maximum(np.log1p(-weights), _SURE_TO_MEET) if saturates else weights
    settled = np.flatnonzero(land.residents.any(axis=0))
    total_rates = 4 * species.jump_rates(land.side) + np.outer(bounds, (1, 0))
    total_rates += np.outer(land.hazard, species.mortalities)
    total_rates += np.outer(exit_shares(land), species.jump_rates(land.side))
    return Chain(
        columns=land.shape[1],
        jumps=species.jump_rates(land.side),
        fecundity=species.fecundity,
        sex_ratio=species.sex_ratio,
        saturates=saturates,
        loss=dynamics.loss,
        years=np.array(dynamics.years),
        shares=np.ascontiguousarray(jump_shares(land).reshape(4, -1).T),
        crowded=crowded,
        birth_bounds=bounds.astype(float),
        total_rates=total_rates,
        weights=weights,
        mating=mating,
        resident_cells=settled,
        residents=np.ascontiguousarray(land.residents.reshape(2, -1)[:, settled].cumsum(axis=1)),
    )


def meeting_weights(mating_range: float, side: float, shape: tuple[int, int]) -> Floats:
    """They sum to the mating area in cells, and are cut where the map ends."""
    width = mating_range / side
    reach = math.ceil(3 * width)
    if reach > 10 * max(shape) + 100:  # The sum is then its integral, and too long to add up.
        scale = 1.0
    else:
        scale = min(math.pi * (width / _bell(reach, width).sum()) ** 2, 1)
    down, across = (_bell(min(reach, length - 1), width) for length in shape)
    return scale * np.outer(down, across)


def weighted_sums(grid: Floats, weights: Floats) -> Floats:
    """For each cell, the sum of a grid under the weights of meeting. The outside counts as 0."""
    row, column = (length // 2 for length in weights.shape)
    # The weights are a product of two bell curves, so each axis can be summed alone.
    down = ndimage.correlate1d(grid, weights[:, column], axis=0, mode="constant")
    across = weights[row] / weights[row, column]
    return np.asarray(ndimage.correlate1d(down, across, axis=1, mode="constant"))


def _bell(reach: int, width: float) -> Floats:
    return np.asarray(np.exp(-((np.arange(-reach, reach + 1) / width) ** 2)))
