"""A whole population model: three ponds, no map and no guide.

A released animal settles with its pond's chance. If a male has, each female that has breeds once.
"""

import functools

import numpy as np

from reserve_opt.problems.memory import Memory
from reserve_opt.reintroductions.chances import ChanceJudge, Replicates
from reserve_opt.reintroductions.plans import ANIMALS, CELL, GivenPlan, Sites, allocations
from reserve_opt.reintroductions.population_model import PopulationModel
from reserve_opt.spaces.site_layouts import SiteList

MOST = 20


def simulate(frog, ponds, plans, seed, numbers):
    draws = np.random.default_rng(seed).random((numbers.max() + 1, 1, 2, MOST))[numbers]
    chances = np.take(ponds["settling"], plans[..., CELL].astype(int))[:, None, :, None, None]
    is_released = np.arange(MOST) < plans[:, None, :, ANIMALS, None]
    females, males = (is_released & (draws < chances)).sum(axis=(2, 4)).transpose(2, 0, 1)
    return frog["young"] * females * (males > 0)


class FrogsInPonds(PopulationModel):
    def __init__(self, frog, ponds, ensemble, settings):
        self.ponds, self.memory, fees = ponds, Memory(), np.array(ponds["fees"])
        space = allocations(settings, SiteList(3), fees, founders=6, most_animals=MOST)
        self.sites = Sites(settings, space, np.arange(3), fees)
        source = Replicates(functools.partial(simulate, frog, ponds), self.memory, "in ponds", 1e-6)
        self.judge = ChanceJudge(self.sites, source, settings.replicates)

    def richest_site(self, is_affordable):
        return int(np.argmax(is_affordable * self.ponds["settling"]))

    def read_plan(self, path, layer, crs):
        plan = np.loadtxt(path, delimiter=",", skiprows=1, ndmin=2)  # site, time, females, males
        return GivenPlan(plan, tuple(self.sites.broken_limits(plan, len(set(plan[:, CELL])))))
