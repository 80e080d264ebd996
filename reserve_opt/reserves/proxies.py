"""The scores of a reserve that need no simulation. Equation numbers are those of Hu (2025).

`adjacency` counts touching pairs of units twice, `growth` is the prey in the reserve after logistic
growth, and `location` weighs the unprotected candidates in rings round the reserve's centroid.
"""

from collections.abc import Sequence

import numpy as np

from reserve_opt.arrays import Bools, Floats, Ints
from reserve_opt.maps.frame import Window
from reserve_opt.reserves.landscape import Landscape
from reserve_opt.reserves.model import PredatorPreyModel
from reserve_opt.spaces.networks import Sum, count_pairs

PROXIES = ("adjacency", "location", "growth", "perimeter", "cost")

# A plan that costs the budget exactly is within it, in any currency and precision.
_DOUBLE_SLACK = 1 + 1e-9
_SINGLE_SLACK = 1 + 1e-7
# The rings of the location score, as in the thesis: their width in units, and their weights.
_RING_WIDTH = 2
_RING_WEIGHTS = np.exp(-0.35 * np.arange(6))
_PAIRS_AT_ONCE = 2_000_000  # Of a centroid and a candidate. It bounds the memory in use.


class Proxies:
    """Scores designs `X` that are sorted rows of candidates' indices, padded with the index `none`.
    Scores that are equal in exact arithmetic are equal here too, so that ties are found.
    """

    def __init__(self, model: PredatorPreyModel, whole: Landscape, window: Window) -> None:
        landscape = whole.cropped(window)
        candidates = landscape.candidates
        self.landscape = landscape
        self.window = window
        self.units = np.argwhere(candidates) + window.corner
        self.cost_slack = _SINGLE_SLACK if landscape.has_rounded_costs else _DOUBLE_SLACK
        self.none = len(self.units)
        self.unit_growth = np.append(unit_growth(model, landscape), 0)
        self.unit_cost = np.append(landscape.cost[candidates], 0)
        self._unit_size = landscape.unit_size
        numbers = np.full(landscape.shape, self.none)
        numbers[candidates] = np.arange(self.none)
        if model.edge == "periodic":
            framed = np.pad(numbers, 1, mode="wrap")
        else:
            framed = np.pad(numbers, 1, constant_values=self.none)
        sides = framed[2:, 1:-1], framed[1:-1, 2:], framed[:-2, 1:-1], framed[1:-1, :-2]
        # Below, right, above and left. A unit is never its own neighbour, even on a periodic map.
        others = [np.where(side == numbers, self.none, side)[candidates] for side in sides]
        self.neighbours = np.vstack([np.column_stack(others), np.full(4, self.none)])

    def values(self, X: Ints, names: Sequence[str] = PROXIES) -> dict[str, Floats]:
        """Return the scores of those `names` that are proxies."""
        return {name: getattr(self, name)(X) for name in names if name in PROXIES}

    def masks(self, X: Ints) -> Bools:
        """Return each design as booleans in the window."""
        protected = np.zeros((len(X), *self.window.shape), dtype=bool)
        designs, columns = np.nonzero(self.none > X)
        protected[designs, *(self.units[X[designs, columns]] - self.window.corner).T] = True
        return protected

    def adjacency(self, X: Ints) -> Floats:
        return 2.0 * np.asarray(count_pairs(np.ascontiguousarray(X), self.neighbours))  # (10)

    def sums(self) -> dict[str, Sum]:
        """Return the proxies that add up over units and pairs of neighbours."""
        return {
            "adjacency": Sum(np.zeros(self.none), 2.0),
            "growth": Sum(self.unit_growth[:-1]),
            "perimeter": Sum(np.full(self.none, 4 * self._unit_size), -2 * self._unit_size),
            "cost": Sum(self.unit_cost[:-1]),
        }

    def perimeter(self, X: Ints) -> Floats:
        return (4 * (self.none > X).sum(axis=1) - self.adjacency(X)) * self._unit_size

    def growth(self, X: Ints) -> Floats:
        return _total(self.unit_growth[X])  # (7)

    def cost(self, X: Ints) -> Floats:
        return _total(self.unit_cost[X])

    def location(self, X: Ints) -> Floats:
        sizes = (self.none > X).sum(axis=1)
        scores = np.zeros(len(X))
        for size in np.unique(sizes):
            scores[sizes == size] = self._location(self.units[X[sizes == size, :size]])
        return scores

    def _location(self, own: Ints) -> Floats:
        """Return J_pos of §3.6. Many designs share a centroid, so its rings are counted once."""
        size = own.shape[1]
        sums = own.sum(axis=1)  # (12), times the size
        keys = sums[:, 0] * (sums[:, 1].max(initial=0) + 1) + sums[:, 1]
        _, first, which = np.unique(keys, return_index=True, return_inverse=True)
        parts = np.array_split(sums[first], 1 + len(first) * len(self.units) // _PAIRS_AT_ONCE)
        around = np.concatenate([_ring_counts(self.units[None], part, size) for part in parts])
        return ((around[which] - _ring_counts(own, sums, size)) * _RING_WEIGHTS).sum(axis=1)


def unit_growth(model: PredatorPreyModel, landscape: Landscape, time: float = 1.0) -> Floats:
    """Return each candidate's prey, density × area, after logistic growth."""
    candidates = landscape.candidates
    prey = model.managed_prey(landscape.prey[candidates], landscape.quality[candidates], time)
    return prey * landscape.unit_size**2  # (7)


def _total(values: Floats) -> Floats:
    """Sum each row to twelve digits, so that 0.1 + 0.2 ties with 0.15 + 0.15."""
    sums = np.sort(values, axis=1).sum(axis=1)
    scale = 10.0 ** np.clip(11 - np.floor(np.log10(np.where(sums > 0, sums, 1))), 0, 22)
    return np.rint(sums * scale) / scale


def _ring_counts(units: Ints, sums: Ints, size: int) -> Ints:
    """Count the `units` in each ring round each centroid, which is `sums` / `size`.

    It uses whole numbers only, so that a unit on a ring's outer edge is always inside it.
    """
    squared = (size * units[..., 0] - sums[:, :1]) ** 2 + (size * units[..., 1] - sums[:, 1:]) ** 2
    edges = (size * _RING_WIDTH * np.arange(1, len(_RING_WEIGHTS) + 1)) ** 2  # (13)
    bins = len(edges) + 1
    rings = np.searchsorted(edges, squared) + bins * np.arange(len(sums))[:, None]
    return np.bincount(rings.ravel(), minlength=bins * len(sums)).reshape(-1, bins)[:, :-1]
