import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from reserve_opt.spaces.allocations import Allocations, WholeAllocations
from reserve_opt.spaces.site_layouts import SiteGrid, SiteList


def space_from(seed, **changes):
    random = np.random.default_rng(seed)
    places = np.argwhere(random.random((6, 7)) < 0.5) + 3
    layouts = [SiteGrid(places, 2), SiteList(len(places)), SiteList(len(places), places)]
    settings = {
        "layout": layouts[seed % 3],
        "fees": random.uniform(0, 6, len(places)),
        "cohorts": ("a", "b"),
        "prices": tuple(random.uniform(0.1, 2, 2)),
        "most": tuple(random.integers(1, 20, 2).astype(float)),
        "slots": int(random.integers(1, 4)),
        "times": int(random.integers(1, 4)),
        "budget": random.choice([np.inf, 12]),
        "usual": (2, 30),
    }
    return (Allocations, WholeAllocations)[seed % 2](**settings | changes), random


@given(st.integers(0, 10_000))
def test_every_way_of_making_a_design_keeps_to_the_limits(seed):
    space, random = space_from(seed)
    sample = space.sample(8, random)
    encoding = space.encoding()
    enumeration = space.enumeration(3)
    X = np.vstack(
        [
            sample,
            space.repair(random.normal(5, 20, sample.shape)),
            space.move(sample, random, 0.5),
            space.repair(space.cross(sample.reshape(2, 4, -1), random).reshape(8, -1)),
            encoding.designs_at(random.random((8, len(encoding.parameters)))),
            enumeration.designs(random.integers(enumeration.size, size=8)),
        ]
    )
    assert (space.repair(X) == X).all()
    assert ((space.lower <= X) & (space.upper >= X)).all()
    batch = space.unpack(X)
    assert (batch.amounts.sum(axis=1) <= np.multiply(space.most, 1 + 1e-9)).all()
    assert (space.spent(batch, space.expense) <= space.budget * (1 + 1e-9)).all()
    assert not space.has_whole_numbers or (X.round() == X).all()
    for sites, used in zip(batch.sites, batch.is_used, strict=True):
        assert (np.diff(sites[used]) > 0).all()


@given(st.integers(0, 10_000))
def test_scaling_to_a_cost_spends_the_sum_unless_the_supplies_run_out(seed):
    space, random = space_from(2 * seed, budget=np.inf)
    batch = space.unpack(space.sample(5, random))
    fullest = space.spent(space.scaled(batch, space.largest_factors(batch)), space.expense)
    scaled = space.scaled_to_cost(batch, space.expense, 30.0)
    assert space.spent(scaled, space.expense) == pytest.approx(np.minimum(fullest, 30))
    assert (scaled.amounts.sum(axis=1) <= np.multiply(space.most, 1 + 1e-8)).all()


def test_an_enumeration_visits_every_set_of_sites():
    space, _ = space_from(0, slots=2, budget=np.inf)
    enumeration = space.enumeration(2)
    batch = space.unpack(enumeration.designs(np.arange(enumeration.size)))
    found = {tuple(s[used]) for s, used in zip(batch.sites, batch.is_used, strict=True)}
    sites = range(len(space.places))
    assert found == {*itertools.combinations(sites, 1), *itertools.combinations(sites, 2)}
