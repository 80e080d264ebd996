"""The search in expected numbers, against bisection, simple rules and other algorithms."""

import copy
import pickle
from pathlib import Path

import numpy as np
import optuna
import pytest
from pymoo.optimize import minimize

import reserve_opt as ro
import reserve_opt.optuna as roo
from reserve_opt.algorithms.sites.search import SiteSearch
from tests.reintroductions.test_expected_numbers import random_case, simulate
from tests.support import HABITAT, REINTRODUCTION_STUDY, SPECIES, plan_at, small_reintroduction

pytestmark = pytest.mark.filterwarnings("ignore::reserve_opt.AccuracyWarning")


def solve(problem):
    """It skips the check on finer cells, which changes no plan."""
    return ro.solve(problem.for_ranking())


def least_cost(problem):
    return solve(problem).front[0].objectives["cost"]


def bisected(problem, most):
    """The least cost over every allowed cell and many mixes, if it is under `most`."""
    habitat = problem.habitat
    cells = np.argwhere(habitat.grid.allowed) + habitat.grid.window.corner
    fees = habitat.grid.site_cost[habitat.grid.allowed]
    choices = [
        (cell, fee, share)
        for cell, fee in zip(cells, fees, strict=True)
        for share in np.arange(0.5, 0.96, 0.05)
    ]

    def succeeding(cost):
        plans = [
            plan_at(
                *cell,
                max(cost - fee, 0) * share / problem.female_price,
                max(cost - fee, 0) * (1 - share),
            )
            for cell, fee, share in choices
        ]
        found = simulate(problem.species, habitat, plans, problem.horizon).abundance
        return [
            each for each, animals in zip(choices, found, strict=True) if animals >= problem.target
        ]

    low = 0
    while most - low > 1e-4 * most:
        middle = (low + most) / 2 if low else 0.95 * most
        if left := succeeding(middle):
            choices = left
            most = middle
        else:
            low = middle
    return most


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_the_default_is_as_cheap_as_a_bisection_at_every_cell(seed):
    species, habitat, _ = random_case(seed)
    random = np.random.default_rng(seed)
    layers = (habitat.capacity, habitat.preference, habitat.hazard)
    allowed, fees = random.random((2, *habitat.shape))
    habitat = ro.Habitat(*layers, allowed=allowed < 0.6, site_cost=2 * fees, cell_size=1.8)
    problem = ro.Reintroduction(
        species, habitat, target=30, horizon=8, objectives=["cost"], female_price=1.5
    )
    best = solve(problem).front[0]
    assert best.objectives["cost"] < 1.005 * bisected(problem, 1.1 * best.objectives["cost"])
    assert simulate(species, habitat, [best.design], 8, "reference").abundance[0] >= 30


@pytest.mark.slow
def test_it_finds_a_small_patch_that_the_rule_passes_over():
    capacity = np.full((14, 30), 3.0)
    capacity[:, 24] = capacity[5:, 24:] = np.nan
    capacity[:5, 25:] = 0.8
    allowed = np.zeros(capacity.shape)
    allowed[4:10, 5:] = 1  # The corners of the rich land would hold animals together too.
    habitat = ro.Habitat(capacity, allowed=allowed, cell_size=2)
    result = solve(small_reintroduction(habitat=habitat, horizon=25))
    assert result.front[0].design["releases"][0]["column"] > 24
    assert result.rule_of_thumb.gain > 0.3


@pytest.mark.slow
def test_more_sites_and_times_are_never_dearer():
    def cost(sites, times):
        return least_cost(small_reintroduction(sites=sites, release_times=times))

    costs = np.array(
        [[cost(sites, times) for times in ([0], [0, 2], [0, 1, 2])] for sites in (1, 2, 3)]
    )
    assert (np.diff(costs, axis=0) <= 0).all()
    assert (np.diff(np.log(costs), axis=1) <= 3e-5).all()  # Thresholds are found to within that.
    assert costs[-1, -1] < costs[0, 0]


