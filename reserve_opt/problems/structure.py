"""What a question that chooses items of a network tells `milp` and `parallel-moves`.

Objectives that are sums over the chosen items can be optimized by integer programming. Where an
objective is a spatial mean that each item changes only nearby, one simulation can judge many
distant moves at once: each change on the map is attributed to the nearest move.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from reserve_opt.arrays import Bools, Floats, Ints
from reserve_opt.spaces.networks import Sum


@dataclass(frozen=True)
class LocalEffects:
    """An `objective` that is a mean over `places`. An item changes it only within its `reach`.

    `values` takes rows that say which items are chosen, and need not keep the limits. For each row
    it returns the value at each place, or NaN where the place is left out of the mean. If its
    second argument is true, the first row is a valid design, whose scores should be remembered.
    """

    objective: str
    places: Ints
    reach: float
    values: Callable[[Bools, bool], Floats]


def mean_of(values: Floats) -> float:
    """Return the mean of the values that are not NaN, or 0 if there are none."""
    counted = values[~np.isnan(values)]
    return float(counted.mean()) if len(counted) else 0.0


def changes_by_place(before: Floats, after: Floats) -> Floats:
    """Return each place's part in the change of the mean. A NaN counts as the earlier mean."""
    mean = mean_of(before)
    counted = max(np.count_nonzero(~np.isnan(before)), 1)
    change = np.where(np.isnan(after), mean, after) - np.where(np.isnan(before), mean, before)
    return change / counted


def changes_near(centres: Floats | Ints, places: Ints, changes: Floats) -> Floats:
    """Return, for each centre, the sum of the changes at the places nearest to it."""
    nearest = KDTree(centres).query(places)[1]
    return np.bincount(nearest, changes, len(centres)).astype(float)


@dataclass(frozen=True)
class Structure:
    """The parts of a question's objectives and limits that a search can exploit.

    `sums` are the objectives that add up over items and need no simulation, in their natural signs.
    `priced` names the one that the budget limits. `limits` pairs further sums with their upper
    bounds. `local` describes the simulated objective, if its effects are local.
    """

    sums: Mapping[str, Sum]
    priced: str
    limits: Sequence[tuple[Sum, float]]
    local: LocalEffects | None
