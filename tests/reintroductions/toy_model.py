"""A whole population model: three ponds, no map and no guide.

A released animal settles with its pond's chance. If a male has, each female that has breeds once.
"""

import csv
import functools
from dataclasses import dataclass

import numpy as np

from reserve_opt.problems.memory import Memory
from reserve_opt.reintroductions.chances import ChanceJudge, Replicates
from reserve_opt.reintroductions.given_plans import GivenPlan, exceeded_limits
from reserve_opt.reintroductions.plans import ANIMALS, CELL, Sites, allocations
from reserve_opt.reintroductions.population_model import PopulationModel
from reserve_opt.spaces.site_layouts import SiteList

PONDS = ["north", "mill", "south"]
MOST = 20


@dataclass(frozen=True)
class Frog:
    young: int


@dataclass(frozen=True)
class Ponds:
    settling: tuple[float, float, float]
    fees: tuple[float, float, float]


class PondSites(Sites):
    def release_at(self, location, amounts):
        return {"pond": PONDS[location], **amounts}

    def location_of(self, release):
        return PONDS.index(release["pond"])


def simulate(frog, ponds, plans, seed, numbers):
    draws = np.random.default_rng(seed).random((numbers.max() + 1, 1, 2, MOST))[numbers]
    chances = np.take(ponds.settling, plans[..., CELL].astype(int))[:, None, :, None, None]
    is_released = np.arange(MOST) < plans[:, None, :, ANIMALS, None]
    females, males = (is_released & (draws < chances)).sum(axis=(2, 4)).transpose(2, 0, 1)
    return frog.young * females * (males > 0)


class FrogsInPonds(PopulationModel):
    def __init__(self, frog, ponds, ensemble, settings):
        self.ponds, self.memory, fees = ponds, Memory(), np.array(ponds.fees)
        space = allocations(settings, SiteList(3), fees, founders=6, most_animals=MOST)
        self.sites = PondSites(settings, space, np.arange(3), fees)
        source = Replicates(functools.partial(simulate, frog, ponds), self.memory, "in ponds", 1e-6)
        self.judge = ChanceJudge(self.sites, source, settings.replicates)

    def richest_site(self, is_affordable):
        return int(np.argmax(is_affordable * self.ponds.settling))

    def read_plan(self, path, layer, crs):
        plan = self.sites.plan_of({"releases": list(csv.DictReader(path.read_text().splitlines()))})
        cost = self.sites.spent(plan[None])["cost"][0]
        limits = exceeded_limits(plan, len(set(plan[:, CELL])), cost, self.sites.settings)
        return GivenPlan(plan, tuple(limits))
