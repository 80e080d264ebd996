"""What can be said of a species on a map before any search: whether a plan can succeed, and where.

It gives the facts that `reserve-opt check` prints, the refusals and cautions, and the scale and the
start of a search. Most estimates come from each cell's own equilibrium and Allee threshold, as if
no animal moved. That can be far off, since animals wander into land that feeds none. So what a full
habitat sustains is simulated, with a bounded amount of work whatever the map and the horizon.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from reserve_opt.arrays import Bools, Floats
from reserve_opt.errors import InputError
from reserve_opt.reintroductions.continuous.chain import simulator as chain
from reserve_opt.reintroductions.continuous.chain.scheme import (
    chain_of,
    meeting_weights,
    weighted_sums,
)
from reserve_opt.reintroductions.continuous.grid import HabitatGrid
from reserve_opt.reintroductions.continuous.simulate.scheme import Dynamics, jump_shares
from reserve_opt.reintroductions.continuous.simulate.simulator import SIMULATOR, run_plans
from reserve_opt.reintroductions.continuous.species import Species
from reserve_opt.reintroductions.settings import Settings
from reserve_opt.spaces.allocations import Allocations

# The simulations of a full habitat.
_LIFETIMES = 60  # Near its limit, a population can take dozens of lifetimes to die out.
_LIFETIMES_OF_WHOLE_ANIMALS = 10  # Enough to settle. In the long run, any such population dies out.
_NEGLIGIBLE = 0.01  # A population of fewer animals counts as extinct.
_STEADY = 0.002  # The share by which a settled population may still change in a lifetime.
# Upper limits on a simulation, each about a second of work. A cell-step is one cell for one step.
_MOST_CELL_STEPS = 3e8
_MOST_STEPS = 20_000
_MOST_EVENTS = 3e7
_MOST_JUMPS = 4000
_REPLICATES = (4, 100)  # The minimum and maximum. If fewer are affordable, expected numbers serve.
_MOST_FOLLOWED = 20_000  # Expected numbers serve for more animals too.
_WALKERS = 2000  # So many random walks give the yearly displacement to about 1%.
_NO_RELEASE = np.zeros((1, 1, 4))  # A batch of one plan, whose one release has no animals.

_IN_METRES = "If it is in metres, divide it by 1,000."
_FAR_TOO_COARSE = 20  # Cells of so many dispersals are more likely a mistaken unit than a choice.
_FAR_TOO_FINE = 8  # Cells in a dispersal, where 2 will do on even land.
_FREE_MOVEMENT = 0.95  # Land counts as even if this share of the jumps that animals try succeed.
_MOST_MEMBERS_SIMULATED = 4  # Each takes up to a few seconds.
_MOST_SENTENCES = 5  # Of each kind, so that a large ensemble does not fill the screen.
_NOTABLE_RISK = 0.05  # A smaller share of at most 100 replicates says little.


@dataclass(frozen=True)
class Sustained:
    """The `animals` that a habitat sustains. Unless it `is_steady`, they were still changing.

    Whole animals die out with some `risk` within so many `years`, even from a full habitat. Where
    most replicates do, it sustains none.
    """

    animals: float
    is_steady: bool = True
    risk: float = 0.0
    years: float = 0.0

    @property
    def risk_in_words(self) -> str:
        return f"dies out within {self.years:.3g} years in {self.risk:.0%} of replicates"

    def __str__(self) -> str:
        if self.animals < 1:
            return "no animals"
        return f"{'about' if self.is_steady else 'very roughly'} {self.animals:,.0f} animals"


def _filled(grid: HabitatGrid, equilibrium: Floats) -> Floats:
    """Return a full habitat: each cell's `equilibrium`, or as many animals as would wander into it.

    Movement alone spreads the animals of a component in proportion to the preference.
    """
    components = grid.components.ravel()
    pressure = equilibrium / np.where(grid.is_open, grid.preference, 1)
    weights = np.maximum(np.bincount(components, equilibrium.ravel()), 1e-300)
    usual = np.bincount(components, (equilibrium * pressure).ravel()) / weights
    return np.asarray(np.maximum(equilibrium, usual[grid.components] * grid.preference))


def _steady_state(
    species: Species, grid: HabitatGrid, full: Floats, lifetime: float
) -> tuple[Floats, bool]:
    """Simulate expected numbers from a `full` habitat, in ever longer spans, until they settle.

    Returns the animals in each cell, and whether they have settled.
    """
    animals = _by_sex(species, full)
    step = Dynamics(species, grid, (1.0,)).longest_step
    max_years = min(_LIFETIMES * lifetime, step * min(_MOST_CELL_STEPS / full.size, _MOST_STEPS))
    years = 0.0
    while animals.any() and years < max_years:
        span = min(max(years, 3 * lifetime), max_years - years)
        last = min(lifetime, span / 2)
        dynamics = Dynamics(species, replace(grid, residents=animals), (span - last, span))
        by_year, by_cell = run_plans(SIMULATOR.cpu, dynamics, _NO_RELEASE, with_cells=True)
        animals = by_cell[0].reshape(2, *grid.shape)
        before, now = by_year[0].sum(axis=0)
        years += span
        if abs(now - before) <= _STEADY * last / lifetime * now or now < _NEGLIGIBLE:
            return animals.sum(axis=0), True
    return animals.sum(axis=0), not animals.any()


def _sustained_whole_animals(
    species: Species, grid: HabitatGrid, full: Floats, lifetime: float
) -> Sustained | None:
    """Simulate replicates from a `full` habitat. Return None if the animals are too many."""
    years = _LIFETIMES_OF_WHOLE_ANIMALS * lifetime
    residents = _by_sex(species, full)
    dynamics = Dynamics(species, replace(grid, residents=residents), (years,))
    events = years * np.vdot(chain_of(dynamics).total_rates.T, residents)
    count = min(int(_MOST_EVENTS / max(events, 1)), _REPLICATES[1])
    if count < _REPLICATES[0] or full.sum() > _MOST_FOLLOWED:
        return None
    numbers = np.arange(count)[None]
    counts = chain.run_replicates(chain.SIMULATOR.cpu, [dynamics], _NO_RELEASE, 1, numbers)
    left = counts.by_year[0, ..., -1].sum(axis=1)
    risk = float((left == 0).mean())
    return Sustained(float(left[left > 0].mean()) if risk <= 0.5 else 0, risk=risk, years=years)


def _yearly_displacement(
    dispersal: float, preference: Floats, starts: Floats, side: float
) -> float:
    """Return the root mean square in km, of random walks that start in proportion to `starts`.

    A jump to a less preferred cell succeeds with the ratio of the preferences (Metropolis).
    """
    jumps = (dispersal / side) ** 2
    # A walk that is too long to follow is taken to go on as it began.
    years = min(_MOST_JUMPS / jumps, 1) if jumps else 1
    random = np.random.default_rng(1)
    preferences = np.pad(preference, 1).ravel()
    width = preference.shape[1] + 2
    sums = np.pad(starts, 1).ravel().cumsum()
    first = cells = np.searchsorted(sums, sums[-1] * (np.arange(_WALKERS) + 0.5) / _WALKERS)
    tries = random.poisson(jumps * years, _WALKERS)
    for done in range(tries.max()):
        there = cells + random.choice([-1, 1, -width, width], _WALKERS)
        goes = (random.random(_WALKERS) * preferences[cells] < preferences[there]) & (done < tries)
        cells = np.where(goes, there, cells)
    moved = np.subtract(np.divmod(cells, width), np.divmod(first, width))
    return float(side * np.sqrt(np.square(moved).sum(axis=0).mean() / years))


def _by_sex(species: Species, animals: Floats) -> Floats:
    return np.multiply.outer([1 - species.male_share, species.male_share], animals)


@dataclass(frozen=True, eq=False)
class Feasibility:
    """The estimates for one member. `allowed` marks the cells for release.

    A component of the grid is *reachable* if it has residents or an allowed cell. It is *in reach*
    if it has residents, or is among the best that one plan has enough sites for.
    """

    species: Species
    grid: HabitatGrid
    allowed: Bools
    settings: Settings

    @functools.cached_property
    def _steady_densities(self) -> tuple[Floats, Floats]:
        return self.species.steady_densities(self.grid.capacity, self.grid.hazard)

    @property
    def equilibrium(self) -> Floats:
        """The density that each cell would hold alone."""
        return np.nan_to_num(self._steady_densities[1])

    @property
    def allee_threshold(self) -> float:
        """The density below which a population declines even in the best reachable cell."""
        thresholds = self._steady_densities[0][self._is_reachable]
        return float(np.nanmin(thresholds)) if np.isfinite(thresholds).any() else math.nan

    @functools.cached_property
    def equilibrium_total(self) -> float:
        """The animals that the components in reach would hold if none ever moved."""
        return self._sum_in_reach(self.equilibrium * self.grid.area)

    @functools.cached_property
    def sustained(self) -> Sustained:
        """What the components in reach sustain, as a simulation of them shows."""
        species, grid, density = self.species, self.grid, self.equilibrium
        is_whole = self.settings.asks_for_chance
        if is_whole:  # In the chain, a female is crowded by all the land in her mating range.
            weights = meeting_weights(species.mating_range, grid.side, grid.shape)
            held, is_open = (weighted_sums(1.0 * x, weights) for x in (grid.capacity, grid.is_open))
            grid = replace(grid, capacity=grid.is_open * held / np.where(grid.is_open, is_open, 1))
            density = np.nan_to_num(species.steady_densities(grid.capacity, grid.hazard)[1])
        full = _filled(grid, density * grid.area * self._is_reachable)
        mortality = species.female_mortality
        lifetime = 1 / mortality if mortality else self.settings.horizon
        animals, is_steady = _steady_state(species, grid, full, lifetime)
        expected = Sustained(self._sum_in_reach(animals), is_steady)
        if not is_whole:
            return expected
        # If expected numbers die out in every component, the fullest ones are tried.
        is_used = self._in_reach(animals if expected.animals >= 1 else full)[grid.components]
        whole = _sustained_whole_animals(species, self.grid, full * is_used, lifetime)
        if whole and expected.animals < 1:  # The whole animals may only be slow to die out.
            return replace(whole, is_steady=False)
        return whole or expected

    @property
    def founders(self) -> float:
        """Roughly the animals that start a population: the Allee threshold, over a life's range."""
        species, grid, settings = self.species, self.grid, self.settings
        density = self.allee_threshold if self.allee_threshold > 0 else 1 / species.mating_area
        area = min(math.pi * self._lifetime_range**2 + grid.area, grid.area * grid.is_open.sum())
        growth = max(species.growth_rate, 0) * settings.horizon
        return max(density * area, settings.target * math.exp(-growth), 1e-6 * settings.target)

    @property
    def suitability(self) -> Floats:
        """The smoothed equilibrium round each cell, less if its component is below the target."""
        grid = self.grid
        width = min(self._lifetime_range / grid.side / 2, max(grid.shape))
        around, is_open = (
            ndimage.gaussian_filter(1.0 * x, width) for x in (self.equilibrium, grid.is_open)
        )
        held = self._by_component(self.equilibrium * grid.area)[grid.components]
        share = np.minimum(held / self.settings.target, 1)
        return np.asarray(around / np.sqrt(np.maximum(is_open, 1e-9)) * share)

    def facts(self) -> dict[str, str]:
        """Return the lines of `check` that an ecologist can hold against experience."""
        species = self.species
        rate = species.growth_rate
        growth = f"{rate:.3g} a year, with plenty of mates and room"
        if species.mating == "mass-action":
            growth = f"{rate:.3g} a year, with room and with one male in a female's mating area"
        if rate > 0:
            growth += f", which doubles in {math.log(2) / rate:.2g} years"
        threshold = f"{self.allee_threshold:.3g} animals for each km², even on the best land"
        if not species.female_mortality * self.grid.hazard[self._is_reachable].min():
            threshold = "no density, on the land where no female dies"
        facts = {
            "Growth rate": growth,
            "Declines below": threshold,
            "Within reach": f"habitat that sustains {self.sustained}",
        }
        if self.sustained.risk >= _NOTABLE_RISK:
            facts["When full"] = f"the population {self.sustained.risk_in_words}"
        return facts | {"Moves in a year": self._displacements()}

    def why_hopeless(self) -> str | None:
        """Say why no release can found a population that breeds up to the target, if none can."""
        species, grid, target = self.species, self.grid, self.settings.target
        if math.isnan(self.allee_threshold):
            return (
                f"This species cannot grow anywhere that a release reaches: {self._why_no_growth()}"
            )
        # No cell gives more births than this, and no animal outlives the safest cell's average.
        births = species.fecundity * grid.capacity * grid.area / 4
        if species.mating == "mass-action":
            births = births * species.mating_area * grid.capacity
        deaths = min(species.mortalities) * grid.hazard[grid.is_open].min()
        years = min(1 / deaths if deaths else math.inf, self.settings.horizon)
        upper_bound = self._sum_in_reach(births) * years + grid.residents.sum()
        if target <= max(upper_bound, self.equilibrium_total):
            return None
        is_left_out = self._is_reachable & ~self._in_reach(self.equilibrium)[grid.components]
        more_sites = "allow more sites, " if self.equilibrium[is_left_out].any() else ""
        return (
            f"target = {target:g} cannot be reached: the habitat within reach has room for about "
            f"{self.equilibrium_total:,.0f} animals. Lower it, {more_sites}or check that capacity "
            "is in animals for each km²."
        )

    def check_supply(self, space: Allocations) -> None:
        """Refuse limits on the animals under which even unchecked growth misses the target."""
        species, grid, settings = self.species, self.grid, self.settings
        females, males = np.multiply(space.most, space.times) + grid.residents.sum(axis=(1, 2))
        most = females + males
        if females and males:
            if species.mating == "mass-action" or settings.asks_for_chance:
                return  # The bound does not hold there.
            deaths = species.female_mortality * grid.hazard[grid.is_open].min()
            growth = max(species.sex_ratio * species.fecundity - deaths, 0) * settings.horizon
            most += females * species.fecundity * settings.horizon * math.exp(min(growth, 100))
        if most < settings.target:
            sex = 1 if females and not males else 0  # With any male, the females limit the births.
            is_in_short_supply = settings.supply[sex] < space.most[sex] + 1
            key = f"max_{space.cohorts[sex]}" if is_in_short_supply else "budget"
            longer = ", or lengthen the horizon" if females and males else ""
            raise InputError(
                f"target = {settings.target:g} cannot be reached from at most {females:g} females "
                f"and {males:g} males. Raise {key}{longer}."
            )

    def cautions_on_cells(self) -> Iterator[str]:
        yield from self.likely_wrong_units()
        side, length = self.grid.side, self.species.diffusion_length
        finer = "lower aggregate" if self.grid.frame.aggregate > 1 else "take a finer raster"
        if length <= side <= _FAR_TOO_COARSE * max(self.species.dispersals):
            yield (
                f"Cells of {side:g} km are too coarse for animals that move {length:.3g} km in a "
                "year, or between births and deaths if those come sooner. The animals needed may "
                f"be 6% off, or far more. Use cells of {length / 2:.2g} km: {finer}."
            )

    def cautions_on_target(self) -> Iterator[str]:
        sustained, target = self.sustained, self.settings.target
        if sustained.animals < 1:
            fate = sustained.risk_in_words if sustained.risk else "dies out"
            yield (
                f"The habitat within reach sustains no population: even when it is full, that "
                f"{fate}. A plan can meet the target only for a while. Check capacity, preference "
                "and the dispersal, since animals may wander into land that feeds none."
            )
        elif target > sustained.animals:
            yield (
                f"The target of {target:g} is more than the habitat within reach sustains, which "
                f"is {sustained}. So breeding alone will hardly meet it. Lower it."
            )
        elif target > sustained.animals / 2:
            yield (
                f"The target of {target:g} is over half of what the habitat within reach sustains, "
                f"which is {sustained}. Abundance levels off near it, so small errors in the "
                "inputs can change the plan much."
            )

    def likely_wrong_units(self) -> Iterator[str]:
        """Name the lengths that look as if they were in metres."""
        species, side = self.species, self.grid.side
        across = side * max(self.grid.shape)
        dispersal = max(species.dispersals)
        if side > _FAR_TOO_COARSE * dispersal > 0:
            yield (
                f"Cells of {side:g} km are far too coarse for a dispersal of {dispersal:g} km. "
                "If cell_size is in metres, divide it by 1,000."
            )
        if dispersal > 3 * across:
            yield (
                f"A dispersal of {dispersal:g} km is far beyond the map's {across:g} km. "
                f"{_IN_METRES}"
            )
        if species.mating_range > min(3 * across, 30 * max(dispersal, side)):
            yield (
                f"mating_range = {species.mating_range:g} km is very far, beside a dispersal of "
                f"{dispersal:g} km and a map of {across:g} km. {_IN_METRES}"
            )

    def notes(self) -> Iterator[str]:
        cells = self.species.diffusion_length / self.grid.side
        if _FAR_TOO_FINE <= cells < math.inf and not self._is_patchy:
            yield (
                f"The cells are finer than the dispersal needs. Cells {int(cells / 2)} times as "
                "wide, by aggregate, would be far quicker."
            )

    @property
    def _lifetime_range(self) -> float:
        """How far an animal gets in its life, in km."""
        years = self.species.lifetime(self.settings.horizon)
        return max(self.species.dispersals) * math.sqrt(years)

    @property
    def _is_patchy(self) -> bool:
        """Whether changes in preference turn back so many jumps that blocks would hide it."""
        shares = jump_shares(self.grid)
        return bool(shares.any()) and float(shares[shares > 0].mean()) < _FREE_MOVEMENT

    def _displacements(self) -> str:
        """Say how far animals really get in a year, on the raster and then on its blocks."""
        grid, source = self.grid, self.grid.source
        cells = grid.frame.cells_of(grid.window)
        preference = cells.cut(grid.frame.has_data) * source.within("preference", cells)

        def in_words(preference: Floats, capacity: Floats, side: float) -> str:
            starts = preference * (capacity > 0) if (preference * capacity).any() else preference
            females, males = (
                _yearly_displacement(dispersal, preference, starts, side)
                for dispersal in self.species.dispersals
            )
            return f"{females:.2g} km for females and {males:.2g} km for males"

        text = in_words(preference, source.within("capacity", cells), source.cell_size)
        text += ", as a root mean square on this map"
        if grid.frame.aggregate == 1:
            return text
        return f"{text}; on its blocks, {in_words(grid.preference, grid.capacity, grid.side)}"

    @property
    def _is_reachable(self) -> Bools:
        grid = self.grid
        starts = self.allowed | grid.residents.any(axis=0)
        return np.asarray(self._by_component(1.0 * starts)[grid.components] > 0) & grid.is_open

    def _by_component(self, values: Floats) -> Floats:
        return np.bincount(self.grid.components.ravel(), values.ravel()).astype(float)

    def _in_reach(self, values: Floats) -> Bools:
        """Mark the components in reach. The best are those with the largest sum of `values`."""
        is_used = self._by_component(self.grid.residents.sum(axis=0)) > 0
        others = np.flatnonzero(~is_used & (self._by_component(1.0 * self.allowed) > 0))
        best = np.argsort(self._by_component(values)[others])[-self.settings.sites :]
        is_used[others[best]] = True
        return is_used

    def _sum_in_reach(self, values: Floats) -> float:
        return float(self._by_component(values)[self._in_reach(values)].sum())

    def _why_no_growth(self) -> str:
        species, reachable = self.species, self._is_reachable
        deaths = species.female_mortality * self.grid.hazard[reachable].min(initial=math.inf)
        daughters = species.sex_ratio * species.fecundity
        if daughters <= deaths and species.mating == "saturating":
            return (
                f"a mated female has {daughters:g} daughters a year, and dies at the rate "
                f"{deaths:g}. Raise fecundity, or check female_mortality and hazard."
            )
        capacity = self.grid.capacity[reachable].max(initial=0)
        return (
            f"at a capacity of at most {capacity:g} animals for each km², too few females find a "
            f"male within mating_range = {species.mating_range:g} km. Check those two, and their "
            "units."
        )


