"""The space of release plans: amounts of a few cohorts, put at a few sites at a few times.

Searches pass designs as rows of variables, `X`. `Allocations.unpack` turns those into an
`Allocation`, which is easier to change, and `Allocations.designs` turns that back into valid rows.
"""

import functools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from reserve_opt.arrays import Array, Bools, Floats, Ints
from reserve_opt.spaces.base import (
    Encoding,
    Enumeration,
    Parameter,
    SearchDefaults,
    Space,
    nth_multisets,
)
from reserve_opt.spaces.site_layouts import SiteLayout

_SLACK = 1e-12  # Prices that add up to a limit may pass it in their last bit.
NEARLY_ALL = 0.98  # A supply counts as used up at this share, since scaling stops a little short.
# An enumeration is a grid over a site's total amount and the cohorts' fractions of it, with
# `_GRID_POINTS` on each axis. On a small map it gets up to `_MOST_TOTALS` totals, as long as its
# size stays within `_GRID_BUDGETS` times annealing's budget.
_GRID_POINTS = 8
_GRID_BUDGETS = 25
_MOST_TOTALS = 256
_MOST_WHOLE_CHOICES = 1000  # Up to this many whole amounts for a site are all listed instead.


class Allocation(NamedTuple):
    """A batch of designs, which need not be valid.

    `sites` has the shape (designs, slots), and `amounts` (designs, slots, times, cohorts).
    """

    sites: Ints
    amounts: Floats

    @property
    def is_used(self) -> Bools:
        """Whether each slot of each design has any amount."""
        return np.asarray(self.amounts.any(axis=(2, 3)))

    @property
    def totals(self) -> Floats:
        """Each design's sum over its sites and times, of shape (designs, cohorts)."""
        return np.asarray(self.amounts.sum(axis=(1, 2)))

    def take(self, rows: Ints | slice) -> Self:
        return type(self)(self.sites[rows], self.amounts[rows])

    def repeated(self, count: int) -> Self:
        """Return so many copies of each design, in new arrays."""
        return type(self)(self.sites.repeat(count, axis=0), self.amounts.repeat(count, axis=0))


class LinearCost(NamedTuple):
    """A cost with a weight on the total of each cohort, and one on the fees of the used sites."""

    cohorts: tuple[float, ...]
    fees: float = 0.0

    @classmethod
    def from_weights(cls, weights: Floats) -> Self:
        return cls(tuple(weights[:-1].tolist()), float(weights[-1]))

    @property
    def weights(self) -> Floats:
        """Those of the cohorts, and then that of the fees."""
        return np.array([*self.cohorts, self.fees])

    def of(self, totals: Floats, fees: Floats) -> Floats:
        """Return the cost of each design, from its cohorts' totals and the sum of its fees."""
        return np.asarray((totals * self.cohorts).sum(axis=1) + self.fees * fees)

    def without_free_cohorts(self) -> Self:
        """Give a free cohort a tiny weight, so that a search uses no more of it than helps."""
        least = 1e-4 * (max(self.cohorts) or 1)
        return type(self)(tuple(max(weight, least) for weight in self.cohorts), self.fees)


