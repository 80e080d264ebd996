"""The scores of a reserve that need no simulation. Equation numbers are those of Hu (2025)."""

import numpy as np

from reserve_opt.arrays import Floats, Ints
from reserve_opt.models.landscape import Landscape
from reserve_opt.models.predator_prey import PredatorPreyModel

PROXIES = ("adjacency", "location", "growth", "perimeter", "cost")

_RING_WIDTH = 2
_RING_WEIGHTS = np.exp(-0.35 * np.arange(6))
_PAIRS_AT_ONCE = 2_000_000


class Proxies:
    """Each method scores designs that are rows of candidate numbers.

    Designs that tie on paper tie exactly.
    """

    def __init__(self, model: PredatorPreyModel, landscape: Landscape) -> None:
        candidates = landscape.candidates
        self.units = np.argwhere(candidates)
        managed = model.managed_prey(landscape.prey[candidates], landscape.quality[candidates])
        self.unit_growth = managed * landscape.unit_size**2
        self.unit_cost = landscape.cost[candidates]
        self._unit_size = landscape.unit_size
        numbers = np.full(landscape.shape, -1)
        numbers[candidates] = np.arange(len(self.units))
        if model.edge == "periodic":
            framed = np.pad(numbers, (0, 1), mode="wrap")
        else:
            framed = np.pad(numbers, (0, 1), constant_values=-1)
        self._below, self._right = framed[1:, :-1][candidates], framed[:-1, 1:][candidates]

    def adjacency(self, X: Ints) -> Floats:
        touching = np.zeros(len(X))
        for unit in X.T:
            for neighbour in (self._below, self._right):
                touching += (neighbour[unit, None] == X).any(axis=1) & (neighbour[unit] != unit)
        return 2 * touching  # (10)

    def perimeter(self, X: Ints) -> Floats:
        return (4 * X.shape[1] - self.adjacency(X)) * self._unit_size

    def growth(self, X: Ints) -> Floats:
        return _total(self.unit_growth[X])  # (7)

    def cost(self, X: Ints) -> Floats:
        return _total(self.unit_cost[X])

    def location(self, X: Ints) -> Floats:
        """J_pos of §3.6. Many designs share a centroid, so its rings are counted once."""
        own, size = self.units[X], X.shape[1]
        sums = own.sum(axis=1)  # (12), times the size
        keys = sums[:, 0] * (sums[:, 1].max(initial=0) + 1) + sums[:, 1]
        _, first, which = np.unique(keys, return_index=True, return_inverse=True)
        parts = np.array_split(sums[first], 1 + len(first) * len(self.units) // _PAIRS_AT_ONCE)
        around = np.concatenate([_ring_counts(self.units[None], part, size) for part in parts])
        return ((around[which] - _ring_counts(own, sums, size)) * _RING_WEIGHTS).sum(axis=1)


def _total(values: Floats) -> Floats:
    """Row sums to twelve digits, so that 0.1 + 0.2 ties with 0.15 + 0.15."""
    sums = np.sort(values, axis=1).sum(axis=1)
    scale = 10.0 ** np.clip(11 - np.floor(np.log10(np.where(sums > 0, sums, 1))), 0, 22)
    return np.rint(sums * scale) / scale


def _ring_counts(units: Ints, sums: Ints, size: int) -> Ints:
    """Whole numbers throughout, so that a unit on a ring's outer edge is always inside it."""
    squared = (size * units[..., 0] - sums[:, :1]) ** 2 + (size * units[..., 1] - sums[:, 1:]) ** 2
    edges = (size * _RING_WIDTH * np.arange(1, len(_RING_WEIGHTS) + 1)) ** 2  # (13)
    bins = len(edges) + 1
    rings = np.searchsorted(edges, squared) + bins * np.arange(len(sums))[:, None]
    return np.bincount(rings.ravel(), minlength=bins * len(sums)).reshape(-1, bins)[:, :-1]