@pytest.mark.slow
def test_a_target_that_takes_two_patches_gets_a_site_in_each():
    capacity = np.full((8, 17), 0.5)
    capacity[:, 8] = np.nan
    habitat = ro.Habitat(capacity, cell_size=2)
    problem = small_reintroduction(habitat=habitat, target=110, horizon=25, sites=2)
    west, east = solve(problem).front[0].design["releases"]
    assert west["column"] < 8 < east["column"]
    assert west["females"] == pytest.approx(east["females"], rel=0.05)


@pytest.mark.slow
def test_limits_hold_and_cost_nothing_until_they_bind():
    free = solve(small_reintroduction()).front[0]
    cost = free.objectives["cost"]
    assert least_cost(small_reintroduction(budget=1.003 * cost)) == pytest.approx(cost, rel=3e-4)
    assert solve(small_reintroduction(budget=0.99 * cost)).status == "infeasible"
    most = free.measures["females"] / 2.5
    short = solve(small_reintroduction(max_females=most, release_times=[0, 1, 2, 3])).front[0]
    assert max(release["females"] for release in short.design["releases"]) <= most * (1 + 1e-12)
    assert short.objectives["cost"] < 1.15 * cost


@pytest.mark.slow
def test_with_few_females_it_adds_males_and_does_not_merely_stock():
    habitat = ro.Habitat.generate(seed=2, rows=14, columns=16)
    options = {"habitat": habitat, "target": 50, "horizon": 12}
    result = ro.solve(small_reintroduction(max_females=7.3, **options))
    assert result.front[0].measures["males"] < 20
    assert not result.warnings
    assert result.backend in ("cpu", "cuda")
    assert "survivors" in solve(small_reintroduction(max_males=0, **options)).warnings[0]


def test_residents_that_suffice_need_no_release():
    habitat = ro.Habitat(HABITAT.capacity, resident_females=0.5, resident_males=0.5, cell_size=2)
    (best,) = ro.solve(small_reintroduction(habitat=habitat)).front
    assert (best.objectives["cost"], best.design["releases"]) == (0, [])


def test_a_plan_must_succeed_in_every_member():
    frail = SPECIES.replace(female_mortality=0.25)
    both = small_reintroduction(ensemble=[(SPECIES, HABITAT), (frail, HABITAT)])
    assert least_cost(both) == pytest.approx(least_cost(small_reintroduction(frail)), rel=5e-4)


@pytest.mark.slow
@pytest.mark.parametrize("objectives", [["females", "males"], ["cost", "abundance"]])
def test_no_point_of_a_front_is_beaten_by_nsga2(objectives):
    problem = small_reintroduction(objectives=objectives, budget=40)
    ours = problem.signs * [list(each.objectives.values()) for each in solve(problem).front]
    theirs = minimize(problem, ro.NSGA2(pop_size=40), ("n_eval", 1200), seed=1).F
    assert len(ours) >= 10
    assert not (theirs[:, None] < ours - 2e-3 * np.abs(ours)).all(axis=2).any()


def test_the_numerical_error_is_near_the_distance_from_the_continuum():
    habitat = ro.Habitat(np.ones((21, 21)), allowed=np.pad([[1]], 10), cell_size=4)
    problem = ro.Reintroduction(
        SPECIES.replace(male_mortality=0.2, male_dispersal=4),
        habitat,
        target=100,
        horizon=25,
        objectives=["cost"],
    )
    rule = ro.solve(problem).rule_of_thumb.solution
    assert rule.objectives["cost"] == pytest.approx(37.857, rel=1e-3)
    assert 0.4 < rule.numerical_error["cost"] / (37.857 - 35.706) < 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "evaluations", "excess"),
    [
        ("annealing", 1500, 0.01),
        ("nsga2", 3000, 0.03),
        ("optuna-tpe", 200, 0.5),
        ("exhaustive", 20_000, 40 ** (1 / 11) - 1),  # The step between its totals.
    ],
)
def test_other_algorithms_come_near(name, evaluations, excess, folder):
    Path("study.toml").write_text(REINTRODUCTION_STUDY)
    settings = {"name": name, "max_evaluations": evaluations}
    settings |= {"grid_points": 12} if name == "exhaustive" else {}
    result = ro.run_study("study.toml", overrides={"algorithm": settings}, tracking=False)
    ratio = result.front[0].objectives["cost"] / least_cost(small_reintroduction())
    assert 1 - 5e-4 < ratio < 1 + excess


