"""What can be said of a species on a map before any search, and what is doubtful in it."""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from reserve_opt.arrays import Bools, Floats
from reserve_opt.errors import InputError
from reserve_opt.reintroductions.continuous import resident_population
from reserve_opt.reintroductions.continuous.chain.scheme import meeting_weights, weighted_sums
from reserve_opt.reintroductions.continuous.grid import Land
from reserve_opt.reintroductions.continuous.resident_population import Holding
from reserve_opt.reintroductions.continuous.simulate.scheme import jump_shares
from reserve_opt.reintroductions.continuous.species import Species

_SLIP = "If it is in metres, divide it by 1,000."
_FAR_TOO_COARSE = 20
_FAR_TOO_FINE = 8
_FREE_MOVEMENT = 0.95
_MOST_MEMBERS_SIMULATED = 4
_MOST_SENTENCES = 5  # Of each kind, for an ensemble.
_NOTABLE_RISK = 0.05


@dataclass(frozen=True, eq=False)
class Prospects:
    """`allowed` marks the cells for release, of which a plan uses at most so many `sites`.

    If the study `is_whole`, it follows whole animals.
    """

    species: Species
    land: Land
    allowed: Bools
    sites: int
    target: float
    horizon: float
    is_whole: bool

    @functools.cached_property
    def _steady_densities(self) -> tuple[Floats, Floats]:
        return self.species.steady_densities(self.land.capacity, self.land.hazard)

    @property
    def settled(self) -> Floats:
        """The density that each cell would hold alone."""
        return np.nan_to_num(self._steady_densities[1])

    @property
    def threshold(self) -> float:
        """The density below which a population declines even in the best reachable cell."""
        thresholds = self._steady_densities[0][self._is_reachable]
        return float(np.nanmin(thresholds)) if np.isfinite(thresholds).any() else math.nan

    @functools.cached_property
    def room(self) -> float:
        """The animals that the patches within reach of one plan would hold if none ever moved."""
        return self._in_reach(self.settled * self.land.area)

    @functools.cached_property
    def holding(self) -> Holding:
        """What those patches sustain, as a simulation of them shows."""
        species, land, settled = self.species, self.land, self.settled
        if self.is_whole:  # A female then lives on all the land in her range.
            weights = meeting_weights(species.mating_range, land.side, land.shape)
            held, is_open = (weighted_sums(1.0 * x, weights) for x in (land.capacity, land.is_open))
            land = replace(land, capacity=land.is_open * held / np.where(land.is_open, is_open, 1))
            settled = np.nan_to_num(species.steady_densities(land.capacity, land.hazard)[1])
        full = resident_population.filled(land, settled * land.area * self._is_reachable)
        lifetime = 1 / species.female_mortality if species.female_mortality else self.horizon
        animals, is_steady = resident_population.steady_state(species, land, full, lifetime)
        expected = Holding(self._in_reach(animals), is_steady)
        if not self.is_whole:
            return expected
        # Where expected numbers give up on every patch, the fullest ones are tried.
        is_used = self._patches_in_reach(animals if expected.animals >= 1 else full)[land.patches]
        whole = resident_population.whole_holding(species, self.land, full * is_used, lifetime)
        if whole and expected.animals < 1:  # It may only be slow to die out.
            return replace(whole, is_steady=False)
        return whole or expected

    @property
    def founders(self) -> float:
        """A rough number that can start a population: the threshold, over a lifetime's range."""
        density = self.threshold if self.threshold > 0 else 1 / self.species.mating_area
        land = self.land
        area = min(math.pi * self._range**2 + land.area, land.area * land.is_open.sum())
        growth = max(self.species.growth_rate, 0) * self.horizon
        return max(density * area, self.target * math.exp(-growth), 1e-6 * self.target)

    @property
    def promise(self) -> Floats:
        """For each cell, how good the land round it is, if its patch can hold the target."""
        land = self.land
        width = min(self._range / land.side / 2, max(land.shape))
        around, is_open = (
            ndimage.gaussian_filter(1.0 * x, width) for x in (self.settled, land.is_open)
        )
        held = self._by_patch(self.settled * land.area)[land.patches]
        return np.asarray(
            around / np.sqrt(np.maximum(is_open, 1e-9)) * np.minimum(held / self.target, 1)
        )

    def facts(self) -> dict[str, str]:
        """What an ecologist can hold against experience."""
        species = self.species
        rate = species.growth_rate
        growth = f"{rate:.3g} a year, with plenty of mates and room"
        if species.mating == "mass-action":
            growth = f"{rate:.3g} a year, with room and with one male in a female's mating area"
        if rate > 0:
            growth += f", which doubles in {math.log(2) / rate:.2g} years"
        threshold = f"{self.threshold:.3g} animals for each km², even on the best land"
        if not species.female_mortality * self.land.hazard[self._is_reachable].min():
            threshold = "no density, on the land where no female dies"
        holding = self.holding
        facts = {
            "Growth rate": growth,
            "Declines below": threshold,
            "Within reach": f"habitat that sustains {holding}",
        }
        if holding.risk >= _NOTABLE_RISK:
            facts["When full"] = f"the population {holding.risk_in_words}"
        return facts | {"Moves in a year": self._displacements()}

    def fault(self) -> str | None:
        """Why no release can found a population that breeds up to the target, if none can."""
        species = self.species
        land = self.land
        if math.isnan(self.threshold):
            return f"This species cannot grow anywhere that a release reaches: {self._hindrance()}"
        # No cell gives more births than this, and no animal outlives the safest cell's average.
        births = species.fecundity * land.capacity * land.area / 4
        if species.mating == "mass-action":
            births = births * species.mating_area * land.capacity
        deaths = min(species.mortalities) * land.hazard[land.is_open].min()
        most = self._in_reach(births) * min(1 / deaths if deaths else math.inf, self.horizon)
        if self.target > max(most + land.residents.sum(), self.room):
            return (
                f"target = {self.target:g} cannot be reached: the habitat within reach has room "
                f"for about {self.room:,.0f} animals. Lower it, {self._more_sites}or check that "
                "capacity is in animals for each km²."
            )
        return None

    def cautions_of_scale(self) -> Iterator[str]:
        yield from self.slips()
        side = self.land.side
        stride = self.species.stride
        finer = "lower aggregate" if self.land.frame.aggregate > 1 else "take a finer raster"
        if stride <= side <= _FAR_TOO_COARSE * max(self.species.dispersals):
            yield (
                f"Cells of {side:g} km are too coarse for animals that move {stride:.3g} km in a "
                "year, or between births and deaths if those come sooner. The animals needed may "
                f"be 6% off, or far more. Use cells of {stride / 2:.2g} km: {finer}."
            )

    def cautions_of_holding(self) -> Iterator[str]:
        holding = self.holding
        if holding.animals < 1:
            fate = holding.risk_in_words if holding.risk else "dies out"
            yield (
                f"The habitat within reach sustains no population: even when it is full, that "
                f"{fate}. A plan can meet the target only for a while. Check capacity, preference "
                "and the dispersal, since animals may wander into land that feeds none."
            )
        elif self.target > holding.animals:
            yield (
                f"The target of {self.target:g} is more than the habitat within reach sustains, "
                f"which is {holding}. So breeding alone will hardly meet it. Lower it."
            )
        elif self.target > holding.animals / 2:
            yield (
                f"The target of {self.target:g} is over half of what the habitat within reach "
                f"sustains, which is {holding}. Abundance levels off near it, so small errors in "
                "the inputs can change the plan much."
            )

    def slips(self) -> Iterator[str]:
        """Lengths that look as if they were in metres."""
        species = self.species
        side = self.land.side
        across = side * max(self.land.shape)
        dispersal = max(species.dispersals)
        if side > _FAR_TOO_COARSE * dispersal > 0:
            yield (
                f"Cells of {side:g} km are far too coarse for a dispersal of {dispersal:g} km. "
                "If cell_size is in metres, divide it by 1,000."
            )
        if dispersal > 3 * across:
            yield f"A dispersal of {dispersal:g} km is far beyond the map's {across:g} km. {_SLIP}"
        if species.mating_range > min(3 * across, 30 * max(dispersal, side)):
            yield (
                f"mating_range = {species.mating_range:g} km is very far, beside a dispersal of "
                f"{dispersal:g} km and a map of {across:g} km. {_SLIP}"
            )

    def notes(self) -> Iterator[str]:
        cells = self.species.stride / self.land.side
        if _FAR_TOO_FINE <= cells < math.inf and not self._is_patchy:
            yield (
                f"The cells are finer than the dispersal needs. Cells {int(cells / 2)} times as "
                "wide, by aggregate, would be far quicker."
            )

    @property
    def _range(self) -> float:
        """How far an animal gets in its life, in km."""
        return max(self.species.dispersals) * math.sqrt(self.species.lifetime(self.horizon))

    @property
    def _is_patchy(self) -> bool:
        """Whether changes in preference turn back so many jumps that blocks would hide it."""
        shares = jump_shares(self.land)
        return bool(shares.any()) and float(shares[shares > 0].mean()) < _FREE_MOVEMENT

    @property
    def _more_sites(self) -> str:
        """The advice to allow them, if they could reach further patches."""
        is_left_out = self._is_reachable & ~self._patches_in_reach(self.settled)[self.land.patches]
        return "allow more sites, " if self.settled[is_left_out].any() else ""

    def _displacements(self) -> str:
        """Preference and barriers hold animals back, and blocks blur both."""
        land = self.land
        source = land.source
        cells = land.frame.cells_of(land.window)
        has_data = cells.cut(land.frame.has_data)
        preference = has_data * source.within("preference", cells)

        def in_words(preference: Floats, capacity: Floats, side: float) -> str:
            starts = preference * (capacity > 0) if (preference * capacity).any() else preference
            females, males = (
                resident_population.yearly_displacement(dispersal, preference, starts, side)
                for dispersal in self.species.dispersals
            )
            return f"{females:.2g} km for females and {males:.2g} km for males"

        text = in_words(preference, source.within("capacity", cells), source.cell_size)
        text += ", as a root mean square on this map"
        if land.frame.aggregate == 1:
            return text
        return f"{text}; on its blocks, {in_words(land.preference, land.capacity, land.side)}"

    @property
    def _is_reachable(self) -> Bools:
        starts = self.allowed | self.land.residents.any(axis=0)
        return np.asarray(self._by_patch(1.0 * starts)[self.land.patches] > 0) & self.land.is_open

    def _by_patch(self, values: Floats) -> Floats:
        return np.bincount(self.land.patches.ravel(), values.ravel()).astype(float)

    def _patches_in_reach(self, values: Floats) -> Bools:
        """Those with residents and, by the sums of these values, the best that a plan can use."""
        is_used = self._by_patch(self.land.residents.sum(axis=0)) > 0
        others = np.flatnonzero(~is_used & (self._by_patch(1.0 * self.allowed) > 0))
        is_used[others[np.argsort(self._by_patch(values)[others])[-self.sites :]]] = True
        return is_used

    def _in_reach(self, values: Floats) -> float:
        return float(self._by_patch(values)[self._patches_in_reach(values)].sum())

    def _hindrance(self) -> str:
        species = self.species
        reachable = self._is_reachable
        deaths = species.female_mortality * self.land.hazard[reachable].min(initial=math.inf)
        daughters = species.sex_ratio * species.fecundity
        if daughters <= deaths and species.mating == "saturating":
            return (
                f"a mated female has {daughters:g} daughters a year, and dies at the rate "
                f"{deaths:g}. Raise fecundity, or check female_mortality and hazard."
            )
        return (
            f"at a capacity of at most {self.land.capacity[reachable].max(initial=0):g} "
            "animals for "
            f"each km², too few females find a male within mating_range = {species.mating_range:g} "
            "km. Check those two, and their units."
        )


