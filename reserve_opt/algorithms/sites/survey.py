"""Measures what one site alone gains, at sites all over the map and over a wide range of sizes.

Its scripts yield designs, and are sent their margins.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from reserve_opt.algorithms.sites import neighbours
from reserve_opt.arrays import Array, Floats, Ints
from reserve_opt.numerics.coroutines import Coroutine
from reserve_opt.problems.siting import Siting
from reserve_opt.spaces.allocations import Allocation, Allocations, LinearCost

_NEGLIGIBLE_GAIN = 0.01
_MOST_HALVINGS = 20  # Below the least usual total.


class Responses(NamedTuple):
    """Designs of one site, from the largest total down. `gains` has a column for each member."""

    designs: Allocation
    costs: Floats
    gains: Floats

    def above(self, rate: float, enough: Floats) -> Self:
        """Those that gain this much for each unit of outlay. No member gains more than `enough`."""
        useful = np.minimum(self.gains, enough)
        rows = np.flatnonzero(
            (useful.max(axis=1) > _NEGLIGIBLE_GAIN * min(enough.max(), 1))
            & (useful.mean(axis=1) >= rate * self.costs)
        )
        return type(self)(self.designs.take(rows), self.costs[rows], self.gains[rows])

    def may_combine(self) -> bool:
        """One site is best while its returns increase, unless sites serve different members."""
        rates = self.gains.mean(axis=1) / self.costs
        _, largest, site = np.unique(self.designs.sites[:, 0], True, True)
        return bool((rates > rates[largest[site]]).any() or len(set(self.gains.argmin(axis=1))) > 1)


class Survey:
    """It tries even mixes at the `sites`, on one ladder of totals, and remembers all gains."""

    def __init__(self, space: Allocations, siting: Siting, sites: Ints) -> None:
        self._space = space
        self._siting = siting
        self._sites = sites
        self._known: dict[bytes, Floats] = {}

    def baseline(self) -> Coroutine[Floats]:
        """What each member achieves without any release. It succeeds at 1."""
        return (yield from self._achieved(self._space.nothing))[0]

    def gains(self, X: Array) -> Coroutine[Floats]:
        baseline = yield from self.baseline()
        return (yield from self._achieved(X)) - baseline

    def values(self, by_member: Floats) -> Floats:
        """What is maximized within a total: the worst member, or the mean once all succeed."""
        worst = by_member.min(axis=1)
        return np.where(
            (worst >= 1) & bool(self._siting.guide.mean_gradient), by_member.mean(axis=1), worst
        )

    def responses(self, outlay: LinearCost, most: float) -> Coroutine[Responses]:
        """Those that spend at most this much.

        Crowding can ruin a large release, so a site is given up only where a usual one is useless.
        """
        space = self._space
        least, large = space.usual
        needed = min((1 - (yield from self.baseline())).max(), 1)
        negligible = _NEGLIGIBLE_GAIN * (needed if needed > 0 else 1)
        top = math.ceil(math.log2(max(space.times * sum(space.most) / least, 1)))
        sites = self._sites
        found = []
        for level in range(top, -_MOST_HALVINGS, -1):
            total = least * 2.0**level
            if total > large and level % 2:
                continue
            X = space.designs(space.scaled(even_mixes(space, sites), np.full(len(sites), total)))
            costs = space.spent(space.unpack(X), outlay)
            rows = np.flatnonzero((costs > 0) & (costs <= most))
            gains = yield from self.gains(X[rows])
            found.append((X[rows], costs[rows], gains))
            if total <= math.sqrt(least * large):
                sites = np.delete(sites, rows[gains.max(axis=1) < negligible])
            if not len(sites):
                break
        X, costs, gains = map(np.concatenate, zip(*found, strict=True))
        return Responses(space.unpack(X), costs, gains)

    def _achieved(self, X: Array) -> Coroutine[Floats]:
        keys = [x.tobytes() for x in X]
        if new := [row for row, key in enumerate(keys) if key not in self._known]:
            margins = yield X[new]
            by_member = self._siting.guide.by_member
            found = by_member(X[new]) if by_member else np.exp(margins)[:, None]
            self._known.update(zip((keys[row] for row in new), found, strict=True))
        members = len(next(iter(self._known.values())))
        return np.reshape([self._known[key] for key in keys], (len(keys), members))


def even_mixes(space: Allocations, sites: Ints) -> Allocation:
    """A total of 1 at each of these sites, at the first time."""
    design = space.unpack(space.nothing)
    design.amounts[0, 0, 0] = 1 / len(space.cohorts)
    return neighbours.moved(design, 0, sites)