@dataclass(frozen=True, eq=False)
class Allocations(Space):
    """The designs that put amounts of some cohorts at up to a few sites, at some times.

    A design has one slot for each site that it may use. A slot holds the site's place on the axes
    of the layout, and then an amount for each time and cohort. In a valid design no two used slots
    share a site, they come in the order of the sites, and the unused slots come last.

    Attributes:
        layout: The candidate sites: a `SiteGrid` or a `SiteList`.
        fees: What it costs to use each site at all.
        cohorts: The names of what is released, such as females and males.
        prices: The price of one unit of each cohort.
        most: The supply of each cohort at each time, over all sites. It must be finite.
        slots: The most sites that a design may use.
        times: The number of times at which amounts can be put.
        budget: The limit on the prices and fees together, or infinity.
        usual: The range of the totals of random designs, which should span the likely optimum.
    """

    layout: SiteLayout
    fees: Floats
    cohorts: tuple[str, ...]
    prices: tuple[float, ...]
    most: tuple[float, ...]
    slots: int
    times: int
    budget: float
    usual: tuple[float, float]

    SEARCH_DEFAULTS = SearchDefaults(8000, 10_000, chains=16)

    @property
    def places(self) -> Ints:
        """The values by which a design names each site, of shape (sites, axes)."""
        return self.layout.places

    @functools.cached_property
    def lower(self) -> Floats:
        amounts = np.zeros(self.times * len(self.cohorts))
        return np.tile([*self.places.min(axis=0), *amounts], self.slots)

    @functools.cached_property
    def upper(self) -> Floats:
        amounts = np.array(self.most * self.times, dtype=float)
        return np.tile([*self.places.max(axis=0), *amounts], self.slots)

    @property
    def expense(self) -> LinearCost:
        """The cost that the budget limits."""
        return LinearCost(self.prices, 1.0)

    @property
    def empty_design(self) -> Array:
        """The design that puts nothing anywhere, as a batch of one."""
        return self.repair(np.zeros((1, len(self.lower))))

    def keeps_limits(self, X: Array) -> Bools:
        """Return whether the supplies and the budget allow each design."""
        batch = self.unpack(X)
        is_supplied = batch.amounts.sum(axis=1) <= np.multiply(self.most, 1 + _SLACK)
        is_affordable = self.spent(batch, self.expense) <= self.budget * (1 + _SLACK)
        return np.asarray(is_supplied.all(axis=(1, 2)) & is_affordable)

    def unpack(self, X: Array) -> Allocation:
        """Return the site numbers and the amounts of rows of variables. `designs` reverses it."""
        axes = len(self.layout.AXES)
        slots = np.reshape(X, (len(X), self.slots, axes + self.times * len(self.cohorts)))
        amounts = slots[..., axes:].reshape(len(X), self.slots, self.times, len(self.cohorts))
        return Allocation(self.layout.nearest(slots[..., :axes]), amounts.astype(float))

    def designs(self, batch: Allocation) -> Array:
        """Return the nearest valid rows: slots at one site are merged, and any excess is cut."""
        sites, amounts = batch
        amounts = np.clip(np.rint(amounts) if self.has_whole_numbers else amounts, 0, self.most)
        for slot in range(1, self.slots):
            first = (sites == sites[:, [slot]]).argmax(axis=1)
            again = np.flatnonzero(first < slot)
            amounts[again, first[again]] += amounts[again, slot]
            amounts[again, slot] = 0
        amounts = self._reduced(amounts, amounts.sum(axis=1, keepdims=True), np.array(self.most))
        if np.isfinite(self.budget):
            amounts = self._within_budget(sites, amounts)
        is_used = Allocation(sites, amounts).is_used
        order = np.argsort(np.where(is_used, sites, len(self.places)), axis=1, kind="stable")
        flat = amounts.reshape(len(sites), self.slots, self.times * len(self.cohorts))
        rows = np.concatenate([self.places[sites * is_used], flat + 0.0], axis=2)
        return np.take_along_axis(rows, order[..., None], 1).reshape(len(sites), len(self.lower))

    def spent(self, batch: Allocation, cost: LinearCost) -> Floats:
        """Return the cost of each design."""
        return cost.of(batch.totals, (self.fees[batch.sites] * batch.is_used).sum(axis=1))

    def max_cost(self, cost: LinearCost) -> float:
        """Return an upper bound on this cost over all valid designs."""
        most_fees = self.slots * cost.fees * self.fees.max()
        by_supply = self.times * np.dot(self.most, cost.cohorts) + most_fees
        with np.errstate(divide="ignore"):
            rate = np.max([*np.divide(cost.cohorts, self.prices), cost.fees])
        return float(min(by_supply, self.budget * rate))

    def scaled(self, batch: Allocation, factors: Floats) -> Allocation:
        """Multiply each design by its factor, as far as the supplies go.

        What exceeds the supply of one time moves to the next time with room, or else to the first.
        """
        totals = np.maximum(batch.totals, 1e-300)
        supplied = np.minimum(factors[:, None] * totals, np.multiply(self.most, self.times))
        amounts = batch.amounts * (supplied / totals)[:, None, None]
        left_over = np.zeros_like(amounts[:, :, 0])
        for time in 2 * list(range(self.times)) if self.times > 1 else ():
            wanted = amounts[:, :, time] + left_over
            needed = np.maximum(wanted.sum(axis=1, keepdims=True), 1e-300)
            amounts[:, :, time] = wanted * (np.minimum(needed, self.most) / needed)
            left_over = wanted - amounts[:, :, time]
            left_over[left_over < 1e-9 * wanted] = 0
        return Allocation(batch.sites, amounts)

    def scaled_to_cost(
        self, batch: Allocation, cost: LinearCost, sums: Floats | float
    ) -> Allocation:
        """Scale the designs so that they cost these sums, or until their supplies run out."""
        return self.scaled(batch, self._factors_for_cost(batch, cost, sums))

    def is_exhausted(self, batch: Allocation) -> Bools:
        """Return, for each design and cohort, whether it uses up the supplies of all times."""
        return np.asarray(batch.totals >= NEARLY_ALL * self.times * np.array(self.most))

    def largest_factors(self, batch: Allocation) -> Floats:
        """Return the factors at which the budget, or the last cohort's supply, runs out."""
        totals = np.where(batch.totals > 0, batch.totals, np.inf)
        factors = (np.multiply(self.most, self.times) / totals).max(axis=1)
        fullest = self.spent(self.scaled(batch, factors), self.expense)
        if (is_too_dear := fullest > self.budget).any():
            affordable = self._factors_for_cost(batch, self.expense, self.budget)
            factors[is_too_dear] = affordable[is_too_dear]
        return np.maximum(factors, 1e-9)

    def _factors_for_cost(
        self, batch: Allocation, cost: LinearCost, sums: Floats | float
    ) -> Floats:
        values = batch.totals * cost.cohorts
        ceilings = np.multiply(self.most, cost.cohorts) * self.times
        fees = self.spent(batch, cost) - values.sum(axis=1)
        left = np.maximum(sums - fees, 0)
        factors = np.zeros(len(values))
        for _ in self.cohorts:  # Each pass may find one more cohort that has run out.
            has_run_out = factors[:, None] * values >= ceilings
            open_value = (values * ~has_run_out).sum(axis=1)
            rest = left - (ceilings * has_run_out).sum(axis=1)
            factors = np.divide(rest, open_value, out=factors, where=open_value > 0)
        return factors

    def rounded(self, batch: Allocation, cost: LinearCost) -> Array:
        """Return valid designs that are near these and cost no more."""
        return self.designs(batch)

    def repair(self, X: Array) -> Array:
        return self.designs(self.unpack(X))

    def sample(self, count: int, random: np.random.Generator) -> Array:
        encoding = self.encoding()
        batch = self.unpack(encoding.designs_at(random.random((count, len(encoding.parameters)))))
        batch.sites[:] = random.integers(len(self.places), size=batch.sites.shape)
        return self.designs(batch)

    def move(self, X: Array, random: np.random.Generator, heat: float) -> Array:
        batch = self.unpack(X)
        is_empty = ~batch.is_used.any(axis=1)
        for sites, amounts in zip(*batch, strict=True):
            if amounts.any():
                self._change(sites, amounts, random, heat)
        if self.has_whole_numbers:  # Rounding at random lets a small change count.
            batch.amounts[:] = np.floor(batch.amounts + random.random(batch.amounts.shape))
        moved = self.designs(batch)
        if is_empty.any():
            moved[is_empty] = self.sample(int(is_empty.sum()), random)
        return moved

    def cross(self, parents: Array, random: np.random.Generator) -> Array:
        """Each site is that of one parent, and the amounts lie on the line through both."""
        slots = parents.reshape(*parents.shape[:2], self.slots, -1).astype(float)
        other = slots[::-1]
        axes = len(self.layout.AXES)
        is_used = np.asarray(slots[..., axes:].any(axis=-1, keepdims=True))
        swaps = (random.random((*slots.shape[1:3], 1)) < 0.5) | ~is_used
        places = np.where(swaps & is_used[::-1], other[..., :axes], slots[..., :axes])
        share = random.uniform(-0.25, 0.75, (*slots.shape[1:3], 1))
        amounts = slots[..., axes:] + share * (other[..., axes:] - slots[..., axes:])
        return np.concatenate([places, amounts], axis=-1).reshape(parents.shape)

    def encoding(self) -> Encoding:
        """The sites, a total, and the shares in which the cohorts, sites and times divide it."""
        numbers = [""] if self.slots == 1 else [f"_{n}" for n in range(1, self.slots + 1)]
        parameters = [
            Parameter(f"{axis}{number}", self.lower[index], self.upper[index], integer=True)
            for number in numbers
            for index, axis in enumerate(self.layout.AXES)
        ]
        parameters.append(Parameter("total", *self.usual, log=True))
        names = [
            *self.cohorts[:-1],
            *(f"site_{n}" for n in range(1, self.slots)),
            *(f"time_{n}" for n in range(1, self.times)),
        ]
        parameters += [Parameter(f"share_of_{name}", 0.0, 1.0) for name in names]
        return Encoding(tuple(parameters), self._decoded)

    def enumeration(self, grid_points: int | None = None) -> Enumeration:
        """Every set of sites, with each point of a grid of totals and shares of the cohorts.

        Where the whole amounts are few, they take the place of that grid.
        """
        sets = math.comb(len(self.places) + self.slots - 1, self.slots)
        cohorts = len(self.cohorts)
        choices = np.add(self.most, 1)
        is_plain = self.has_whole_numbers and self.slots * self.times == 1
        if is_plain and not grid_points and choices.prod() <= _MOST_WHOLE_CHOICES:
            amounts = np.array(list(np.ndindex(*choices.astype(int))), dtype=float)
        else:
            points = grid_points or _GRID_POINTS
            shares = (np.array(list(np.ndindex((points,) * (cohorts - 1)))) + 0.5) / points
            budget = _GRID_BUDGETS * self.SEARCH_DEFAULTS.annealing_evaluations
            count = grid_points or min(max(budget // (sets * len(shares)), points), _MOST_TOTALS)
            totals = np.geomspace(*self.usual, count)
            amounts = np.multiply.outer(totals, _stick_breaking(shares)).reshape(-1, cohorts)
        return Enumeration(sets * len(amounts), functools.partial(self._numbered, amounts))

    def describe(self, x: Array) -> dict[str, Any]:
        batch = self.unpack(x[None])
        used = batch.is_used[0]
        return {
            "places": self.places[batch.sites[0, used]].tolist(),
            "amounts": batch.amounts[0, used].tolist(),
        }

    def summary(self) -> str:
        times = "one time" if self.times == 1 else f"{self.times} times"
        cohorts = " and ".join(self.cohorts)
        return f"{cohorts} at up to {self.slots} of {len(self.places):,} sites, at {times}"

    def _change(
        self, sites: Ints, amounts: Floats, random: np.random.Generator, heat: float
    ) -> None:
        """Move a site of one design, or rescale it, or change its mix, or shift a part of it."""
        step = np.sqrt(heat) * random.normal() * np.exp(random.uniform(-3, -0.5))
        if self.has_whole_numbers:
            step += np.sign(step) / amounts.sum()
        slot = random.choice(np.flatnonzero(amounts.any(axis=(1, 2))))
        kind = random.random()
        if kind < 0.05:
            sites[slot] = random.integers(len(self.places))
        elif kind < 0.3:
            sites[slot] = self.layout.random_neighbour(sites[slot], random, heat)
        elif kind < 0.5:
            amounts *= np.exp(step)
        elif kind < 0.8 or self.slots * self.times == 1:
            # Change one cohort, and usually change another the other way, to keep the cost equal.
            order = random.permutation(len(self.cohorts))
            change = step * amounts[slot].sum(axis=1)
            amounts[slot, :, order[0]] += change
            rate = self.prices[order[0]] / self.prices[order[-1]] if self.prices[order[-1]] else 1
            amounts[slot, :, order[-1]] -= change * rate * random.choice([0, 1, 1])
        else:
            other = random.integers(self.slots)
            if not amounts[other].any():
                sites[other] = self.layout.random_neighbour(sites[slot], random, 1.0)
            time = random.choice(np.flatnonzero(amounts[slot].any(axis=1)))
            part = amounts[slot, time] * np.minimum(random.exponential(0.5, len(self.cohorts)), 1)
            amounts[slot, time] -= part
            amounts[other, random.integers(self.times)] += part

    def _numbered(self, amounts: Floats, numbers: Ints) -> Array:
        """Return these designs of the `enumeration`, split evenly over their slots and times."""
        sets, choices = np.divmod(numbers, len(amounts))
        sites = nth_multisets(sets, len(self.places), self.slots)  # A repeat means fewer sites.
        each = amounts[choices, None, None] / (self.slots * self.times)
        return self.designs(Allocation(sites, np.tile(each, (1, self.slots, self.times, 1))))

    def _decoded(self, values: Array) -> Array:
        """Return the designs for rows of the `encoding`'s parameters."""
        axes = len(self.layout.AXES)
        ends = np.cumsum([axes * self.slots, 1, len(self.cohorts) - 1, self.slots - 1])
        places, totals, *shares = np.split(np.asarray(values, dtype=float), ends, axis=1)
        by_cohort, by_slot, by_time = map(_stick_breaking, shares)
        amounts = np.einsum("ns,nt,ng->nstg", by_slot, by_time, by_cohort)
        sites = self.layout.nearest(places.reshape(len(values), self.slots, axes))
        return self.designs(self.scaled(Allocation(sites, amounts), totals[:, 0]))

    def _within_budget(self, sites: Ints, amounts: Floats) -> Floats:
        """Drop the sites whose fees pass the budget, and cut the rest to what the fees leave."""
        fees = self.fees[sites] * Allocation(sites, amounts).is_used
        is_affordable = fees.cumsum(axis=1) <= self.budget
        amounts = amounts * is_affordable[..., None, None]
        left = np.maximum(self.budget - (fees * is_affordable).sum(axis=1), 0)
        price = (amounts * self.prices).sum(axis=(1, 2, 3), keepdims=True)
        return self._reduced(amounts, price, left.reshape(-1, 1, 1, 1))

    def _reduced(self, amounts: Floats, sums: Floats, limits: Floats) -> Floats:
        """Cut the amounts in proportion wherever their sums pass their limits."""
        is_over = sums > limits * (1 + _SLACK)
        cut = amounts * np.divide(limits, sums, out=np.ones_like(sums), where=is_over)
        cut = np.floor(cut * (1 + _SLACK)) if self.has_whole_numbers else cut * (1 - _SLACK)
        return np.where(is_over, cut, amounts)


class WholeAllocations(Allocations):
    """`Allocations` whose amounts are whole numbers. Their scores are noisy and slow."""

    SEARCH_DEFAULTS = SearchDefaults(800, 1200, chains=4)
    VARIABLE_TYPE = int

    def rounded(self, batch: Allocation, cost: LinearCost) -> Array:
        """Round by largest remainders within the cost, favouring a cohort that would vanish."""
        amounts = np.floor(batch.amounts + 1e-9)
        weights = np.broadcast_to(cost.cohorts, amounts.shape[1:])
        for whole, real in zip(amounts, batch.amounts, strict=True):
            fractions = real - whole
            left = (fractions * weights).sum() * (1 + 1e-9)
            is_missing = ~whole.any(axis=(0, 1))
            urgency = np.where(fractions > 1e-9, fractions + is_missing, 0)
            for at in np.argsort(-urgency, axis=None)[: np.count_nonzero(urgency)]:
                _, time, cohort = np.unravel_index(at, whole.shape)
                if weights.flat[at] <= left and whole[:, time, cohort].sum() < self.most[cohort]:
                    whole.flat[at] += 1
                    left -= weights.flat[at]
        return self.designs(Allocation(batch.sites, amounts))


def _stick_breaking(shares: Floats) -> Floats:
    """Divide 1 into parts. Each takes its share of what is left, and the last takes the rest."""
    ones = np.ones((len(shares), 1))
    shares = np.clip(shares, 0, 1)
    return np.hstack([shares, ones]) * np.hstack([ones, np.cumprod(1 - shares, axis=1)])
