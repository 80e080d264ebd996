"""The moves of `racing`: changes to a design of whole amounts, and its scaling to a given cost.

A design's *size* is what it spends on cohorts, which unlike the fees of its sites can be scaled.
A design that is an `Array` is a valid batch of one row.
"""

import itertools
from collections.abc import Iterable, Sequence

import numpy as np

from reserve_opt.algorithms.sites import neighbours
from reserve_opt.algorithms.sites.neighbours import distinct, interleaved
from reserve_opt.arrays import Array, Floats, Ints
from reserve_opt.spaces.allocations import Allocation, LinearCost, WholeAllocations

_FREE = 1e-3  # Of the largest weight. It catches the token weight that a free cohort is given.
_LEAST_BESIDE_A_CAP = 0.5  # A used-up cohort is cut only once the others are down to this share.
_MOST_GROWTH = 2.5  # Times the size. Saved fees buy no more, as large designs are slow to run.
# A short race takes only the first few changes of a kind, so each list starts with a middling step,
# and goes on to longer and shorter ones.
_SHIFTED_SHARES = (0.5, 1.0, 0.2)
_SITE_FACTORS = (0.6, 1.5, 0.85, 1.15)
_MIX_STEPS = (0.6, -0.6, 0.25, -0.25, 1.3, -1.3, 0.1, -0.1, 2.5, -2.5)  # In log-odds of a cohort.


