"""A small fixed case, on which one back end is compared with another."""

import functools

import numpy as np

from reserve_opt.arrays import Floats
from reserve_opt.reintroductions.continuous.habitat import Habitat
from reserve_opt.reintroductions.continuous.simulate.scheme import Dynamics, whole_years
from reserve_opt.reintroductions.continuous.species import Species
from reserve_opt.reintroductions.plans import ANIMALS, CELL, TIME


@functools.cache
def sample_dynamics() -> Dynamics:
    species = Species(
        fecundity=1,
        female_mortality=0.2,
        male_mortality=0.25,
        female_dispersal=4,
        male_dispersal=5,
        mating_range=2.5,
    )
    land = Habitat.generate(seed=1, rows=18, columns=24).land
    return Dynamics(species, land, whole_years(4.0), loss=0.1)


def sample_plans(count: int) -> Floats:
    """Each has two releases of whole animals, a year apart."""
    random = np.random.default_rng(1)
    plans = np.zeros((count, 2, 4))
    plans[..., CELL] = random.choice(np.flatnonzero(sample_dynamics().land.is_open), (count, 2))
    plans[..., TIME] = 0, 1
    plans[..., ANIMALS] = random.integers(5, 25, (count, 2, 2))
    return plans
