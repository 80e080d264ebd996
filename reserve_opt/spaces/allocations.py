"""Amounts of a few cohorts, put at a few sites of a grid at a few times."""

import functools
import math
from dataclasses import dataclass, fields
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import special

from reserve_opt.arrays import Array, Bools, Floats, Ints
from reserve_opt.spaces.base import Encoding, Enumeration, Habits, Parameter, Space
from reserve_opt.spaces.site_layouts import SiteLayout

_SLACK = 1e-12  # Prices that add up to a limit may pass it in their last bit.
_NEARLY_ALL = 0.98
_GRID_POINTS = 8
_GRID_EVALUATIONS = 25  # Times those of an annealing. A small map gets more totals, up to these.
_MOST_TOTALS = 256
_MOST_WHOLE_CHOICES = 1000


class Allocation(NamedTuple):
    """`sites` has the shape (designs, slots), and `amounts` (designs, slots, times, cohorts)."""

    sites: Ints
    amounts: Floats

    @property
    def is_used(self) -> Bools:
        return np.asarray(self.amounts.any(axis=(2, 3)))

    @property
    def totals(self) -> Floats:
        """Of each good."""
        return np.asarray(self.amounts.sum(axis=(1, 2)))

    def take(self, rows: Ints | slice) -> Self:
        return type(self)(self.sites[rows], self.amounts[rows])

    def repeated(self, count: int) -> Self:
        """Copies that may be changed."""
        return type(self)(self.sites.repeat(count, axis=0), self.amounts.repeat(count, axis=0))