def first_viable(members: Sequence[Feasibility], needs_all: bool) -> Feasibility:
    """Return the first member in which a plan could succeed. Refuse a study that cannot."""
    reasons = [each.why_hopeless() for each in members]
    if all(reasons) or (needs_all and any(reasons)):
        number, reason = next((n, reason) for n, reason in enumerate(reasons) if reason)
        where = f"In member {number + 1} of the ensemble: " if len(members) > 1 else ""
        raise InputError(" ".join([f"{where}{reason}", *members[number].likely_wrong_units()]))
    return members[reasons.index(None)]


def hopeless_members(members: Sequence[Feasibility]) -> list[str]:
    """Return a sentence for each member in which no plan can succeed, up to a limit."""
    reasons = [
        f"In member {number} of the ensemble: {reason}"
        for number, each in enumerate(members, start=1)
        if (reason := each.why_hopeless())
    ]
    if (more := len(reasons) - _MOST_SENTENCES) > 0:
        reasons[_MOST_SENTENCES:] = [f"No plan can succeed in {more} more of the members."]
    return reasons


def early_cautions(members: Sequence[Feasibility]) -> list[str]:
    """Return the warnings on cells and target that can be given before a search.

    Of a large ensemble only a few members are simulated, from the poorest to the richest.
    """
    viable = [each for each in members if not each.why_hopeless()]
    viable.sort(key=lambda each: each.equilibrium_total)
    places = np.unique(np.linspace(0, len(viable) - 1, _MOST_MEMBERS_SIMULATED).round())
    on_cells = dict.fromkeys(text for each in members for text in each.cautions_on_cells())
    on_target = (text for place in places for text in viable[int(place)].cautions_on_target())
    return [*list(on_cells)[:_MOST_SENTENCES], *dict.fromkeys(on_target)]
