"""What a question on a network of items can tell a search, beyond the scores of whole designs."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from reserve_opt.arrays import Bools, Floats, Ints
from reserve_opt.spaces.networks import Sum


@dataclass(frozen=True)
class LocalEffects:
    """An `objective` that is a mean over `places`. An item changes it only within its `reach`.

    `values` takes choices, which need not keep to the limits. For each it gives the value at each
    place, or NaN where the place is left out of the mean. Its second argument says that the first
    choice is a valid design, whose scores are to be remembered.
    """

    objective: str
    places: Ints
    reach: float
    values: Callable[[Bools, bool], Floats]


def mean_of(values: Floats) -> float:
    counted = values[~np.isnan(values)]
    return float(counted.mean()) if len(counted) else 0.0


def changes_by_place(before: Floats, after: Floats) -> Floats:
    """Each place's part in the change of the mean. To leave one out is to make it average."""
    mean = mean_of(before)
    counted = max(np.count_nonzero(~np.isnan(before)), 1)
    return (
        np.where(np.isnan(after), mean, after) - np.where(np.isnan(before), mean, before)
    ) / counted


def changes_near(centres: Floats | Ints, places: Ints, changes: Floats) -> Floats:
    """For each centre, the sum of the changes at the places that are nearest to it."""
    nearest = KDTree(centres).query(places)[1]
    return np.bincount(nearest, changes, len(centres)).astype(float)


@dataclass(frozen=True)
class Structure:
    """`sums` are the objectives that need no simulation and add up, in their natural signs.

    `priced` names the one that the budget limits. `limits` are further sums, each with the most
    that it may be.
    """

    sums: Mapping[str, Sum]
    priced: str
    limits: Sequence[tuple[Sum, float]]
    local: LocalEffects | None
