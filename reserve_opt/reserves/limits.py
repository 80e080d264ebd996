"""The constraints on a reserve that need no simulation: size, budget, locks, contiguity and growth.

`ReserveLimits` turns them into the space that is searched, measures how far a design breaks them,
and advises which key to change where no reserve is feasible. It names only keys that could help.
A *candidate* is a unit that may be protected, and a reserve's *members* are the candidates in it.
"""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from reserve_opt.arrays import Floats, Ints
from reserve_opt.errors import InputError
from reserve_opt.reserves.landscape import Landscape
from reserve_opt.reserves.proxies import Proxies
from reserve_opt.spaces.networks import Network, NetworkSubsets, Sum, label_components

_IN_PIECES = "set contiguous = false"
_GROWTH_SLACK = 1e-12  # Rounding must not fail a design that has exactly the share of growth.


class ReserveLimits:
    """The variables `X` number the candidates that are not locked in. `members` adds the others.

    The space repairs and draws designs with the help of `violations` and `detours`.
    """

    def __init__(
        self,
        proxies: Proxies,
        size: int | None,
        budget: float | None,
        contiguous: bool,
        min_growth_share: float,
    ) -> None:
        locked = proxies.landscape.locked_in[proxies.landscape.candidates]
        self._proxies = proxies
        self._size = size
        self._min_growth_share = min_growth_share
        self.budget = budget
        self.contiguous = contiguous
        self._locked = np.flatnonzero(locked)
        free = np.flatnonzero(~locked)
        allowance = np.inf if budget is None else budget * proxies.cost_slack
        self._spare = allowance - proxies.unit_cost[self._locked].sum()  # The budget left to spend.
        least, most = self._free_sizes(size, np.sort(proxies.unit_cost[free]))
        free = free if most else free[:0]
        self._candidate = np.append(free, proxies.none)
        self._cost = proxies.unit_cost[self._candidate]
        repaired = ["budget"] * (budget is not None) + ["contiguous"] * contiguous
        self.names = ["growth"] * bool(min_growth_share) + repaired
        sizes = range(least + len(self._locked), most + len(self._locked) + 1)
        prices = proxies.unit_cost[:-1]
        network = Network(
            proxies.units, proxies.neighbours, locked, sizes, prices, allowance, contiguous
        )
        self.space = NetworkSubsets.of(network, self if repaired else None)
        self.most_units = self.space.network.sizes[-1]
        self._best_growth = np.sort(proxies.unit_growth)[-self.most_units :].sum()
        if contiguous:
            self._check_contiguity(least + len(self._locked))

    def members(self, X: Ints) -> Ints:
        """Return each design's candidates in rising order, padded with `Proxies.none`."""
        if not len(self._locked):
            return self._candidate[X]
        locked = np.broadcast_to(self._locked, (len(X), len(self._locked)))
        return np.sort(np.hstack([self._candidate[X], locked]), axis=1)

    def constraints(self, X: Ints) -> Floats:
        """Return a column for each of `names`, which is above zero where that limit is broken."""
        if not self._min_growth_share:
            return self.violations(X)
        growth = self._proxies.growth(self.members(X))
        return np.column_stack([self._growth_shortfall(growth), self.violations(X)])

    def violations(self, X: Ints) -> Floats:
        """Return the columns of `constraints` for the budget and for contiguity."""
        columns = []
        if self.budget is not None:
            columns.append((self._cost[X].sum(axis=1) - self._spare) / self.budget)
        if self.contiguous:
            columns.append(_count_pieces(self.members(X), self._proxies) - 1.0)
        return np.reshape(columns, (len(columns), len(X))).T

    def detours(self, chosen: Ints, remaining: int) -> Floats:
        """Rate each item as the next to add to `chosen`, when `remaining` more must follow it.

        It is infinite if the item would break a limit, and else its distance from the pieces that
        are still to be joined.
        """
        detours = np.zeros(self.space.items)
        if self.budget is not None:
            others = (
                np.sort(np.delete(self._cost[:-1], chosen))[:remaining].sum() if remaining else 0
            )
            detours[self._cost[:-1] + others + self._cost[chosen].sum() > self._spare] = np.inf
        if self.contiguous and len(members := self.members(chosen[None])[0]):
            labels = label_components(members[None], self._proxies.neighbours)[0]
            touching = np.isin(self._candidate[:-1], self._proxies.neighbours[members[labels == 1]])
            detours[~touching] = np.inf
            if len(apart := self._proxies.units[members[labels > 1]]):
                detours[touching] += KDTree(apart).query(self.space.positions[touching], p=1)[0]
        return detours

    def linear_limits(self) -> list[tuple[Sum, float]]:
        """Return `min_growth_share` as a sum over units and its upper bound, for a `Structure`."""
        if not (self._min_growth_share and self._best_growth > 0):
            return []
        least = (self._min_growth_share - _GROWTH_SLACK) * self._best_growth
        return [(self._proxies.sums()["growth"].times(-1), -least)]

    def broken_by(self, plan: Proxies) -> list[str]:
        """Say which limits a given plan breaks. It is the locked-in units of `plan.landscape`."""
        land = self._proxies.landscape
        protected = plan.landscape.locked_in
        members = np.flatnonzero(protected[plan.landscape.candidates])[None]
        (shortfall,) = self._growth_shortfall(plan.growth(members))
        allowance = (self.budget or np.inf) * plan.cost_slack
        broken = {
            "lacks locked-in units": (land.locked_in & ~protected).any(),
            "has units that are no candidates": (protected & ~land.candidates).any(),
            f"does not have {self._size} units": self._size not in (None, protected.sum()),
            "is over the budget": land.cost[protected].sum() > allowance,
            "is not contiguous": self.contiguous and _count_pieces(members, plan)[0] > 1,
            "falls short of min_growth_share": shortfall > 0,
        }
        return [f"The plan {fault}." for fault, is_broken in broken.items() if is_broken]

    def advice_on_limits(self) -> str:
        """Say what to change after a search in which no reserve kept to the limits."""
        network = self.space.network
        if network.must_join_locks and (network.joining.price or network.joining.size):
            key, value = ("budget", self.budget) if network.joining.price else ("size", self._size)
            return (
                f"{joining_in_words(network)} That is more than {key} = {_money(value or 0)}. "
                + advice(f"raise {key}", "lock fewer units in", _IN_PIECES)
            )
        limits = {
            f"size = {self._size}": self._size,
            f"budget = {_money(self.budget or 0)}": self.budget,
            "contiguous = true": network.connected,
            f"min_growth_share = {self._min_growth_share:g}": self._min_growth_share,
        }
        kept = _listed([limit for limit, is_set in limits.items() if is_set], "and")
        return f"No reserve that was tried keeps to {kept}. " + advice(
            "raise budget" if self.budget else "",
            "lower min_growth_share" if self._min_growth_share else "",
            _IN_PIECES if network.connected else "",
        )

    def advice_on_persistence(self) -> str:
        """Say what to change where reserves kept to the limits, but prey died out in all."""
        network = self.space.network
        keys = ["size"] if self._size and self._size < network.items else []
        if network.budget < np.sort(network.prices)[-(self._size or network.items) :].sum():
            keys.append("budget")
        keys += ["managed_growth", "stocking_density"]
        return f"Prey died out in every reserve that was simulated. Raise {_listed(keys, 'or')}."

    def _growth_shortfall(self, growth: Floats) -> Floats:
        """Return by how much the growth, as a share of the best, is below `min_growth_share`."""
        share = growth / self._best_growth if self._best_growth > 0 else np.ones_like(growth)
        return self._min_growth_share - share - _GROWTH_SLACK

    def _free_sizes(self, size: int | None, costs: Floats) -> tuple[int, int]:
        """Return the fewest and the most units to choose, given their `costs` in rising order."""
        locked = len(self._locked)
        totals = np.cumsum(costs)
        if self._spare < 0:
            cost = self._proxies.unit_cost[self._locked].sum()
            raise InputError(
                f"The locked-in units cost {_money(cost)}, more than budget = "
                f"{_money(self.budget or 0)}. Raise it, or lock fewer."
            )
        if size is not None and size < locked:
            other = "" if self.budget else ", or give a budget in its place"
            raise InputError(
                f"size = {size} is less than the {locked} locked-in units: raise it{other}."
            )
        n_min = int(not locked) if size is None else size - locked
        n_max = int(np.searchsorted(totals, self._spare, "right"))
        if n_max < n_min:
            cost = totals[n_min - 1] + self._proxies.unit_cost[self._locked].sum()
            raise InputError(
                f"budget = {_money(self.budget or 0)} buys no reserve of {n_min + locked} units: "
                f"the cheapest costs {_money(cost)}. "
                + advice("raise budget", "lower size" if n_min + locked > 1 else "")
            )
        return n_min, n_max if size is None else n_min

    def _check_contiguity(self, size: int) -> None:
        land = self._proxies.landscape
        labels = label_components(np.arange(self._proxies.none)[None], self._proxies.neighbours)[0]
        if len(holding := np.unique(labels[self._locked])) > 1:
            raise InputError(
                f"contiguous = true cannot hold: no candidates join the {len(holding)} groups of "
                "locked-in units. "
                + advice(*ways_to_more_candidates(land), "lock fewer units in", _IN_PIECES)
            )
        counts = np.bincount(labels)
        if (room := counts[holding[0]] if len(holding) else counts.max()) < size:
            raise InputError(
                f"contiguous = true needs {size} candidates in one piece, and there are {room}. "
                + advice("lower size", *ways_to_more_candidates(land), _IN_PIECES)
            )


