"""`site-search` where margins are flat, steep or kinked: islands, ensembles and fast species."""

import numpy as np
import pytest
from pymoo.optimize import minimize

import reserve_opt as ro
from reserve_opt.algorithms.sites.search import SiteSearch
from tests.reintroductions.archipelagos import brute_force, random_archipelago
from tests.support import SPECIES, plan_at

# Within the horizon of 1 it either dies out or fills its island.
FAST = ro.Species(
    fecundity=60,
    female_mortality=12,
    male_mortality=18,
    female_dispersal=15,
    male_dispersal=20,
    mating_range=1.5,
)


def islands(*capacities, sea=np.nan):
    """Each has 2 by 2 cells of 3 km, with one column of sea to its east."""
    capacity = np.hstack([[[each, each, sea]] * 2 for each in capacities])
    return ro.Habitat(capacity, np.where(capacity > 0, 1, 1e-3), cell_size=3, aggregate=1)


def question(species, habitat, ensemble=(), **settings):
    horizon = 1 if species is FAST else 15
    settings = {"horizon": horizon, "objectives": ["cost"], **settings}
    return ro.Reintroduction(species, habitat, ensemble, **settings)


def searched(problem):
    """The finalists that succeed. The search alone is run, since confirming takes longer."""
    search = minimize(problem, SiteSearch(), seed=1).algorithm
    X = search.finalists()
    assert (problem.space.repair(X) == X).all()
    F, G = problem.evaluate(X)
    return X[G[:, 0] <= 0], np.abs(F[G[:, 0] <= 0])


def least_cost(problem):
    return searched(problem)[1][:, 0].min(initial=np.inf)


def islands_used(problem):
    releases = problem.describe(searched(problem)[0][0])["releases"]
    return sorted({release["column"] // 3 for release in releases})


def thresholds(habitat, target, females, males):
    """For the fast species in the first cell, the least multiples of these that succeed."""
    low, high = np.full((2, len(females)), [[0.01], [100.0]])
    for _ in range(16):
        middle = np.sqrt(low * high)
        plans = [
            plan_at(0, 0, *each) for each in zip(middle * females, middle * males, strict=True)
        ]
        succeeds = ro.simulate_reintroductions(FAST, habitat, plans, horizon=1).abundance >= target
        low, high = np.where(succeeds, [low, middle], [middle, high])
    return high


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, 2, 4])
def test_it_is_within_a_percent_of_brute_force_under_a_tight_budget(seed):
    case = random_archipelago(seed)
    least, _ = brute_force(case)
    assert np.isfinite(least)
    assert least_cost(case.with_limits(budget=1.01 * least).problem()) <= 1.01 * least


@pytest.mark.slow
def test_a_looser_limit_is_never_dearer():
    case = random_archipelago(1)
    least, plan = brute_force(case)
    case = case.with_limits(max_females=0.9 * plan[:, 2].sum(), budget=1.5 * least)
    cost = least_cost(case.problem())
    assert cost <= 1.01 * brute_force(case)[0] < np.inf
    looser = [{"budget": None}, {"sites": case.settings["sites"] + 1}, {"release_times": [0, 0.5]}]
    for limits in [*looser, {"max_females": None}]:
        case = case.with_limits(**limits)
        cost, before = least_cost(case.problem()), cost
        assert cost <= before * (1 + 1e-3), limits


@pytest.mark.slow
def test_a_budget_only_decides_whether_two_islands_can_be_afforded():
    def cost(budget):
        return least_cost(question(SPECIES, islands(2, 2), target=60, sites=2, budget=budget))

    least = cost(None)
    assert least == pytest.approx(
        2 * least_cost(question(SPECIES, islands(2), target=30)), rel=3e-3
    )
    assert cost(1.0001 * least) == least
    assert cost(0.99 * least) == np.inf


@pytest.mark.slow
def test_each_member_gets_its_own_island_even_where_animals_can_cross():
    ensemble = [(SPECIES, islands(*0.01 + 2 * np.eye(5)[own], sea=0)) for own in (0, 2, 4)]
    problem = question(SPECIES, islands(*[2] * 5, sea=0), ensemble, target=25, sites=3)
    assert islands_used(problem) == [0, 2, 4]


def test_a_fast_species_gets_its_best_mix():
    habitat = islands(3)
    shares = np.linspace(0.5, 0.95, 19)
    needed = thresholds(habitat, 20, shares, 1 - shares)
    assert needed[0] > 1.1 * needed.min()
    assert least_cost(question(FAST, habitat, target=20)) == pytest.approx(needed.min(), rel=3e-3)


def test_a_fast_species_succeeds_with_hardly_more_than_the_fewest_females():
    habitat = islands(3)
    ratios = np.geomspace(10, 1000, 30)
    females = thresholds(habitat, 20, np.ones(30), ratios)
    assert 0 < females.argmin() < 29  # More males than that crowd out the births.
    most = 1.02 * females.min()
    by_hand = (females * (1 + ratios))[females <= most].min()
    assert least_cost(question(FAST, habitat, target=20, max_females=most)) <= by_hand


@pytest.mark.slow
def test_a_front_spends_no_more_once_a_fast_species_has_filled_its_island():
    problem = question(FAST, islands(3), target=20, objectives=["cost", "abundance"])
    costs, animals = searched(problem)[1].T
    assert animals.max() > 60
    assert costs.max() < 1.25 * costs.min()


@pytest.mark.slow
def test_a_budget_for_two_islands_fills_both():
    one = 1.2 * least_cost(question(FAST, islands(3), target=20))
    (full,) = ro.simulate_reintroductions(
        FAST, islands(3), [plan_at(0, 0, 9, 3)], horizon=1
    ).abundance
    settings = {"objectives": ["abundance"], "sites": 2, "budget": 2 * one}
    animals = searched(question(FAST, islands(3, 3), target=20, **settings))[1]
    assert animals.max() == pytest.approx(2 * full, rel=1e-3)


@pytest.mark.slow
def test_a_front_raises_the_mean_of_the_members_unless_the_worst_is_asked_for():
    ensemble = [(SPECIES, islands(1, 0.01)), (SPECIES, islands(0.01, 8))]

    def most(combine):
        settings = {"objectives": ["abundance"], "budget": 14, "combine": combine}
        problem = question(SPECIES, islands(1, 8), ensemble, target=5, sites=2, **settings)
        X, F = searched(problem)
        return problem.siting().guide.by_member(X)[F.argmax()]

    by_mean, by_worst = most("mean"), most("worst")
    assert by_mean.mean() > 1.2 * by_worst.mean()
    assert by_worst.min() > by_mean.min() >= 1