class Moves:
    """The moves under one `cost`, of which a design can spend `most`, in steps of at least `unit`.

    A move returns groups of like changes, each with the most promising first.
    """

    def __init__(self, space: WholeAllocations, cost: LinearCost) -> None:
        weights = np.array(cost.cohorts)
        self._weights = np.where(weights < _FREE * weights.max(), 0, weights)
        self.space = space
        self.cost = LinearCost(tuple(self._weights.tolist()), cost.fees)
        self.most = space.max_cost(cost)
        self._cheapest = int(np.where(self._weights > 0, weights, np.inf).argmin())
        self.unit = float(weights[self._cheapest])

    def spent(self, design: Array) -> float:
        return float(self.space.spent(self.space.unpack(design), self.cost)[0])

    def fees(self, design: Array) -> float:
        return self.spent(design) - float(self.space.unpack(design).totals[0] @ self._weights)

    def size(self, design: Array) -> float:
        return max(self.spent(design) - self.fees(design), self.unit)

    def has_run_out(self, design: Array) -> bool:
        return bool(self.space.is_exhausted(self.space.unpack(design)).any())

    def at_costs(self, designs: Allocation, totals: Floats | float) -> Array:
        """Scale the designs to these costs, and round them to valid ones.

        A cohort whose supply is used up is the scarce one, so it is not cut while others can be.
        """
        space = self.space
        has_run_out = space.is_exhausted(designs)
        others = (designs.totals * ~has_run_out * (self._weights > 0)).max(axis=1, keepdims=True)
        wanted = others / _LEAST_BESIDE_A_CAP / np.maximum(designs.totals, 1)
        factors = np.where(has_run_out, np.maximum(wanted, 1), 1)
        pattern = Allocation(designs.sites, designs.amounts * factors[:, None, None])
        scaled = space.scaled_to_cost(pattern, self.cost, totals)
        X = space.rounded(scaled, self.cost)
        if self.unit == self._weights.max():
            return X

        # What is too little for one more of a dear cohort buys more of the cheapest.
        whole = space.unpack(X)
        left = space.spent(scaled, self.cost) - space.spent(whole, self.cost)
        more = np.floor(left / self.unit + 1e-9) / np.maximum(whole.totals[:, self._cheapest], 1)
        whole.amounts[..., self._cheapest] *= 1 + np.clip(more, 0, 1)[:, None, None]
        return space.rounded(space.scaled(whole, np.ones(len(X))), self.cost)

    def at_sizes(
        self, design: Array, sizes: Sequence[float] | Floats, most: float = np.inf
    ) -> Array:
        """Return the design at each of these sizes, for a cost of at `most` this."""
        copies = self.space.unpack(design).repeated(len(sizes))
        totals = self.fees(design) + np.asarray(sizes)
        return self.at_costs(copies, np.minimum(totals, min(most, self.most)))

    def relocated(self, design: Array, sites: Ints) -> Array:
        """Return the whole design at each site. Fees change its size by up to a factor of 2."""
        size = self.size(design)
        fees = self.cost.fees * self.space.fees[sites]
        totals = np.clip(self.spent(design), fees + size / 2, fees + 2 * size)
        gathered = neighbours.all_at(self.space.unpack(design), sites)
        return self.at_costs(gathered, np.minimum(totals, self.most))

    def matching(self, designs: Allocation, total: float, size: float) -> Array:
        """Scale the designs to this cost, unless low fees would make them far over that size."""
        fees = self.space.spent(designs, self.cost) - designs.totals @ self._weights
        return self.at_costs(designs, np.minimum(total, fees + _MOST_GROWTH * size))

    def within(self, designs: Allocation, most: float) -> Array:
        """Round the designs, and scale down only those that cost more than this."""
        return self.at_costs(designs, np.minimum(self.space.spent(designs, self.cost), most))

    def other_sites(
        self, design: Allocation, slots: Iterable[int], rankings: list[Ints]
    ) -> list[Allocation]:
        """Move one of these slots to a neighbour, or to a site that leads one of the rankings."""
        parts = []
        for slot in slots:
            around = self.space.layout.neighbours(design.sites[0, slot])
            parts.append(neighbours.moved(design, slot, distinct(interleaved([around, *rankings]))))
        return parts

    def divisions(self, design: Allocation, additions: Ints, ranking: Ints) -> list[Allocation]:
        """Use more or fewer sites, or give them other shares.

        The `additions` come several at once too, since two more may help where one does not.
        """
        used = int(design.is_used.sum())
        additions = additions[: self.space.slots - used]
        parts = []
        if len(additions):
            wider = [design]
            for site in additions:
                wider.append(neighbours.with_extra_site(wider[-1], np.array([site])))
            parts.append(neighbours.joined(wider[1:]))
        if used < self.space.slots:
            parts += [self._splits(design), neighbours.with_extra_site(design, ranking)]
        if used > 1:
            smallest_first = np.argsort(design.amounts[0, :used].sum(axis=(1, 2)), kind="stable")
            fewer = _reweighted(design, smallest_first, [0])
            # A dropped site may do more beside one of the others.
            freed = (self.space.unpack(x[None]) for x in self.space.designs(fewer))
            splits = [self._splits(each) for each in freed]
            parts += [
                neighbours.joined([fewer, neighbours.all_at(design, design.sites[0, :used])]),
                _interleaved(splits),
                _reweighted(design, smallest_first, _SITE_FACTORS),
            ]
        return parts

    def _splits(self, design: Allocation) -> Allocation:
        """Halve one site's amounts between two sites around it."""
        used = int(design.is_used.sum())
        parts = []
        for slot, site in enumerate(design.sites[0, :used]):
            pairs = self.space.layout.pairs_around(site)
            copies = design.repeated(len(pairs))
            copies.sites[:, [slot, used]] = pairs
            copies.amounts[:, [slot, used]] = design.amounts[:, [slot]] / 2
            parts.append(copies)
        return _interleaved(parts)

    def schedules(self, design: Allocation) -> list[Allocation]:
        """Put the same amounts at other times: all at one, spread evenly, or partly shifted."""
        amounts = design.amounts
        times = self.space.times
        changed = [amounts.mean(axis=2, keepdims=True).repeat(times, axis=2)]
        for cohorts, share, step in itertools.product(
            (1.0, *np.eye(len(self._weights))), _SHIFTED_SHARES, (1, -1)
        ):
            changed.append(amounts + share * cohorts * (np.roll(amounts, step, axis=2) - amounts))
        shifted = Allocation(design.sites.repeat(len(changed), axis=0), np.concatenate(changed))
        return [neighbours.at_each_time(design), shifted]

    def mixes(self, design: Allocation) -> Allocation:
        """Use more or less of one cohort, and so much of the others that the cost stays."""
        (totals,) = design.totals
        values = totals * self._weights
        overall = design.amounts.sum(axis=3, keepdims=True) / totals.sum()
        layouts = np.where(totals > 0, design.amounts / np.maximum(totals, 1), overall)
        parts = []
        # The dearest cohort sets the steps, so that the others can take up all that it leaves.
        is_any_free = not self._weights.all()
        cohorts = np.flatnonzero(self._weights == 0) if is_any_free else [self._weights.argmax()]
        for step, cohort in itertools.product(_MIX_STEPS, cohorts):
            share = values[cohort] / (values.sum() or 1)
            factor = np.exp(step) / (1 + share * np.expm1(step))
            change = np.sign(step) * max(round(abs(factor - 1) * totals[cohort]), 1)
            amount = np.clip(totals[cohort] + change, 0, self.space.times * self.space.most[cohort])
            if (left := values.sum() - amount * self._weights[cohort]) < 0:
                continue
            others = np.maximum(totals, 0 if is_any_free else 1e-9)
            others[cohort] = 0
            new = others * left / (others @ self._weights or 1)
            new[cohort] = amount
            parts.append(Allocation(design.sites, layouts * new))
        return neighbours.joined([*parts, design])


def _reweighted(design: Allocation, slots: Ints, factors: Sequence[float]) -> Allocation:
    """Multiply the amounts of one of these slots by one of these factors."""
    changes = list(itertools.product(factors, slots))
    copies = design.repeated(len(changes))
    for amounts, (factor, slot) in zip(copies.amounts, changes, strict=True):
        amounts[slot] *= factor
    return copies


def _interleaved(parts: Sequence[Allocation]) -> Allocation:
    return Allocation(*(interleaved(each) for each in zip(*parts, strict=True)))
