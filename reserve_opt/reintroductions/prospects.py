"""What can be said of a species on a map before any search, and what is doubtful in it."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from reserve_opt.arrays import Bools, Floats
from reserve_opt.errors import InputError
from reserve_opt.reintroductions.land import Land
from reserve_opt.reintroductions.species import Species

_SLIP = "If it is in metres, divide it by 1,000."
_FAR_TOO_COARSE = 20
_FAR_TOO_FINE = 8


@dataclass(frozen=True, eq=False)
class Prospects:
    """`allowed` marks the cells for release, of which a plan uses at most so many `sites`."""

    species: Species
    land: Land
    allowed: Bools
    sites: int
    target: float
    horizon: float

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
    def holding(self) -> float:
        """The animals that the patches within reach of one plan hold."""
        return self._in_reach(self.settled * self.land.area)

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
        return {
            "Growth rate": growth,
            "Declines below": f"{self.threshold:.3g} animals for each km², even on the best land",
            "Within reach": f"habitat that holds about {self.holding:,.0f} animals",
        }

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
        if self.target > max(most + land.residents.sum(), self.holding):
            return (
                f"target = {self.target:g} cannot be reached: the habitat within reach holds about "
                f"{self.holding:,.0f} animals. Lower it, allow more sites, or check that capacity "
                "is in animals for each km²."
            )
        return None

    def cautions(self) -> Iterator[str]:
        yield from self.slips()
        side = self.land.side
        stride = self.species.stride
        if stride <= side <= _FAR_TOO_COARSE * max(self.species.dispersals):
            yield (
                f"Cells of {side:g} km are too coarse for animals that move {stride:.3g} km in a "
                "year, or between births and deaths if those come sooner. The animals needed may "
                f"be 6% off, or far more. Use cells of {stride / 2:.2g} km: lower aggregate, or "
                "take a finer raster."
            )
        if self.target > self.holding:
            yield (
                f"The target of {self.target:g} is more than the {self.holding:,.0f} animals that "
                "the habitat within reach holds, so breeding alone will hardly meet it. Lower it."
            )
        elif self.target > self.holding / 2:
            yield (
                f"The target of {self.target:g} is over half of the {self.holding:,.0f} animals "
                "that the habitat within reach holds. Abundance levels off near it, so small "
                "errors in the inputs can change the plan much."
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
        if _FAR_TOO_FINE <= (cells := self.species.stride / self.land.side) < math.inf:
            yield (
                f"The cells are finer than the dispersal needs. Cells {int(cells / 2)} times as "
                "wide, by aggregate, would be far quicker."
            )

    @property
    def _range(self) -> float:
        """How far an animal gets in its life, in km."""
        mortality = max(self.species.female_mortality, 1 / self.horizon)
        return max(self.species.dispersals) / math.sqrt(mortality)

    @property
    def _is_reachable(self) -> Bools:
        starts = self.allowed | self.land.residents.any(axis=0)
        return np.asarray(self._by_patch(1.0 * starts)[self.land.patches] > 0) & self.land.is_open

    def _by_patch(self, values: Floats) -> Floats:
        return np.bincount(self.land.patches.ravel(), values.ravel()).astype(float)

    def _in_reach(self, values: Floats) -> float:
        """The sum over the patches with residents, and the best others that a plan can use."""
        sums = self._by_patch(values)
        is_settled = self._by_patch(self.land.residents.sum(axis=0)) > 0
        others = sums[~is_settled & (self._by_patch(1.0 * self.allowed) > 0)]
        return float(sums[is_settled].sum() + np.sort(others)[-self.sites :].sum())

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