def early_cautions(members: Sequence[Prospects]) -> list[str]:
    """Of a large ensemble only a few members are simulated, from the poorest to the richest."""
    by_room = sorted((each for each in members if not each.fault()), key=lambda each: each.room)
    places = np.unique(np.linspace(0, len(by_room) - 1, _MOST_MEMBERS_SIMULATED).round())
    of_scale = dict.fromkeys(doubt for each in members for doubt in each.cautions_of_scale())
    of_holding = (doubt for place in places for doubt in by_room[int(place)].cautions_of_holding())
    return [*list(of_scale)[:_MOST_SENTENCES], *dict.fromkeys(of_holding)]


def member_faults(members: Sequence[Prospects]) -> list[str]:
    faults = [
        f"In member {number} of the ensemble: {fault}"
        for number, each in enumerate(members, start=1)
        if (fault := each.fault())
    ]
    if (more := len(faults) - _MOST_SENTENCES) > 0:
        faults[_MOST_SENTENCES:] = [f"No plan can succeed in {more} more of the members."]
    return faults


def check_ensemble(lands: list[Land], own: Land) -> None:
    for number, land in enumerate(lands, start=1):
        here = own.frame.place
        there = land.frame.place
        is_shifted = (
            here and there and math.dist((here.x, here.y), (there.x, there.y)) > abs(here.dx) / 1000
        )
        if (
            land.window.whole != own.window.whole
            or not math.isclose(land.side, own.side)
            or is_shifted
        ):
            raise InputError(
                f"Member {number} of the ensemble has {land.window.whole} cells of {land.side:g} "
                f"km, and the habitat {own.window.whole} of {own.side:g} km"
                f"{', in another place' if is_shifted else ''}. Give all the same grid."
            )
