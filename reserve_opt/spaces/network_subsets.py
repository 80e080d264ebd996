"""`Subsets` of a `Network`'s items, whose sampling stays quick when thousands are chosen.

It converts between the two forms of a design: a row of item numbers, which algorithms search, and
the network's row of booleans, which includes the locked items.
"""

from collections.abc import Callable
from typing import Self

import numpy as np

from reserve_opt.arrays import Bools, Floats, Ints
from reserve_opt.spaces.networks import Network
from reserve_opt.spaces.subsets import Limits, Subsets

# Up to this many members times items, designs are built member by member, as in any `Subsets`.
_SMALL = 20_000
_TRIES = 4  # Each leans more towards cheap items, until the price all but decides the order.


class NetworkSubsets(Subsets):
    """A design lists only those chosen items that are not locked."""

    _network: Network
    free: Ints  # The network's number for each item of the space.

    @classmethod
    def of(cls, network: Network, limits: Limits | None) -> Self:
        locked = int(network.locked.sum())
        most = network.sizes[-1] - locked
        free = np.flatnonzero(~network.locked)[: None if most else 0]
        space = cls(
            network.positions[free], max(most, 1), least=network.sizes[0] - locked, limits=limits
        )
        vars(space).update(_network=network, free=free)
        return space

    @property
    def network(self) -> Network:
        return self._network

    @property
    def is_proven_empty(self) -> bool:
        """Whether it is known that no design keeps to the limits."""
        return self.network.must_join_locks and self.network.joining.is_impossible

    def chosen(self, x: Ints) -> Bools:
        """Return one design as a choice in the network."""
        chosen = self.network.locked.copy()
        chosen[self.free[x[x < self.items]]] = True
        return chosen

    def design(self, chosen: Bools) -> Ints:
        """Return the inverse of `chosen`."""
        members = np.flatnonzero(chosen[self.free])[: self.size]
        x = np.full(self.size, self.items)
        x[: len(members)] = members
        return x

    def sample(self, count: int, random: np.random.Generator) -> Ints:
        if self.size * self.items <= _SMALL:
            return super().sample(count, random)
        return self.repair(
            np.reshape([self._drawn(random) for _ in range(count)], (count, self.size))
        )

    def _drawn(self, random: np.random.Generator) -> Ints:
        """Take items in a random order, up to a random share of the budget."""
        network = self.network
        spent = network.prices[network.locked].sum()
        share = random.random() if len(self.sizes) > 1 else 1
        budget = spent + share * (network.budget - spent)
        for attempt in range(_TRIES):
            # A tight budget may need a choice that leans towards cheap items.
            rank: Floats = random.random(network.items) * network.prices**attempt
            chosen = network.marks(network.taken(rank, budget if attempt == 0 else np.inf))
            if network.allows(chosen):
                return self.design(chosen)
        plan = network.joining.plan if network.must_join_locks else None
        return self.design(chosen if plan is None else plan)

    def _extended(self, chosen: Ints, size: int, rank_at: Callable[[int], Floats]) -> Ints:
        """Start again from the Steiner tree if a new design fails to join the locked items."""
        design = super()._extended(chosen, size, rank_at)
        network = self.network
        if len(chosen) or not network.must_join_locks or self.allows(design[None])[0]:
            return design
        if (plan := network.joining.plan) is None:
            return design
        paths = np.flatnonzero(network.joining.tree[self.free])
        design = super()._extended(paths, size, rank_at)
        return design if self.allows(design[None])[0] else self.design(plan)
