"""Changes to a design of whole amounts, and what they spend of one outlay."""

import itertools
from collections.abc import Iterable, Sequence

import numpy as np

from reserve_opt.algorithms.sites import neighbours
from reserve_opt.algorithms.sites.outlays import most_outlay
from reserve_opt.arrays import Array, Floats, Ints
from reserve_opt.pareto import first_occurrences
from reserve_opt.spaces.allocations import Allocation, LinearCost, WholeAllocations

_FREE = 1e-3  # Of the largest weight. A good with less counts as free.
_LEAST_BESIDE_A_CAP = 0.5
_MOST_GROWTH = 2.5
_SHIFTED_SHARES = (0.5, 1.0, 0.2)
_SITE_FACTORS = (0.6, 1.5, 0.85, 1.15)
# In the logarithm of the ratio between one good and the others.
_MIX_STEPS = (0.6, -0.6, 0.25, -0.25, 1.3, -1.3, 0.1, -0.1, 2.5, -2.5)


class Moves:
    """A move gives groups of like changes, the likeliest first, for a short race to draw from."""

    def __init__(self, space: WholeAllocations, outlay: LinearCost) -> None:
        weights = np.array(outlay.cohorts)
        self._weights = np.where(weights < _FREE * weights.max(), 0, weights)
        self.space = space
        self.outlay = LinearCost(tuple(self._weights.tolist()), outlay.fees)
        self.most = most_outlay(space, outlay)
        self._cheapest = int(np.where(self._weights > 0, weights, np.inf).argmin())
        self.unit = float(weights[self._cheapest])

    def spent(self, design: Array) -> float:
        return float(self.space.spent(self.space.unpack(design), self.outlay)[0])

    def fees(self, design: Array) -> float:
        return self.spent(design) - float(self.space.unpack(design).totals[0] @ self._weights)

    def size(self, design: Array) -> float:
        """What it spends on cohorts, which unlike its fees can be scaled."""
        return max(self.spent(design) - self.fees(design), self.unit)

    def has_run_out(self, design: Array) -> bool:
        return bool(self.space.run_out(self.space.unpack(design)).any())

    def spending(self, designs: Allocation, totals: Floats | float) -> Array:
        """Scaled to these totals, in whole amounts.

        A good that has run out is the scarce one. So it is not cut while others can save.
        """
        space = self.space
        has_run_out = space.run_out(designs)
        others = (designs.totals * ~has_run_out * (self._weights > 0)).max(axis=1, keepdims=True)
        wanted = others / _LEAST_BESIDE_A_CAP / np.maximum(designs.totals, 1)
        factors = np.where(has_run_out, np.maximum(wanted, 1), 1)
        pattern = Allocation(designs.sites, designs.amounts * factors[:, None, None])
        scaled = space.spending(pattern, self.outlay, totals)
        X = space.rounded(scaled, self.outlay)
        if self.unit == self._weights.max():
            return X

        # What is too little for one more of a dear good buys more of the cheapest.
        whole = space.unpack(X)
        left = space.spent(scaled, self.outlay) - space.spent(whole, self.outlay)
        more = np.floor(left / self.unit + 1e-9) / np.maximum(whole.totals[:, self._cheapest], 1)
        whole.amounts[..., self._cheapest] *= 1 + np.clip(more, 0, 1)[:, None, None]
        return space.rounded(space.scaled(whole, np.ones(len(X))), self.outlay)

    def at_sizes(
        self, design: Array, sizes: Sequence[float] | Floats, most: float = np.inf
    ) -> Array:
        copies = self.space.unpack(design).repeated(len(sizes))
        totals = self.fees(design) + np.asarray(sizes)
        return self.spending(copies, np.minimum(totals, min(most, self.most)))

    def relocated(self, design: Array, sites: Ints) -> Array:
        """The whole design at each of these sites. Fees change its size by up to a factor of 2."""
        size = self.size(design)
        fees = self.outlay.fees * self.space.fees[sites]
        totals = np.clip(self.spent(design), fees + size / 2, fees + 2 * size)
        gathered = neighbours.all_at(self.space.unpack(design), sites)
        return self.spending(gathered, np.minimum(totals, self.most))

    def matching(self, designs: Allocation, total: float, size: float) -> Array:
        """Scaled to this total. Where lower fees would leave far more than that size, they save."""
        fees = self.space.spent(designs, self.outlay) - designs.totals @ self._weights
        return self.spending(designs, np.minimum(total, fees + _MOST_GROWTH * size))

    def within(self, designs: Allocation, most: float) -> Array:
        """As they are, unless they spend more than that."""
        return self.spending(designs, np.minimum(self.space.spent(designs, self.outlay), most))

    def other_sites(
        self, design: Allocation, slots: Iterable[int], rankings: list[Ints]
    ) -> list[Allocation]:
        """With one of these slots moved: next door, or to the sites that lead each ranking."""
        parts = []
        for slot in slots:
            around = self.space.layout.neighbours(design.sites[0, slot])
            parts.append(neighbours.moved(design, slot, distinct(in_turns([around, *rankings]))))
        return parts

    def divisions(self, design: Allocation, additions: Ints, ranking: Ints) -> list[Allocation]:
        """With more or fewer sites, or other shares for them.

        The `additions` come several at once too, since two more may help where one does not.
        """
        used = int(design.is_used.sum())
        additions = additions[: self.space.slots - used]
        parts = []
        if len(additions):
            wider = [design]
            for site in additions:
                wider.append(neighbours.widened(wider[-1], np.array([site])))
            parts.append(neighbours.joined(wider[1:]))
        if used < self.space.slots:
            parts += [self._splits(design), neighbours.widened(design, ranking)]
        if used > 1:
            smallest_first = np.argsort(design.amounts[0, :used].sum(axis=(1, 2)), kind="stable")
            fewer = _reweighted(design, smallest_first, [0])
            # A dropped site may do more beside one of the others.
            freed = (self.space.unpack(x[None]) for x in self.space.designs(fewer))
            splits = [self._splits(each) for each in freed]
            parts += [
                neighbours.joined([fewer, neighbours.all_at(design, design.sites[0, :used])]),
                _in_turns(splits),
                _reweighted(design, smallest_first, _SITE_FACTORS),
            ]
        return parts

    def _splits(self, design: Allocation) -> Allocation:
        """With one site's amounts halved between two of its neighbours, or itself and one."""
        used = int(design.is_used.sum())
        parts = []
        for slot, site in enumerate(design.sites[0, :used]):
            pairs = self.space.layout.pairs_around(site)
            copies = design.repeated(len(pairs))
            copies.sites[:, [slot, used]] = pairs
            copies.amounts[:, [slot, used]] = design.amounts[:, [slot]] / 2
            parts.append(copies)
        return _in_turns(parts)

    def schedules(self, design: Allocation) -> list[Allocation]:
        """With the same amounts at other times."""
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
        """With more or less of one good, and so much of the others that the outlay stays."""
        (totals,) = design.totals
        values = totals * self._weights
        overall = design.amounts.sum(axis=3, keepdims=True) / totals.sum()
        layouts = np.where(totals > 0, design.amounts / np.maximum(totals, 1), overall)
        parts = []
        # The dearest good sets the steps, so that the others can take up all that it leaves.
        is_any_free = not self._weights.all()
        cohorts = np.flatnonzero(self._weights == 0) if is_any_free else [self._weights.argmax()]
        for step, good in itertools.product(_MIX_STEPS, cohorts):
            share = values[good] / (values.sum() or 1)
            factor = np.exp(step) / (1 + share * np.expm1(step))
            change = np.sign(step) * max(round(abs(factor - 1) * totals[good]), 1)
            amount = np.clip(totals[good] + change, 0, self.space.times * self.space.most[good])
            if (left := values.sum() - amount * self._weights[good]) < 0:
                continue
            others = np.maximum(totals, 0 if is_any_free else 1e-9)
            others[good] = 0
            new = others * left / (others @ self._weights or 1)
            new[good] = amount
            parts.append(Allocation(design.sites, layouts * new))
        return neighbours.joined([*parts, design])


def distinct(rows: Array) -> Array:
    """Without repeats, in their order."""
    return rows[first_occurrences(rows)]


def in_turns(lists: Sequence[Array]) -> Array:
    """The first of each list, then the second of each, and so on."""
    places = np.concatenate([np.arange(len(each)) for each in lists])
    return np.concatenate(lists)[np.argsort(places, kind="stable")]


def _reweighted(design: Allocation, slots: Ints, factors: Sequence[float]) -> Allocation:
    """With one of these slots' amounts multiplied by one of these factors."""
    changes = list(itertools.product(factors, slots))
    copies = design.repeated(len(changes))
    for amounts, (factor, slot) in zip(copies.amounts, changes, strict=True):
        amounts[slot] *= factor
    return copies


def _in_turns(parts: Sequence[Allocation]) -> Allocation:
    return Allocation(*(in_turns(each) for each in zip(*parts, strict=True)))