class LinearCost(NamedTuple):
    """A sum to keep low: a weight on each good, and one on the fees of the sites."""

    cohorts: tuple[float, ...]
    fees: float = 0.0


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

    HABITS = Habits(8000, 10_000, chains=16, regroups_chains=True)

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
        return np.tile([*self.places.max(axis=0), *self.most * self.times], self.slots).astype(
            float
        )

    @property
    def expense(self) -> LinearCost:
        """What the budget limits."""
        return LinearCost(self.prices, 1.0)

    @property
    def nothing(self) -> Array:
        """The empty design, as a batch of one."""
        return self.repair(np.zeros((1, len(self.lower))))

    def keeps_limits(self, X: Array) -> Bools:
        """For each design, whether the supplies and the budget allow it."""
        portions = self.unpack(X)
        is_supplied = portions.amounts.sum(axis=1) <= np.multiply(self.most, 1 + _SLACK)
        is_affordable = self.spent(portions, self.expense) <= self.budget * (1 + _SLACK)
        return np.asarray(is_supplied.all(axis=(1, 2)) & is_affordable)

    def relaxed(self) -> "Allocations":
        """The same space with real amounts."""
        return Allocations(**{field.name: getattr(self, field.name) for field in fields(self)})

    def unpack(self, X: Array) -> Allocation:
        """Return the site numbers and the amounts of rows of variables. `designs` reverses it."""
        axes = len(self.layout.AXES)
        slots = np.reshape(X, (len(X), self.slots, axes + self.times * len(self.cohorts)))
        amounts = slots[..., axes:].reshape(len(X), self.slots, self.times, len(self.cohorts))
        return Allocation(self.layout.nearest(slots[..., :axes]), amounts.astype(float))

    def designs(self, portions: Allocation) -> Array:
        """The nearest valid ones."""
        sites, amounts = portions
        amounts = np.clip(self._nearest_amounts(amounts), 0, self.most)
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

    def spent(self, portions: Allocation, outlay: LinearCost) -> Floats:
        fees = (self.fees[portions.sites] * portions.is_used).sum(axis=1)
        return np.asarray((portions.totals * outlay.cohorts).sum(axis=1) + outlay.fees * fees)

    def scaled(self, portions: Allocation, factors: Floats) -> Allocation:
        """What cannot be had at one time goes to the next that has room, or else to the first."""
        totals = np.maximum(portions.totals, 1e-300)
        by_good = np.minimum(factors[:, None] * totals, np.multiply(self.most, self.times)) / totals
        amounts = portions.amounts * by_good[:, None, None]
        left_over = np.zeros_like(amounts[:, :, 0])
        for time in 2 * list(range(self.times)) if self.times > 1 else ():
            wanted = amounts[:, :, time] + left_over
            needed = np.maximum(wanted.sum(axis=1, keepdims=True), 1e-300)
            amounts[:, :, time] = wanted * (np.minimum(needed, self.most) / needed)
            left_over = wanted - amounts[:, :, time]
            left_over[left_over < 1e-9 * wanted] = 0
        return Allocation(portions.sites, amounts)

    def spending(
        self, portions: Allocation, outlay: LinearCost, sums: Floats | float
    ) -> Allocation:
        """Scaled so that they spend these sums, or as much as can be had."""
        return self.scaled(portions, self._factors_to_spend(portions, outlay, sums))

    def run_out(self, portions: Allocation) -> Bools:
        """For each design, the cohorts of which it has all that can be had."""
        return np.asarray(portions.totals >= _NEARLY_ALL * self.times * np.array(self.most))

    def largest_factors(self, portions: Allocation) -> Floats:
        """Those by which the cohorts or the budget run out."""
        totals = np.where(portions.totals > 0, portions.totals, np.inf)
        factors = (np.multiply(self.most, self.times) / totals).max(axis=1)
        fullest = self.spent(self.scaled(portions, factors), self.expense)
        if (is_too_dear := fullest > self.budget).any():
            affordable = self._factors_to_spend(portions, self.expense, self.budget)
            factors[is_too_dear] = affordable[is_too_dear]
        return np.maximum(factors, 1e-9)

    def _factors_to_spend(
        self, portions: Allocation, outlay: LinearCost, sums: Floats | float
    ) -> Floats:
        values = portions.totals * outlay.cohorts
        ceilings = np.multiply(self.most, outlay.cohorts) * self.times
        fees = self.spent(portions, outlay) - values.sum(axis=1)
        left = np.maximum(sums - fees, 0)
        factors = np.zeros(len(values))
        for _ in self.cohorts:  # Each pass may find one more good that has run out.
            has_run_out = factors[:, None] * values >= ceilings
            open_value = (values * ~has_run_out).sum(axis=1)
            rest = left - (ceilings * has_run_out).sum(axis=1)
            factors = np.divide(rest, open_value, out=factors, where=open_value > 0)
        return factors

    def rounded(self, portions: Allocation, outlay: LinearCost) -> Array:
        """Valid designs that spend no more than these."""
        return self.designs(portions)

    def repair(self, X: Array) -> Array:
        return self.designs(self.unpack(X))

    def sample(self, count: int, random: np.random.Generator) -> Array:
        encoding = self.encoding()
        X = encoding.designs_at(random.random((count, len(encoding.parameters))))
        portions = self.unpack(X)
        portions.sites[:] = random.integers(len(self.places), size=portions.sites.shape)
        return self.designs(portions)

    def move(self, X: Array, random: np.random.Generator, heat: float) -> Array:
        portions = self.unpack(X)
        is_empty = ~portions.is_used.any(axis=1)
        for sites, amounts in zip(*portions, strict=True):
            if amounts.any():
                self._change(sites, amounts, random, heat)
        if self.has_whole_numbers:  # Rounding at random lets a small change count.
            portions.amounts[:] = np.floor(portions.amounts + random.random(portions.amounts.shape))
        moved = self.designs(portions)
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
        return _SitesAndAmounts(self, grid_points)

    def describe(self, x: Array) -> dict[str, Any]:
        portions = self.unpack(x[None])
        used = portions.is_used[0]
        return {
            "places": self.places[portions.sites[0, used]].tolist(),
            "amounts": portions.amounts[0, used].tolist(),
        }

    def summary(self) -> str:
        times = "one time" if self.times == 1 else f"{self.times} times"
        cohorts = " and ".join(self.cohorts)
        return f"{cohorts} at up to {self.slots} of {len(self.places):,} sites, at {times}"

    def _change(
        self, sites: Ints, amounts: Floats, random: np.random.Generator, heat: float
    ) -> None:
        """One random change to one design, in place."""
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
            # More of one good, and mostly as much less of another as pays for it.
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

    def _decoded(self, values: Array) -> Array:
        axes = len(self.layout.AXES)
        ends = np.cumsum([axes * self.slots, 1, len(self.cohorts) - 1, self.slots - 1])
        places, totals, *shares = np.split(np.asarray(values, dtype=float), ends, axis=1)
        by_good, by_slot, by_time = map(_divided, shares)
        amounts = np.einsum("ns,nt,ng->nstg", by_slot, by_time, by_good)
        sites = self.layout.nearest(places.reshape(len(values), self.slots, axes))
        return self.designs(self.scaled(Allocation(sites, amounts), totals[:, 0]))

    def _within_budget(self, sites: Ints, amounts: Floats) -> Floats:
        fees = self.fees[sites] * Allocation(sites, amounts).is_used
        is_affordable = fees.cumsum(axis=1) <= self.budget
        amounts = amounts * is_affordable[..., None, None]
        left = np.maximum(self.budget - (fees * is_affordable).sum(axis=1), 0)
        price = (amounts * self.prices).sum(axis=(1, 2, 3), keepdims=True)
        return self._reduced(amounts, price, left.reshape(-1, 1, 1, 1))

    def _reduced(self, amounts: Floats, sums: Floats, limits: Floats) -> Floats:
        """In proportion, where the sums pass their limits."""
        is_over = sums > limits * (1 + _SLACK)
        shares = np.divide(limits, sums, out=np.ones_like(sums), where=is_over)
        return np.where(is_over, self._no_more_than(amounts * shares), amounts)

    def _nearest_amounts(self, amounts: Floats) -> Floats:
        return amounts

    def _no_more_than(self, amounts: Floats) -> Floats:
        return amounts * (1 - _SLACK)


