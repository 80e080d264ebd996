"""Size, budget, locks and contiguity: the constraints on a reserve that need no simulation."""

import numpy as np
from scipy.spatial import KDTree

from reserve_opt.arrays import Bools, Floats, Ints
from reserve_opt.errors import InputError
from reserve_opt.reserves.proxies import Proxies
from reserve_opt.reserves.remedies import IN_PIECES, advice, money, ways_to_more_candidates
from reserve_opt.spaces.network_subsets import NetworkSubsets
from reserve_opt.spaces.networks import Network, number_pieces


class ReserveLimits:
    """The search chooses among the free candidates. `members` adds the locked-in ones."""

    def __init__(
        self,
        proxies: Proxies,
        locked: Bools,
        size: int | None,
        budget: float | None,
        contiguous: bool,
    ) -> None:
        self._proxies = proxies
        self.budget = budget
        self.contiguous = contiguous
        self._locked = np.flatnonzero(locked)
        free = np.flatnonzero(~locked)
        allowance = np.inf if budget is None else budget * proxies.cost_slack
        self._spare = allowance - proxies.unit_cost[self._locked].sum()
        least, most = self._free_sizes(size, np.sort(proxies.unit_cost[free]))
        free = free if most else free[:0]
        self._candidate = np.append(free, proxies.none)
        self._cost = proxies.unit_cost[self._candidate]
        self.names = ["budget"] * (budget is not None) + ["contiguous"] * contiguous
        limits = self if self.names else None
        sizes = range(least + len(self._locked), most + len(self._locked) + 1)
        prices = proxies.unit_cost[:-1]
        network = Network(
            proxies.units, proxies.neighbours, locked, sizes, prices, allowance, contiguous
        )
        self.space = NetworkSubsets.of(network, limits)
        if contiguous:
            self._check_contiguity(least + len(self._locked))

    def members(self, X: Ints) -> Ints:
        """All the candidates of each design, rising, with `Proxies.none` in its empty places."""
        if not len(self._locked):
            return self._candidate[X]
        locked = np.broadcast_to(self._locked, (len(X), len(self._locked)))
        return np.sort(np.hstack([self._candidate[X], locked]), axis=1)

    def violations(self, X: Ints) -> Floats:
        """One column for each of `names`, above zero where it is broken."""
        columns = []
        if self.budget is not None:
            columns.append((self._cost[X].sum(axis=1) - self._spare) / self.budget)
        if self.contiguous:
            columns.append(count_pieces(self.members(X), self._proxies) - 1.0)
        return np.reshape(columns, (len(columns), len(X))).T

    def detours(self, chosen: Ints, remaining: int) -> Floats:
        """Infinite where an item would break a limit, else its distance from units to be joined."""
        detours = np.zeros(self.space.items)
        if self.budget is not None:
            others = (
                np.sort(np.delete(self._cost[:-1], chosen))[:remaining].sum() if remaining else 0
            )
            detours[self._cost[:-1] + others + self._cost[chosen].sum() > self._spare] = np.inf
        if self.contiguous and len(members := self.members(chosen[None])[0]):
            labels = number_pieces(members[None], self._proxies.neighbours)[0]
            touching = np.isin(self._candidate[:-1], self._proxies.neighbours[members[labels == 1]])
            detours[~touching] = np.inf
            if len(apart := self._proxies.units[members[labels > 1]]):
                detours[touching] += KDTree(apart).query(self.space.positions[touching], p=1)[0]
        return detours

    def _free_sizes(self, size: int | None, costs: Floats) -> tuple[int, int]:
        locked = len(self._locked)
        totals = np.cumsum(costs)
        if self._spare < 0:
            cost = self._proxies.unit_cost[self._locked].sum()
            raise InputError(
                f"The locked-in units cost {money(cost)}, more than budget = "
                f"{money(self.budget or 0)}. Raise it, or lock fewer."
            )
        if size is not None and size < locked:
            other = "" if self.budget else ", or give a budget in its place"
            raise InputError(
                f"size = {size} is less than the {locked} locked-in units: raise it{other}."
            )
        least = int(not locked) if size is None else size - locked
        most = int(np.searchsorted(totals, self._spare, "right"))
        if most < least:
            cost = totals[least - 1] + self._proxies.unit_cost[self._locked].sum()
            raise InputError(
                f"budget = {money(self.budget or 0)} buys no reserve of {least + locked} units: "
                f"the cheapest costs {money(cost)}. "
                + advice("raise budget", "lower size" if least + locked > 1 else "")
            )
        return least, most if size is None else least

    def _check_contiguity(self, size: int) -> None:
        land = self._proxies.landscape
        labels = number_pieces(np.arange(self._proxies.none)[None], self._proxies.neighbours)[0]
        if len(holding := np.unique(labels[self._locked])) > 1:
            raise InputError(
                f"contiguous = true cannot hold: no candidates join the {len(holding)} groups of "
                "locked-in units. "
                + advice(*ways_to_more_candidates(land), "lock fewer units in", IN_PIECES)
            )
        counts = np.bincount(labels)
        if (room := counts[holding[0]] if len(holding) else counts.max()) < size:
            raise InputError(
                f"contiguous = true needs {size} candidates in one piece, and there are {room}. "
                + advice("lower size", *ways_to_more_candidates(land), IN_PIECES)
            )


def count_pieces(members: Ints, proxies: Proxies) -> Ints:
    return number_pieces(members, proxies.neighbours).max(axis=1, initial=1)