def test_it_is_an_optuna_objective():
    problem = small_reintroduction(sites=2, release_times=[0, 1])
    objective = roo.objective(problem)
    study = optuna.create_study(sampler=optuna.samplers.RandomSampler(seed=1))
    study.optimize(objective, n_trials=20)
    (best,) = problem.confirm(objective.variables(study.best_params)).front
    assert best.objectives["cost"] == pytest.approx(study.best_value)


@pytest.mark.slow
def test_a_copy_of_the_search_goes_on_to_the_same_end():
    search = SiteSearch().setup(small_reintroduction(), seed=1)
    for _ in range(12):
        search.next()
    twins = [copy.deepcopy(search), pickle.loads(pickle.dumps(search))]
    assert all((twin.run().X == copy.deepcopy(search).run().X).all() for twin in twins)
    assert (
        minimize(small_reintroduction(), SiteSearch(), ("n_eval", 77)).algorithm.evaluator.n_eval
        == 77
    )


@pytest.mark.slow
def test_a_run_leaves_its_maps_and_curves(folder):
    Path("study.toml").write_text(REINTRODUCTION_STUDY)
    best = ro.run_study("study.toml", out="out", tracking=False).front[0]
    assert {"designs", "animals_needed", "spread", "abundance"} <= {
        p.stem for p in Path("out").glob("*.png")
    }
    years = np.genfromtxt("out/years.csv", delimiter=",", names=True)
    assert years["abundance"][[0, -1]] == pytest.approx([best.objectives["cost"], 25], rel=1e-3)
    needed = ro.read_grid("out/animals_needed.csv")
    share = best.measures["females"] / best.objectives["cost"]
    plans = [
        plan_at(*cell, needed[*cell] * share, needed[*cell] * (1 - share))
        for cell in np.argwhere(needed > 0)
    ]
    assert len(plans) == HABITAT.grid.allowed.sum()
    assert simulate(SPECIES, HABITAT, plans, 10).abundance == pytest.approx(25, rel=0.015)


def test_a_site_that_leans_on_the_edge_of_the_raster_is_named():
    def notes(capacity):
        habitat = ro.Habitat(capacity, cell_size=2)
        return " ".join(solve(small_reintroduction(habitat=habitat)).notes)

    assert "edge of the raster" in notes(np.ones((8, 8)))
    assert "edge of the raster" not in notes(np.pad(np.ones((8, 8)), 1, constant_values=np.nan))


@pytest.mark.slow
def test_a_budget_is_left_unspent_where_more_males_would_do_harm():
    options = {"objectives": ["abundance"], "max_females": 8, "horizon": 15}
    tight, loose = (
        solve(small_reintroduction(budget=each, **options)).front[0] for each in (25, 300)
    )
    assert loose.objectives["abundance"] >= 0.999 * tight.objectives["abundance"]
    assert loose.measures["cost"] < 150


@pytest.mark.slow
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_free_sex_under_a_budget_and_a_supply_of_none_are_searched():
    free = ro.solve(small_reintroduction(objectives=["females"], female_price=0, budget=2))
    assert free.front[0].measures["males"] <= 2
    habitat = ro.Habitat(np.ones((6, 6)), resident_females=1, resident_males=1, cell_size=2)
    problem = small_reintroduction(
        habitat=habitat, objectives=["abundance"], max_females=0, max_males=0
    )
    assert ro.solve(problem).front[0].design["releases"] == []