def _count_pieces(members: Ints, proxies: Proxies) -> Ints:
    return label_components(members, proxies.neighbours).max(axis=1, initial=1)


def advice(*ways: str) -> str:
    """Return one sentence that offers these ways. Empty ones are left out."""
    text = _listed([way for way in ways if way], "or")
    return f"{text[:1].upper()}{text[1:]}." if text else ""


def _money(amount: float) -> str:
    """Write an amount with enough digits that a budget of the printed number covers it."""
    return f"{amount:.10g}"


def ways_to_more_candidates(landscape: Landscape) -> list[str]:
    left_out = landscape.habitat & ~landscape.candidates
    is_poor = landscape.prey < landscape.candidate_min_prey
    ways = {
        "lower candidate_min_prey": (left_out & is_poor).any(),
        "lock fewer units out": (left_out & landscape.locked_out).any(),
    }
    return [way for way, helps in ways.items() if helps]


def joining_in_words(network: Network) -> str:
    """Say what it takes to join the locked-in units, where they lie apart."""
    joining = network.joining
    task = f"join the {network.components(network.locked).max()} groups of locked-in units"
    if joining.price is not None:
        need = f"a budget of {_money(joining.price)}"
    elif joining.size is not None:
        need = f"a size of {joining.size:,}"
    else:
        need = (
            f"{joining.tree.sum():,} units, which cost {_money(network.prices[joining.tree].sum())}"
        )
    if joining.is_impossible:
        return f"It takes at least {need} to {task}."
    return f"The best way that was found to {task} takes {need}."


def _listed(words: Sequence[str], conjunction: str) -> str:
    *others, last = words or [""]
    return f"{', '.join(others)} {conjunction} {last}" if others else last