class WholeAllocations(Allocations):
    """The amounts are whole numbers."""

    HABITS = Habits(800, 1200, chains=4, regroups_chains=True)
    VARIABLE_TYPE = int

    def rounded(self, portions: Allocation, outlay: LinearCost) -> Array:
        """The largest fractions go up first."""
        amounts = np.floor(portions.amounts + 1e-9)
        weights = np.broadcast_to(outlay.cohorts, amounts.shape[1:])
        for whole, real in zip(amounts, portions.amounts, strict=True):
            fractions = real - whole
            left = (fractions * weights).sum() * (1 + 1e-9)
            is_missing = ~whole.any(axis=(0, 1))
            urgency = np.where(fractions > 1e-9, fractions + is_missing, 0)
            for at in np.argsort(-urgency, axis=None)[: np.count_nonzero(urgency)]:
                _, time, good = np.unravel_index(at, whole.shape)
                if weights.flat[at] <= left and whole[:, time, good].sum() < self.most[good]:
                    whole.flat[at] += 1
                    left -= weights.flat[at]
        return self.designs(Allocation(portions.sites, amounts))

    def _nearest_amounts(self, amounts: Floats) -> Floats:
        return np.rint(amounts)

    def _no_more_than(self, amounts: Floats) -> Floats:
        return np.floor(amounts * (1 + _SLACK))


class _SitesAndAmounts:
    """Every set of sites, with each of some amounts, divided evenly among the sites and times.

    The amounts are a grid of totals and shares. Where few whole ones can be had, they are all.
    """

    def __init__(self, space: Allocations, grid_points: int | None) -> None:
        self._space = space
        self._sets = math.comb(len(space.places) + space.slots - 1, space.slots)
        choices = np.add(space.most, 1)
        is_plain = space.has_whole_numbers and space.slots * space.times == 1
        if is_plain and not grid_points and choices.prod() <= _MOST_WHOLE_CHOICES:
            self._amounts = np.array(list(np.ndindex(*choices.astype(int))), dtype=float)
        else:
            points = grid_points or _GRID_POINTS
            shares = (
                np.array(list(np.ndindex((points,) * (len(space.cohorts) - 1)))) + 0.5
            ) / points
            affordable = (
                _GRID_EVALUATIONS * space.HABITS.annealing_evaluations // (self._sets * len(shares))
            )
            totals = np.geomspace(
                *space.usual, grid_points or min(max(affordable, points), _MOST_TOTALS)
            )
            self._amounts = np.multiply.outer(totals, _divided(shares)).reshape(
                -1, len(space.cohorts)
            )
        self.size = self._sets * len(self._amounts)

    def designs(self, numbers: Ints) -> Array:
        space = self._space
        ranks, choices = np.divmod(numbers, len(self._amounts))
        sites = np.empty((len(numbers), space.slots), np.int64)
        # A site may come twice, which gives the designs with fewer sites.
        for slot in reversed(range(space.slots)):
            before = np.rint(special.comb(np.arange(len(space.places)) + slot, slot + 1))
            sites[:, slot] = np.searchsorted(before, ranks, "right") - 1
            ranks = ranks - before[sites[:, slot]].astype(np.int64)
        each = self._amounts[choices, None, None] / (space.slots * space.times)
        return space.designs(Allocation(sites, np.tile(each, (1, space.slots, space.times, 1))))


def _divided(shares: Floats) -> Floats:
    """Parts of 1. Each takes its share of what those before it have left, and the last the rest."""
    ones = np.ones((len(shares), 1))
    shares = np.clip(shares, 0, 1)
    return np.hstack([shares, ones]) * np.hstack([ones, np.cumprod(1 - shares, axis=1)])
